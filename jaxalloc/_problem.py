"""The allocation problem."""

import copy
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxalloc._limits import LIMITS, NEUTRAL, member_limits
from jaxalloc._problem_checks import checked_fields

Numbers = ArrayLike | Sequence[Any]

# Where an infinite horizon is cut, in units of 1/δ; the discount there is about 1e-14.
CUT_OFF = 32.0

PER_CREATOR = (
    "capability",
    "capacity",
    "followers",
    "conversion",
    "word_of_mouth",
    "count",
    "churn",
    "min_share",
    "max_share",
    "usual_traffic",
    "min_ratio",
    "max_ratio",
)


class Problem(eqx.Module):
    """A platform's creators, its traffic, and what both earn.

    A pytree of float64 arrays that passes through `jit`, `vmap` and `grad`. Concrete values are
    checked here; traced ones are checked by the solver, which reports them in its status. Each
    value from `capability` to `max_ratio`, bar the platform's own three, is one number for all
    creators or one number each, and keeps that shape.

    Args:
        capability: ρ, advertising revenue per unit of traffic.
        capacity: m, the most followers a creator can have.
        followers: S, followers now.
        traffic: A, the platform's traffic per unit of time, or `[from_time, rate]` rows of which
            the last holds for ever.
        conversion: p; a unit of traffic wins a creator without followers pρ of them.
        word_of_mouth: q; zero gives the linear model.
        fee: r; a follower pays ρr per unit of time.
        discount_rate: δ, per unit of time.
        count: how many identical creators each entry stands for (a type). Every other
            per-creator value is then that of one member.
        churn: the fraction of followers lost per unit of time.
        min_share: the least share of traffic that a creator gets at any time.
        max_share: the largest such share.
        usual_traffic: u, the traffic per unit of time that a creator gets today. Its usual share
            is u/Σu, and gains are measured against that.
        min_ratio: the least multiple of its usual share that a creator gets at any time.
        max_ratio: the largest such multiple. A creator with no usual traffic is capped as if it
            had a hundredth of the average creator's.
        horizon: the time after which no revenue counts.
        lift: λ, the followers that a view wins or loses when it is moved from usual traffic, as a
            fraction of what a usual view wins. 1 is the paper's model.
        growth: your own law `growth(followers, creator)` in place of Bass's F: followers won per
            unit of traffic, for one `Creator`.
        types: `"one_by_one"` lets the members of a type be treated differently, which is optimal;
            `"even"` splits a type's traffic evenly, as the paper does.
        names: a distinct name for each entry.

    A limit that does not bind by its value (no churn, a cap of 1, ...) is stored as `None`.
    """

    capability: Float[Array, " creators"]
    capacity: Float[Array, " creators"]
    followers: Float[Array, " creators"]
    traffic: Float[Array, ""] | Float[Array, "stretches 2"]
    conversion: Float[Array, "*creators"]
    word_of_mouth: Float[Array, "*creators"]
    fee: Float[Array, ""]
    discount_rate: Float[Array, ""]
    count: Float[Array, "*creators"] | None
    churn: Float[Array, "*creators"] | None
    min_share: Float[Array, "*creators"] | None
    max_share: Float[Array, "*creators"] | None
    usual_traffic: Float[Array, "*creators"] | None
    min_ratio: Float[Array, "*creators"] | None
    max_ratio: Float[Array, "*creators"] | None
    horizon: Float[Array, ""] | None
    lift: Float[Array, ""] | None
    growth: Callable[..., Array] | None
    types: str = eqx.field(static=True)
    names: tuple[str, ...] | None = eqx.field(static=True, repr=False)

    def __init__(
        self,
        *,
        capability: Numbers,
        capacity: Numbers,
        followers: Numbers,
        traffic: Numbers,
        fee: ArrayLike,
        discount_rate: ArrayLike,
        conversion: Numbers | None = None,
        word_of_mouth: Numbers = 0.0,
        count: Numbers | None = None,
        churn: Numbers | None = None,
        min_share: Numbers | None = None,
        max_share: Numbers | None = None,
        usual_traffic: Numbers | None = None,
        min_ratio: Numbers | None = None,
        max_ratio: Numbers | None = None,
        horizon: ArrayLike | None = None,
        lift: ArrayLike | None = None,
        growth: Callable[..., Array] | None = None,
        types: str = "one_by_one",
        names: Sequence[str] | None = None,
    ) -> None:
        given = locals()
        fields = {field.name: given[field.name] for field in dataclasses.fields(self)}
        for name, value in checked_fields(fields, PER_CREATOR).items():
            setattr(self, name, value)

    @property
    def size(self) -> int:
        """The number of entries: creators, or types."""
        return self.capability.shape[-1]

    @property
    def labels(self) -> tuple[str, ...]:
        """The names, or "creator 1", "creator 2" and so on where there are none."""
        return self.names or tuple(f"creator {number + 1}" for number in range(self.size))

    def replace(self, **changes: Any) -> "Problem":
        """A checked copy with some arguments changed."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return Problem(**(fields | changes))

    def traffic_at(self, time: ArrayLike) -> Float[Array, "..."]:
        """A(t), the platform's traffic per unit of time."""
        if self.traffic.ndim == 0:
            return jnp.broadcast_to(self.traffic, jnp.shape(time))
        starts, rates = self.traffic.T
        return rates[jnp.searchsorted(starts, jnp.asarray(time, float), side="right") - 1]

    def traffic_until(self, time: ArrayLike) -> Float[Array, "..."]:
        """All the traffic between now and `time`: the budget of a plan."""
        time = jnp.asarray(time, float)
        if self.traffic.ndim == 0:
            return self.traffic * time
        starts, rates = self.traffic.T
        lengths = jnp.diff(starts, append=jnp.inf)
        spent = jax.vmap(lambda end: rates @ jnp.clip(end - starts, 0, lengths))
        return spent(time.ravel()).reshape(time.shape)


def each(problem: Problem, field: str) -> Float[Array, " creators"]:
    """A per-creator field as one value each, with the neutral value where it is `None`."""
    value = getattr(problem, field)
    return jnp.broadcast_to(NEUTRAL[field] if value is None else value, (problem.size,))


def limits_per_member(problem: Problem) -> tuple[Array, Array]:
    """The floor and cap on the share of each of an entry's members."""
    fields = {field: getattr(problem, field) for field in ("usual_traffic", *LIMITS)}
    return member_limits(fields | {"count": each(problem, "count")}, problem.size)


def share_limits(problem: Problem) -> tuple[Float[Array, " creators"], Float[Array, " creators"]]:
    """The floor and cap on each entry's share, a type's members taken together."""
    count, (floor, cap) = each(problem, "count"), limits_per_member(problem)
    return count * floor, jnp.minimum(count * cap, 1.0)


def has_limits(problem: Problem) -> bool:
    """Whether any share has a floor or a cap."""
    return any(getattr(problem, field) is not None for field in LIMITS)


def has_ratios(problem: Problem) -> bool:
    """Whether any limit is relative to usual traffic."""
    return problem.min_ratio is not None or problem.max_ratio is not None


def is_narrow(problem: Problem) -> bool:
    """Whether many creators are capped near usual traffic, so that none is launched in one push."""
    return problem.max_ratio is not None and problem.size > 32


def usual_shares(problem: Problem) -> Float[Array, " creators"]:
    """u/Σu, a type's members taken together. The problem must have usual traffic."""
    usual = each(problem, "count") * each(problem, "usual_traffic")
    return usual / usual.sum()


def effective_traffic(problem: Problem, traffic: ArrayLike, shares: Array) -> Array:
    """The traffic on which one member grows, u + λ(A_i − u), when entries get shares of some."""
    if problem.lift is not None:
        usual = usual_shares(problem)
        shares = usual + problem.lift * (shares - usual)
        # A lift above 1 cannot take away more than all growth.
        shares = jnp.where(shares >= 0, shares, 0.0)
    # An entry without members only pads a shard.
    return traffic * shares / jnp.maximum(each(problem, "count"), 1)


def marginal_traffic(problem: Problem) -> Float[Array, " creators"]:
    """By how much that grows with each unit of traffic to the entry. It is kept above zero."""
    return jnp.maximum(each(problem, "lift"), 1e-6) / jnp.maximum(each(problem, "count"), 1)


def peak_traffic(problem: Problem) -> Float[Array, ""]:
    """The platform's highest traffic per unit of time."""
    return problem.traffic[:, 1].max() if problem.traffic.ndim else problem.traffic


def last_time(problem: Problem, span: float = CUT_OFF) -> Float[Array, ""]:
    """The time after which revenue is nil or negligible."""
    cut_off = span / problem.discount_rate
    if problem.traffic.ndim:
        # Count from the first traffic: what comes after may be all that there is.
        starts, rates = problem.traffic.T
        cut_off = cut_off + starts[jnp.argmax(rates > 0)]
    return cut_off if problem.horizon is None else jnp.minimum(cut_off, problem.horizon)


def departures(problem: Problem) -> list[str]:
    """What takes a problem outside the base model, in words; empty for a base problem."""
    present = {
        "churn": problem.churn is not None,
        "share limits": problem.min_share is not None or problem.max_share is not None,
        "limits relative to usual traffic": has_ratios(problem),
        "a lift": problem.lift is not None,
        "a horizon": problem.horizon is not None,
        "a traffic profile": problem.traffic.ndim > 0,
    }
    return [words for words, found in present.items() if found]


def unchecked(problem: Problem, **changes: Any) -> Problem:
    """A copy with stored fields replaced as they are."""
    changed = copy.copy(problem)
    for field, value in changes.items():
        object.__setattr__(changed, field, value)
    return changed


def anonymous(problem: Problem) -> Problem:
    """The problem without its names, which are static and would make `jit` compile again."""
    return unchecked(problem, names=None)


def select(problem: Problem, entries: ArrayLike) -> Problem:
    """The nameless problem of some entries, in the given order."""
    fields = {field: getattr(problem, field) for field in PER_CREATOR}
    picked = {field: value[entries] for field, value in fields.items() if np.ndim(value) == 1}
    return unchecked(problem, names=None, **picked)


def members(problem: Problem) -> tuple[Problem, np.ndarray]:
    """The problem with each member of a type listed apart, and each member's entry."""
    entry = np.repeat(np.arange(problem.size), np.asarray(each(problem, "count"), int))
    return unchecked(select(problem, entry), count=None), entry

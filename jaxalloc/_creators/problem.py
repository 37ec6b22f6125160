"""The allocation problem."""

import copy
import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxalloc._core.checks import Condition, require_float64
from jaxalloc._core.interface import CUT_OFF, AbstractProblem
from jaxalloc._core.numerics import positive_or_one
from jaxalloc._core.status import Status
from jaxalloc._core.trajectory import Trajectory
from jaxalloc._creators.growth import Creator, appeal, bass
from jaxalloc._creators.problem_checks import checked_fields, conditions
from jaxalloc._creators.response import LEAST_RATIO, response_slope, unclipped_response
from jaxalloc._limits.categories import Categories
from jaxalloc._limits.limits import (
    ALL_LIMITS,
    JOINT_LIMITS,
    NEUTRAL,
    Limits,
    limits_of,
    member_limits,
)

Numbers = ArrayLike | Sequence[Any]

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
    "min_traffic",
)

# Up to this many creators, the method that reorders launches is affordable under any limits.
_FEWEST_NARROW = 32
# A lift of zero would leave Newton's method without any link from shares to followers.
LEAST_LIFT = 1e-6
# The growth law's steepest fall is sought on this many points between no followers and capacity.
_STIFFNESS_POINTS = 17
# Absolute errors of integration, as multiples of the relative tolerance. Followers can grow
# exponentially from almost none, so the error of their progress is almost all relative.
_PROGRESS_ERROR = 1e-9
_TOTALS_ERROR = 1e-2
# No true path has progress beyond these. They only keep an integrator's trial steps finite.
_LEAST_LOG_PROGRESS = -1.0
_LARGEST_PROGRESS = 2.0


class Problem(AbstractProblem):
    """A platform's creators, its traffic, and what both earn.

    A pytree of float64 arrays that passes through `jit`, `vmap` and `grad`. Concrete values are
    checked here; traced ones are checked by the solver, which reports them in its status. Each
    value from `capability` to `min_traffic`, bar the platform's own three, is one number for all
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
        min_traffic: the views per unit of time that a creator is promised. It outranks `max_ratio`.
            Under a profile, the creator keeps the share that it needs at the lowest rate.
        category: a name for each creator, such as its language.
        min_category_ratio: the least multiple of its usual total that each category gets, or a
            mapping from some categories to theirs.
        max_category_ratio: the largest. With both at 1, no traffic passes between categories.
        max_moved: the most traffic that may differ from usual, ½ Σ |share − usual share|.
        horizon: the time after which no revenue counts.
        lift: λ, the followers that a view wins or loses when it is moved from usual traffic, as a
            fraction of what a usual view wins. 1 is the paper's model.
        diminishing_returns: c. At k times usual traffic, a further view wins λ k^(−c) of what a
            usual view wins. 0 is the paper's model. A creator with no usual traffic has none.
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
    min_traffic: Float[Array, "*creators"] | None
    category: Categories | None
    min_category_ratio: Float[Array, "*categories"] | None
    max_category_ratio: Float[Array, "*categories"] | None
    max_moved: Float[Array, ""] | None
    horizon: Float[Array, ""] | None
    lift: Float[Array, ""] | None
    diminishing_returns: Float[Array, ""] | None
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
        min_traffic: Numbers | None = None,
        category: Sequence[str] | Categories | None = None,
        min_category_ratio: ArrayLike | Mapping[str, float] | None = None,
        max_category_ratio: ArrayLike | Mapping[str, float] | None = None,
        max_moved: ArrayLike | None = None,
        horizon: ArrayLike | None = None,
        lift: ArrayLike | None = None,
        diminishing_returns: ArrayLike | None = None,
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

    def _conditions(self) -> Iterable[Condition]:
        return conditions(vars(self), self.size)

    def _for_jit(self) -> "Problem":
        return anonymous(self)

    def _extensions(self) -> list[str]:
        return extensions(self)

    def _limits(self) -> tuple[Array, Array]:
        return share_limits(self)

    def _breach(self, controls: Array) -> Array:
        return jnp.maximum(super()._breach(controls), all_limits(self).joint_breach(controls))

    def _end(self, span: float = CUT_OFF) -> Array:
        return last_time(self, span)

    def _jumps(self) -> Array:
        return self.traffic[1:, 0] if self.traffic.ndim else jnp.zeros(0)

    # The integrated state is each entry's progress, then its exposure, then the two revenues.
    # Under Bass's law without churn, progress is the logarithm of how far the room to grow has
    # shrunk, which is never stiff. Otherwise it is the gain as a fraction of capacity.

    @property
    def _has_log_progress(self) -> bool:
        return self.growth is None and self.churn is None

    def _stiffness(self) -> Array | None:
        if self._has_log_progress:
            return None
        grid = jnp.linspace(0, 1, _STIFFNESS_POINTS)[:, None] * self.capacity
        rates = jax.vmap(lambda followers: growth_rate(self, followers))(grid)
        falls = -jnp.diff(rates, axis=0) / grid[1]
        _, cap = share_limits(self)
        most_traffic = effective_traffic(self, peak_traffic(self), cap)
        return jnp.nanmax(most_traffic * falls + each(self, "churn"))

    def _start(self) -> tuple[Array, Array]:
        scales = jnp.full(2 * self.size + 2, _TOTALS_ERROR).at[: self.size].set(_PROGRESS_ERROR)
        return jnp.zeros_like(scales), scales

    def _units(self) -> tuple[Array, Array]:
        """The exposure and the revenue that are of order 1, so that tolerances know no units."""
        volume = peak_traffic(self) * jnp.minimum(1 / self.discount_rate, last_time(self))
        return jax.lax.stop_gradient((volume, volume * self.capability.max()))

    def _observe(self, integrated: Array) -> Array:
        progress = integrated[: self.size]
        if self._has_log_progress:
            filled = -jnp.expm1(-jnp.maximum(progress, _LEAST_LOG_PROGRESS))
            return self.followers + (self.capacity - self.followers) * filled
        gained = jnp.clip(progress, -_LARGEST_PROGRESS, _LARGEST_PROGRESS)
        return self.followers + self.capacity * gained

    def _field(self, time: Array, integrated: Array, controls: Array) -> Array:
        followers = self._observe(integrated)
        volume, money = self._units()
        received = effective_traffic(self, self.traffic_at(time), controls)
        if self._has_log_progress:
            growth = received * appeal(followers, creators(self))
        else:
            growth = received * growth_rate(self, followers) - each(self, "churn") * followers
        traffic = self.traffic_at(time) * controls
        weight = jnp.exp(-self.discount_rate * time) * (time <= last_time(self)) / money
        earned = weight * revenue_rates(self, followers, traffic)
        return jnp.concatenate([growth / self.capacity, traffic / volume, earned])

    def _trajectory(self, times: Array, integrated: Array, controls: Array, status: Status) -> Any:
        rate = self.discount_rate
        end = last_time(self)
        volume, money = self._units()
        followers = jax.vmap(self._observe)(integrated)
        traffic = self.traffic_at(jnp.append(end, times))[:, None] * controls

        # After the end, revenue goes on at its last rate for the discounted time that is left.
        time_left = jnp.exp(-rate * end) / rate
        if self.horizon is not None:
            time_left = jnp.maximum(time_left - jnp.exp(-rate * self.horizon) / rate, 0)
        last_rates = revenue_rates(self, followers[0], traffic[0])
        advertising, fees = money * integrated[0, -2:] + time_left * last_rates
        _, fees_when_full = revenue_rates(self, self.capacity, jnp.zeros(self.size))
        highest_rate = peak_traffic(self) * self.capability.max() + fees_when_full
        return Trajectory(
            times=times,
            followers=followers[1:],
            traffic=traffic[1:],
            exposure=volume * integrated[1:, self.size : -2],
            ad_revenue=advertising,
            follower_revenue=fees,
            tail_bound=time_left * highest_rate,
            status=status,
        )


def each(problem: Problem, field: str) -> Float[Array, " creators"]:
    """A per-creator field as one value each, with the neutral value where it is `None`."""
    value = getattr(problem, field)
    return jnp.broadcast_to(NEUTRAL[field] if value is None else value, (problem.size,))


def creators(problem: Problem) -> Creator:
    """All creators' parameters, one value each."""
    fields = ("capability", "capacity", "conversion", "word_of_mouth")
    return Creator(*(each(problem, field) for field in fields))


def growth_rate(
    problem: Problem, followers: Float[Array, " creators"]
) -> Float[Array, " creators"]:
    """F(S): the followers that each creator wins per unit of traffic."""
    if problem.growth is None:
        return bass(followers, creators(problem))
    return jax.vmap(problem.growth)(followers, creators(problem))


def revenue_rates(
    problem: Problem, followers: Float[Array, " creators"], traffic: Float[Array, " creators"]
) -> Float[Array, " 2"]:
    """Advertising revenue Σ ρA and follower revenue Σ ρrS, per unit of time."""
    paying = each(problem, "count") * followers
    return jnp.stack([problem.capability @ traffic, problem.fee * (problem.capability @ paying)])


def limits_per_member(problem: Problem) -> tuple[Array, Array]:
    """The floor and cap on the share of each of an entry's members."""
    return member_limits(_limit_fields(problem), problem.size)


def all_limits(problem: Problem) -> Limits:
    """The floors and caps, and the joint limits."""
    return limits_of(_limit_fields(problem), problem.size)


def limit_fields_in_numpy(problem: Problem) -> dict[str, Any]:
    """The fields that set the limits, for `limits_of` and `own_limits` to work on in NumPy."""
    fields = ("traffic", "usual_traffic", "count", "category", *ALL_LIMITS)
    return jax.device_get({field: getattr(problem, field) for field in fields})


def _limit_fields(problem: Problem) -> dict[str, Any]:
    fields = ("traffic", "usual_traffic", "category", *ALL_LIMITS)
    return {field: getattr(problem, field) for field in fields} | {"count": each(problem, "count")}


def share_limits(problem: Problem) -> tuple[Float[Array, " creators"], Float[Array, " creators"]]:
    """The floor and cap on each entry's share, a type's members taken together."""
    limits = all_limits(problem)
    return limits.floor, limits.cap


def has_limits(problem: Problem) -> bool:
    """Whether the shares have any limit."""
    return any(getattr(problem, field) is not None for field in ALL_LIMITS)


def has_joint_limits(problem: Problem) -> bool:
    """Whether a budget of moved traffic, or categories, limit several creators together."""
    return any(getattr(problem, field) is not None for field in JOINT_LIMITS)


def has_ratios(problem: Problem) -> bool:
    """Whether any limit is relative to usual traffic."""
    has_own = problem.min_ratio is not None or problem.max_ratio is not None
    return has_own or has_joint_limits(problem)


def is_narrow(problem: Problem) -> bool:
    """Whether creators are held near usual traffic: many by their caps, or any by joint limits."""
    are_many_capped = problem.max_ratio is not None and problem.size > _FEWEST_NARROW
    return are_many_capped or has_joint_limits(problem)


def usual_shares(problem: Problem) -> Float[Array, " creators"]:
    """u/Σu, a type's members taken together. The problem must have usual traffic."""
    usual = each(problem, "count") * each(problem, "usual_traffic")
    return usual / usual.sum()


def has_response(problem: Problem) -> bool:
    """Whether a view that is moved from usual traffic wins other than a usual one does."""
    return problem.lift is not None or problem.diminishing_returns is not None


def effective_shares(problem: Problem, shares: Array) -> Array:
    """The shares on which entries grow, u · h(share/u), which may still be negative."""
    if not has_response(problem):
        return shares
    usual = usual_shares(problem)
    lift = each(problem, "lift")
    straight = usual + lift * (shares - usual)
    if problem.diminishing_returns is None:
        return straight
    response = unclipped_response(
        shares / positive_or_one(usual), lift, problem.diminishing_returns
    )
    return jnp.where(usual > 0, usual * response, straight)


def effective_slope(problem: Problem, shares: Array) -> Array:
    """The derivative of `effective_shares` in each share, kept above zero."""
    slope = each(problem, "lift")
    if problem.diminishing_returns is not None:
        usual = usual_shares(problem)
        curved = response_slope(shares / positive_or_one(usual), slope, problem.diminishing_returns)
        slope = jnp.where(usual > 0, curved, slope)
    return jnp.maximum(slope, LEAST_LIFT)


def effective_traffic(problem: Problem, traffic: ArrayLike, shares: Array) -> Array:
    """The traffic on which one member grows, u · h(A_i/u), given the entries' shares."""
    if has_response(problem):
        shares = effective_shares(problem, shares)
        # Less traffic cannot take away more than all growth.
        shares = jnp.where(shares >= 0, shares, 0.0)
    # An entry without members only pads a shard.
    return traffic * shares / jnp.maximum(each(problem, "count"), 1)


def marginal_traffic(problem: Problem, shares: Array) -> Array:
    """The slope of `effective_traffic` in the entry's own traffic, kept above zero."""
    slope = effective_slope(problem, shares)
    if problem.diminishing_returns is not None:
        slope = jnp.where(effective_shares(problem, shares) >= 0, slope, LEAST_LIFT)
    return slope / jnp.maximum(each(problem, "count"), 1)


def share_concavity(problem: Problem, shares: Array, switching_values: Array) -> Array:
    """How fast a switching value σ falls with the creator's own share, by diminishing returns.

    The part of σ that comes through growth, σ − ρ, goes with share^(−c).
    """
    if problem.diminishing_returns is None:
        return jnp.zeros(())
    usual = usual_shares(problem)
    through_growth = jnp.maximum(switching_values - problem.capability, 0.0)
    least_share = LEAST_RATIO * positive_or_one(usual)
    fall = through_growth * problem.diminishing_returns / jnp.maximum(shares, least_share)
    return jnp.where(usual > 0, fall, 0.0)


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


def extensions(problem: Problem) -> list[str]:
    """What takes a problem outside the base model, in words; empty for a base problem."""
    present = {
        "churn": problem.churn is not None,
        "share limits": problem.min_share is not None or problem.max_share is not None,
        "limits relative to usual traffic": has_ratios(problem),
        "promised traffic": problem.min_traffic is not None,
        "a lift": problem.lift is not None,
        "diminishing returns": problem.diminishing_returns is not None,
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
    require_float64()
    has_use = problem.min_category_ratio is not None or problem.max_category_ratio is not None
    return unchecked(problem, names=None, category=problem.category if has_use else None)


def select(problem: Problem, entries: ArrayLike) -> Problem:
    """The nameless problem of some entries, in the given order."""
    fields = {field: getattr(problem, field) for field in PER_CREATOR}
    picked = {field: value[entries] for field, value in fields.items() if np.ndim(value) == 1}
    if problem.category is not None:
        picked["category"] = problem.category.of(entries)
    return unchecked(problem, names=None, **picked)


def members(problem: Problem) -> tuple[Problem, np.ndarray]:
    """The problem with each member of a type listed apart, and each member's entry."""
    entry = np.repeat(np.arange(problem.size), np.asarray(each(problem, "count"), int))
    return unchecked(select(problem, entry), count=None), entry

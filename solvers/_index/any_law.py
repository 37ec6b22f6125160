"""The levels of the optimal policy under a growth law of any shape.

At a given level, the best place to stop a creator is on one of the falling *branches* of F, one
for each hump. As the level drops the best branch changes only to a later one, with a jump that is
another launch. So each branch is a slot of its own, which water-filling treats like a creator.
Levels here are values u of F, that is (c − ρ)/(ρr/δ).
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from jaxalloc._core.checks import is_traced
from jaxalloc._core.derivatives import implicit_root
from jaxalloc._core.errors import InputError
from jaxalloc._core.numerics import bisect, gauss, positive_or_one
from jaxalloc._creators.growth import Creator
from jaxalloc._creators.levels import SLIVER, Curves, Levels, common_floor, endless
from jaxalloc._creators.problem import Problem, creators, each, growth_rate
from jaxalloc.solvers._index.any_curve import GrowthCurve, Law
from jaxalloc.solvers._index.gittins import discount_per_view, value_of_growth
from jaxalloc.solvers._index.tuning import ANY_LAW

# F is zero below this part of its largest value.
_ROUNDING = 1e-12


class Branches(eqx.Module):
    """One creator's falling branches: the followers at their ends, and which of them exist."""

    curve: GrowthCurve
    first: Float[Array, " humps"]
    final: Float[Array, " humps"]
    exists: Bool[Array, " humps"]

    def followers_at(self, level: Float[Array, " humps"]) -> Float[Array, " humps"]:
        """Where each branch is at its level, or the nearer end."""
        law = jax.vmap(self.curve.law)
        found, _ = bisect(lambda at: law(at) > level, self.first, self.final)
        found = implicit_root(lambda at: law(at) - level, found)
        found = jnp.where(level <= law(self.final), self.final, found)
        return jnp.where(level > law(self.first), self.first, found)

    def exposure_at(self, level: Float[Array, " humps"]) -> Float[Array, " humps"]:
        """The exposure there; the last branch never ends."""
        curve = self.curve
        beyond = (self.final == curve.followers[-1]) & (level < curve.rates[-1])
        shrunk = jnp.log(curve.rates[-1]) - jnp.log(jnp.where(beyond, level, curve.rates[-1]))
        return jax.vmap(curve.exposure_at)(self.followers_at(level)) + curve.final_pace * shrunk


class AnyCurves(Curves):
    """The exposure that each slot adds to those before it.

    Attributes:
        until: the level at which the next branch takes over.
        before: the exposure at which this one took over.
    """

    offset: Float[Array, " creators"]
    branches: Branches
    weight: Float[Array, " creators"]
    count: Float[Array, " creators"]
    until: Float[Array, "creators humps"]
    before: Float[Array, "creators humps"]

    def exposure(self, margin: Array) -> Array:
        margin = jnp.broadcast_to(margin, self.until.size).reshape(self.until.shape)
        level = (margin + self.offset[:, None]) / self.weight[:, None]
        level = jnp.where(level > self.until, level, self.until)
        reached = jax.vmap(Branches.exposure_at)(self.branches, jnp.where(level > 0, level, 1.0))
        return (self.count[:, None] * (reached - self.before)).ravel()

    def followers_after(self, problem: Problem, exposure: Array) -> Float[Array, " creators"]:
        """Each creator's followers after some exposure."""
        curve = self.branches.curve
        grown = jax.vmap(GrowthCurve.followers_after)(curve, exposure)
        return jnp.where(curve.law.frozen | (exposure == 0), problem.followers, grown)


def count_humps(problem: Problem) -> int:
    """How many slots a creator needs; also refuses a law that the exact solver cannot follow."""
    if problem.growth is None:
        return 1
    if is_traced(problem, growth_rate(problem, problem.followers)):
        return ANY_LAW.humps_when_traced
    rates, slopes = map(np.asarray, _sampled(problem))
    is_finite = np.isfinite(rates[1:-1]).all(axis=0)
    is_not_negative = rates[0] >= -_ROUNDING * rates.max(axis=0)
    reaches_zero = (rates[1:] <= _ROUNDING * np.abs(rates).max(axis=0)).any(axis=0)
    is_sound = is_finite & is_not_negative & reaches_zero
    if not is_sound.all():
        raise InputError(
            f"creator {np.argmin(is_sound) + 1}: the index solver needs a growth law that is "
            "finite, not negative now, and falls to zero by capacity. Multiply it by "
            "(1 - followers / capacity), or use method='transcription'."
        )
    falling = np.vstack([np.zeros(problem.size, bool), (slopes < 0) & (rates > 0)])
    return max(1, int((falling[1:] & ~falling[:-1]).sum(axis=0).max()))


@jax.jit
def _sampled(problem: Problem) -> tuple[Array, Array]:
    parts = jnp.linspace(0, 1, ANY_LAW.samples)[:, None]
    grid = problem.followers * (1 - parts) + problem.capacity * parts
    rates = jax.vmap(lambda followers: growth_rate(problem, followers))
    return jax.jvp(rates, (grid,), (jnp.ones_like(grid),))


class _Slots(NamedTuple):
    """One creator's slots, with levels as values of F. The last two are as on `AnyCurves`."""

    branches: Branches
    entry: Float[Array, " humps"]
    launches: Bool[Array, " humps"]
    until: Float[Array, " humps"]
    before: Float[Array, " humps"]


def any_law_levels(problem: Problem, humps: int) -> Levels:
    """The levels; NaN for a creator whose law has more humps than that, or never saturates."""
    is_growing = growth_rate(problem, problem.followers) > 0
    frozen = ~is_growing | (problem.followers >= problem.capacity)
    far = endless(problem)

    def slots_of(creator: Creator, frozen: Array, start: Array, discount: Array) -> _Slots:
        law = Law(growth=problem.growth, creator=creator, frozen=frozen, endless=far)  # type: ignore[arg-type]
        branches, is_sound = _branches(GrowthCurve(law, start), humps)
        entry, launches = _entries(branches, discount)
        until = jnp.append(entry[1:], 0.0)
        at_handover = branches.exposure_at(jnp.where(until > 0, until, entry[0]))
        return _Slots(
            branches=branches,
            entry=jnp.where(is_sound, entry, jnp.nan),
            launches=launches,
            until=until,
            before=jnp.append(0.0, at_handover[:-1]),
        )

    start = jnp.where(frozen, 0.0, problem.followers)
    slots = jax.vmap(slots_of)(creators(problem), frozen, start, discount_per_view(problem))
    stand_in = stop_gradient(SLIVER * problem.capability.max() * far / problem.capacity)
    weight = jnp.where(frozen, stand_in, value_of_growth(problem))
    count = each(problem, "count")
    pace = count * jax.vmap(lambda curve: curve.final_pace)(slots.branches.curve)
    floor, offset, overflow = common_floor(problem, problem.capability, pace)
    is_last_branch = jnp.arange(humps) == slots.branches.exists.sum(axis=1, keepdims=True) - 1
    return Levels(
        floor=floor,
        entry=(weight[:, None] * slots.entry - offset[:, None]).ravel(),
        launches=slots.launches.ravel(),
        overflow=(overflow[:, None] * is_last_branch).ravel(),
        curves=AnyCurves(
            offset=offset,
            branches=slots.branches,
            weight=weight,
            count=count,
            until=slots.until,
            before=slots.before,
        ),
        in_turn=True,
    )


def _branches(curve: GrowthCurve, humps: int) -> tuple[Branches, Bool[Array, ""]]:
    """The falling branches, and whether those are all of them and the last reaches saturation."""
    # A plateau counts as rising: like a rise, it is crossed in one run.
    falling = curve.slopes < 0
    turns = falling != jnp.append(False, falling[:-1])
    nodes = jnp.nonzero(turns, size=2 * humps, fill_value=0)[0]
    real = jnp.arange(2 * humps) < turns.sum()
    _, places = bisect(
        lambda at: (jax.vmap(curve.law.slope)(at) < 0) != falling[nodes],
        curve.followers[jnp.maximum(nodes - 1, 0)],
        curve.followers[nodes],
    )
    places = jnp.where(nodes == 0, curve.followers[0], places)
    places = jnp.where(real, places, curve.followers[-1])
    branches = Branches(curve=curve, first=places[::2], final=places[1::2], exists=real[::2])
    has_room = turns.sum() < 2 * humps
    return branches, curve.complete & has_room


def _entries(branches: Branches, discount: Array) -> tuple[Array, Array]:
    """The level at which each branch takes over, and whether that is with a jump."""
    curve = branches.curve
    humps = len(branches.first)
    at_nodes = _endless_averages(curve, discount)
    # Stopping places are numbered from 0, for not starting at all, through the branches.
    earlier, later = np.triu_indices(humps + 1, 1)

    def average(pair: Array, level: Array) -> Array:
        """The discounted average of F between two stopping places, which are optimal."""
        stops = branches.followers_at(jnp.full(humps, level))
        now = curve.followers[0]
        stops = jnp.append(now, jnp.where(stops <= now, now, stops))[pair]
        span = discount * jnp.diff(jax.vmap(curve.exposure_at)(stops))[0]
        ahead = jax.vmap(lambda at: _endless_average(curve, discount, at_nodes, at))(stops)
        span = positive_or_one(span)
        return (ahead[0] - jnp.exp(-span) * ahead[1]) / -jnp.expm1(-span)

    # A later place beats an earlier one below the level that equals the average between them.
    pairs = jnp.stack([earlier, later], axis=1)
    averages = jax.vmap(average)
    highest = jnp.full(len(pairs), 2 * curve.rates.max())
    level, _ = bisect(lambda level: averages(pairs, level) > level, jnp.zeros(()), highest)
    level = implicit_root(lambda level: averages(pairs, level) - level, level)
    level = jnp.where(branches.exists[later - 1], level, 0.0)
    falls_now = curve.slopes[0] < 0
    level = level.at[0].set(jnp.where(falls_now, curve.rates[0], level[0]))
    # Branch k or a later one is best once some such branch beats every earlier place.
    beats = jnp.zeros((humps + 1, humps + 1)).at[earlier, later].set(level)
    entry = jnp.stack([beats[:k, k:].min(axis=0).max() for k in range(1, humps + 1)])
    return entry, (jnp.arange(humps) > 0) | ~falls_now


def _endless_averages(curve: GrowthCurve, discount: Array) -> Float[Array, " nodes"]:
    """The discounted average of F over an endless run from each node.

    With the two results of `_stretch`:  average_k = own_k + kept_k · average_{k+1}.
    """
    nodes = jnp.arange(len(curve.followers) - 1)
    own, kept = jax.vmap(lambda node: _stretch(curve, discount, curve.followers[node], node))(nodes)
    end = curve.rates[-1] * discount / (discount - curve.slopes[-1])

    def back(ahead: Array, stretch: tuple[Array, Array]) -> tuple[Array, Array]:
        own_k, kept_k = stretch
        average = own_k + kept_k * ahead
        return average, average

    _, averages = jax.lax.scan(back, end, (own, kept), reverse=True)
    return jnp.append(averages, end)


def _endless_average(
    curve: GrowthCurve, discount: Array, at_nodes: Array, followers: Array
) -> Array:
    """The same average from any followers, given those from the nodes."""
    node = curve.interval(followers)
    own, kept = _stretch(curve, discount, followers, node)
    return own + kept * at_nodes[node + 1]


def _stretch(
    curve: GrowthCurve, discount: Array, followers: Array, node: Array
) -> tuple[Array, Array]:
    """λ ∫ e^(−λx) dS from some followers to the next node, and the discount over that stretch."""
    points, weights = gauss(ANY_LAW.discount_points)
    here = curve.exposure_at(followers, node)
    # Under a steep discount, only the beginning counts.
    width = jnp.minimum(
        curve.followers[node + 1] - followers, ANY_LAW.e_folds * curve.rates[node] / discount
    )
    inside = jax.vmap(lambda at: curve.exposure_at(at, node))(followers + width * points)
    own = discount * width * (weights @ jnp.exp(-discount * jnp.maximum(inside - here, 0)))
    return own, jnp.exp(-discount * jnp.maximum(curve.exposures[node + 1] - here, 0))

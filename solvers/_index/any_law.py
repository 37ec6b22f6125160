"""The levels of the optimal policy under a growth law of any shape.

At a given level, the best place to stop a creator is on one of the falling *branches* of F, one
for each hump. As the level drops the best branch changes only to a later one, with a jump that is
another launch. So each branch is a slot of its own, which water-filling treats like a creator.
Levels here are values u of F, that is (c − ρ)/(ρr/δ).
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from jaxalloc._checks import is_traced
from jaxalloc._derivatives import implicit_root
from jaxalloc._errors import InputError
from jaxalloc._exact.levels import SLIVER, Curves, Levels, common_floor, endless
from jaxalloc._numerics import bisect, gauss
from jaxalloc._problem import Problem, creators, each, growth_rate
from jaxalloc.solvers._index.any_curve import Curve, Law
from jaxalloc.solvers._index.gittins import discount_per_view, value_of_growth

_HUMPS_WHEN_TRACED = 4


class Branches(eqx.Module):
    """One creator's falling branches: the followers at their ends, and which of them exist."""

    curve: Curve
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
        grown = jax.vmap(Curve.followers_after)(curve, exposure)
        return jnp.where(curve.law.frozen | (exposure == 0), problem.followers, grown)


def count_humps(problem: Problem) -> int:
    """How many slots a creator needs; also refuses a law that the exact solver cannot follow."""
    if problem.growth is None:
        return 1
    if is_traced(problem, growth_rate(problem, problem.followers)):
        return _HUMPS_WHEN_TRACED
    rates, slopes = map(np.asarray, _sampled(problem))
    sound = np.isfinite(rates[1:-1]).all(axis=0) & (rates[0] >= -1e-12 * rates.max(axis=0))
    ends = (rates[1:] <= 1e-12 * np.abs(rates).max(axis=0)).any(axis=0)
    if not (sound & ends).all():
        raise InputError(
            f"creator {np.argmin(sound & ends) + 1}: the index solver needs a growth law that is "
            "finite, not negative now, and falls to zero by capacity. Multiply it by "
            "(1 - followers / capacity), or use method='transcription'."
        )
    falling = np.vstack([np.zeros(problem.size, bool), (slopes < 0) & (rates > 0)])
    return max(1, int((falling[1:] & ~falling[:-1]).sum(axis=0).max()))


@jax.jit
def _sampled(problem: Problem) -> tuple[Array, Array]:
    parts = jnp.linspace(0, 1, 4097)[:, None]
    grid = problem.followers * (1 - parts) + problem.capacity * parts
    rates = jax.vmap(lambda followers: growth_rate(problem, followers))
    return jax.jvp(rates, (grid,), (jnp.ones_like(grid),))


def any_law_levels(problem: Problem, humps: int) -> Levels:
    """The levels; NaN for a creator whose law has more humps than that, or never saturates."""
    frozen = ~(growth_rate(problem, problem.followers) > 0) | (
        problem.followers >= problem.capacity
    )
    start, far = jnp.where(frozen, 0.0, problem.followers), endless(problem)

    def analyse(creator: object, frozen: Array, start: Array, discount: Array) -> tuple:
        curve = Curve(Law(problem.growth, creator, frozen, far), start)  # type: ignore[arg-type]
        branches, sound = _branches(curve, humps)
        entry, launches = _entries(branches, discount)
        until = jnp.append(entry[1:], 0.0)
        reached = branches.exposure_at(jnp.where(until > 0, until, entry[0]))
        return (
            branches,
            jnp.where(sound, entry, jnp.nan),
            launches,
            until,
            jnp.append(0.0, reached[:-1]),
        )

    branches, entry, launches, until, before = jax.vmap(analyse)(
        creators(problem), frozen, start, discount_per_view(problem)
    )
    stand_in = stop_gradient(SLIVER * problem.capability.max() * far / problem.capacity)
    weight, count = jnp.where(frozen, stand_in, value_of_growth(problem)), each(problem, "count")
    pace = count * jax.vmap(lambda curve: curve.final_pace)(branches.curve)
    floor, offset, overflow = common_floor(problem, problem.capability, pace)
    last = jnp.arange(humps) == branches.exists.sum(axis=1, keepdims=True) - 1
    return Levels(
        floor=floor,
        entry=(weight[:, None] * entry - offset[:, None]).ravel(),
        launches=launches.ravel(),
        overflow=(overflow[:, None] * last).ravel(),
        curves=AnyCurves(offset, branches, weight, count, until, before),
        in_turn=True,
    )


def _branches(curve: Curve, humps: int) -> tuple[Branches, Bool[Array, ""]]:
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
    return Branches(curve, places[::2], places[1::2], real[::2]), curve.complete & (
        turns.sum() < 2 * humps
    )


def _entries(branches: Branches, discount: Array) -> tuple[Array, Array]:
    """The level at which each branch takes over, and whether that is with a jump."""
    curve, humps = branches.curve, len(branches.first)
    prospects = _prospects(curve, discount)
    # Stopping places are numbered from 0, for not starting at all, through the branches.
    earlier, later = np.triu_indices(humps + 1, 1)

    def average(pair: Array, level: Array) -> Array:
        """The discounted average of F between two stopping places, which are optimal."""
        stops = branches.followers_at(jnp.full(humps, level))
        stops = jnp.append(
            curve.followers[0], jnp.where(stops <= curve.followers[0], curve.followers[0], stops)
        )[pair]
        span = discount * jnp.diff(jax.vmap(curve.exposure_at)(stops))[0]
        ahead = jax.vmap(lambda at: _prospect(curve, discount, prospects, at))(stops)
        span = jnp.where(span > 0, span, 1.0)
        return (ahead[0] - jnp.exp(-span) * ahead[1]) / -jnp.expm1(-span)

    pairs, averages = jnp.stack([earlier, later], axis=1), jax.vmap(average)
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


def _prospects(curve: Curve, discount: Array) -> Float[Array, " nodes"]:
    """The discounted average of F over an endless run from each node."""
    nodes = jnp.arange(len(curve.followers) - 1)
    own, kept = jax.vmap(lambda node: _stretch(curve, discount, curve.followers[node], node))(nodes)
    end = curve.rates[-1] * discount / (discount - curve.slopes[-1])

    def back(ahead: Array, stretch: tuple[Array, Array]) -> tuple[Array, Array]:
        return (stretch[0] + stretch[1] * ahead,) * 2

    return jnp.append(jax.lax.scan(back, end, (own, kept), reverse=True)[1], end)


def _prospect(curve: Curve, discount: Array, prospects: Array, followers: Array) -> Array:
    node = curve.interval(followers)
    own, kept = _stretch(curve, discount, followers, node)
    return own + kept * prospects[node + 1]


def _stretch(curve: Curve, discount: Array, followers: Array, node: Array) -> tuple[Array, Array]:
    """λ ∫ e^(−λx) dS from some followers to the next node, and the discount over that stretch."""
    points, weights = gauss(16)
    here = curve.exposure_at(followers, node)
    # Under a steep discount, only the beginning counts.
    width = jnp.minimum(curve.followers[node + 1] - followers, 32 * curve.rates[node] / discount)
    inside = jax.vmap(lambda at: curve.exposure_at(at, node))(followers + width * points)
    own = discount * width * (weights @ jnp.exp(-discount * jnp.maximum(inside - here, 0)))
    return own, jnp.exp(-discount * jnp.maximum(curve.exposures[node + 1] - here, 0))

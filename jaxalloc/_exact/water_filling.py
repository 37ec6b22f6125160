"""Spend a budget of traffic by lowering the level, and the policy that does so over time.

This is water-filling: Boyd and Vandenberghe, *Convex Optimization* (2004), section 5.5.3.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from jaxalloc._derivatives import first_order_only, tangent
from jaxalloc._errors import InputError
from jaxalloc._exact.levels import Levels
from jaxalloc._numerics import bisect
from jaxalloc._policies.base import Policy
from jaxalloc._problem import Problem

_MARKED_ENTRIES = 256  # later ones are left to an integrator's step control
_REFUSAL = (
    "A plan, a path and a rule that ranks creators have no second derivative here. The exact "
    "solver's npv, index, entry_time and ceiling do."
)


class Allocation(eqx.Module):
    """Where the level stands once a budget is spent.

    Attributes:
        exposure: each slot's part of the budget.
        shares: its part of the next unit of traffic.
        launch: the whole exposure of its launch, if that is at the present level; else zero.
    """

    exposure: Float[Array, " slots"]
    shares: Float[Array, " slots"]
    launch: Float[Array, " slots"]


def lowest_margin(levels: Levels) -> Float[Array, ""]:
    """A margin at which every score is spent to the last digit, yet nothing underflows."""
    return stop_gradient(1e-120 * levels.entry.max())


def allocate(
    levels: Levels, budget: Float[Array, ""], limits: tuple[Array, Array] | None = None
) -> Allocation:
    """Lower the level until the slots take `budget` in all, each within its limits if given.

    The search is not differentiated: first derivatives come from the equation that it solves.
    """
    least, most = (jnp.zeros(()), jnp.array(jnp.inf)) if limits is None else limits
    fixed, spend, lower, upper = stop_gradient((levels, budget, least, most))

    def taken(margin: Array) -> Array:
        exposure = fixed.exposure(margin)
        return exposure if limits is None else jnp.clip(exposure, lower, upper)

    bottom, top = lowest_margin(fixed), fixed.entry.max()
    # More than the budget, not as much: at a switch, the shares are those that come next.
    margin, above = bisect(lambda margin: taken(margin).sum() > spend, bottom, 2 * top)
    before, after = taken(above), taken(margin)
    at_floor = after.sum() <= spend
    spill = fixed.overflow if limits is None else upper - after
    step = jnp.where(at_floor, spill, jnp.maximum(after - before, 0))
    before = jnp.where(at_floor, after, before)

    # A step between adjacent floats is a launch, a flat score, or else mere rounding.
    jumps = ((fixed.entry == margin) & fixed.launches) | (after >= upper)
    jumps = jumps & (step > 0) & ~at_floor
    jumping = jumps.any()
    step = jnp.where(jumping & ~jumps, 0.0, step)
    left = spend - before.sum()
    part, marginal = step * (left / _total(step)), step
    if levels.in_turn:
        ends = jnp.cumsum(step)
        current = jumps & (ends > jnp.minimum(left, ends[-1] * (1 - 1e-15)))
        current = jnp.arange(len(step)) == jnp.argmax(current)
        part = jnp.where(jumping, jnp.clip(left - (ends - step), 0, step), part)
        part = jnp.where(jumping & current, part + (left - part.sum()), part)
        marginal = jnp.where(jumping, current, marginal)
    exposure = before + part

    # From here on, values stay as they are and only derivatives are added.
    free = (fixed.entry >= margin) & ~jumps & ~at_floor
    if limits is not None:
        free = free & (after > lower) & (after < upper)

    def smooth(level: Array) -> Array:
        held = jnp.where(after >= upper, most, least) if limits is not None else 0.0
        floored = at_floor & (limits is None) & (fixed.entry > margin)
        launched = jumps & (part == step) & (after < upper)
        return jnp.where(free | floored | launched, levels.curves.exposure(level), held)

    def slopes(level: Array) -> Array:
        return jnp.where(free, -jax.jvp(levels.curves.exposure, (level,), (margin,))[1], 0.0)

    balancing = ~jumping & (stop_gradient(slopes(margin)).sum() > 0)
    drift = tangent(smooth(margin).sum() - budget) * (
        margin / stop_gradient(_total(slopes(margin)))
    )
    # A jump holds the level: a launch at its entry, and a spent score at its asymptote.
    place = levels.entry
    if limits is not None:
        place = jnp.where(fixed.entry == margin, place, -levels.curves.offset)
    pinned = jnp.sum(jnp.where(jumps, tangent(place), 0.0)) / jnp.maximum(jumps.sum(), 1)
    level = margin + jnp.where(balancing, drift, pinned)
    if limits is None and not levels.in_turn:
        marginal = marginal + jnp.where(jumps, tangent(levels.curves.exposure(level)), 0.0)
    if limits is None:
        marginal = jnp.where(at_floor, levels.overflow, marginal)
    shares = jnp.where(balancing, slopes(level), marginal)
    shares = shares / _total(shares)
    moved = tangent(smooth(level))
    moved = moved + stop_gradient(shares) * (tangent(budget) - moved.sum())
    exposure = exposure + moved + jnp.where(balancing, 0.0, left) * tangent(shares)
    launch = jnp.where(jumps, levels.curves.exposure(level), 0.0)
    return first_order_only(Allocation(exposure, shares, launch), _REFUSAL)


def _total(parts: Array) -> Array:
    """A sum that is safe to divide by."""
    return jnp.where(parts.sum() > 0, parts.sum(), 1.0)


def by_creator(values: Float[Array, " slots"], problem: Problem) -> Float[Array, " creators"]:
    """Add up the slots of each creator: a score with several humps has one slot a hump."""
    return values.reshape(problem.size, -1).sum(axis=1)


class WaterFilling(Policy):
    """Serve the highest score, exactly: equal scores share the traffic that keeps them equal."""

    levels: Levels

    def __call__(
        self, time: Float[Array, ""], followers: Float[Array, " creators"], problem: Problem
    ) -> Float[Array, " creators"]:
        if len(self.levels.entry) % problem.size:
            raise InputError("This policy was solved for other creators. Solve again for these.")
        return by_creator(allocate(self.levels, problem.traffic_until(time)).shares, problem)

    def switch_times(self, problem: Problem) -> Float[Array, " switches"]:
        spent = switch_exposures(self.levels)
        if not problem.traffic.ndim:
            return spent / problem.traffic
        starts, rates = problem.traffic.T
        before = problem.traffic_until(starts)
        row = jnp.searchsorted(before, spent, side="right") - 1
        # After traffic stops for good, no switch comes.
        return starts[row] + (spent - before[row]) / jnp.where(rates[row] > 0, rates[row], jnp.inf)


def switch_exposures(levels: Levels) -> Float[Array, " switches"]:
    """The total traffic spent when each of the first few slots enters, and when its launch ends."""
    slots = jnp.arange(len(levels.entry))
    _, first = jax.lax.top_k(stop_gradient(levels.entry), min(_MARKED_ENTRIES, len(slots)))

    def around(slot: Array) -> Array:
        admitted = levels.entry[slot] > 0
        margin = jnp.where(admitted, levels.entry[slot], levels.entry.max())
        exposure = levels.exposure(margin)
        tied = levels.entry == margin
        ahead = ~tied | ((slots < slot) & levels.in_turn)
        done = ~tied | (slots <= slot) | (not levels.in_turn)
        return jnp.where(admitted, jnp.stack([ahead, done]) @ exposure, 0.0)

    return jax.lax.map(around, first).ravel()

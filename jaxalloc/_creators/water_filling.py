"""Spend a budget of traffic by lowering the level, and the policy that does so over time.

This is water-filling. Each slot i takes the exposure x_i(c) that brings its score down to a common
level c, and c solves Σ x_i(c) = budget. The sum jumps where a slot launches, and a budget that ends
inside a jump holds the level there. The steps are:

1. Search for the two adjacent floats between which the sum passes the budget.
2. Split what is left of the budget over the step between those two.
3. Add first derivatives, by differentiating the equation and not the search.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from jaxalloc._core.derivatives import first_order_only, tangent
from jaxalloc._core.errors import InputError
from jaxalloc._core.false_position import last_positive
from jaxalloc._core.numerics import bisect, positive_or_one
from jaxalloc._creators.levels import Levels
from jaxalloc._creators.policy import Policy
from jaxalloc._creators.problem import Problem

# An integrator is told of this many entries. Later ones are left to its step control.
_MARKED_ENTRIES = 256
# Among more slots than this the sum is nearly smooth, so interpolation beats bisection.
_MANY = 4096
# As a part of the highest entry: every score is spent to the last digit, yet nothing underflows.
_LOWEST_MARGIN = 1e-120
# Just under 1, so that rounding cannot put the budget beyond the end of the last launch.
_BEFORE_THE_END = 1 - 1e-15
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
    """The margin that stands for the floor itself."""
    return stop_gradient(_LOWEST_MARGIN * levels.entry.max())


class _Split(NamedTuple):
    """A budget's split, without derivatives.

    Attributes:
        margin: the level at which the budget runs out.
        exposure: each slot's part of the budget.
        after: what each slot would take if all at that level were served in full.
        left: the budget that was left just above that level.
        next_unit: in proportion to each slot's part of the next unit of traffic.
        jumps: whether a slot's exposure jumps at that level.
        is_through: whether it has had all of its jump.
        at_floor: whether the level has reached the floor with budget to spare.
    """

    margin: Float[Array, ""]
    exposure: Float[Array, " slots"]
    after: Float[Array, " slots"]
    left: Float[Array, ""]
    next_unit: Float[Array, " slots"]
    jumps: Bool[Array, " slots"]
    is_through: Bool[Array, " slots"]
    at_floor: Bool[Array, ""]


def allocate(
    levels: Levels, budget: Float[Array, ""], limits: tuple[Array, Array] | None = None
) -> Allocation:
    """Lower the level until the slots take `budget` in all, each within its limits if given."""
    split = _split(*stop_gradient((levels, budget, limits)))
    return first_order_only(_with_derivatives(split, levels, budget, limits), _REFUSAL)


def _split(levels: Levels, budget: Array, limits: tuple[Array, Array] | None) -> _Split:
    least, most = limits or (0.0, jnp.inf)

    def taken(margin: Array) -> Array:
        exposure = levels.exposure(margin)
        return exposure if limits is None else jnp.clip(exposure, least, most)

    def excess(margin: Array) -> Array:
        return taken(margin).sum() - budget

    # More than the budget, not as much: at a switch, the shares are those that come next.
    bounds = (lowest_margin(levels), 2 * levels.entry.max())
    if limits is None and len(levels.entry) > _MANY:
        launch_levels = jnp.where(levels.launches, levels.entry, 0.0)
        margin, just_above = last_positive(excess, *bounds, jumps_after=launch_levels)
    else:
        margin, just_above = bisect(lambda margin: excess(margin) > 0, *bounds)
    before, after = taken(just_above), taken(margin)
    # The sum alone would not do: outside the bisection's loop it may be rounded differently.
    at_floor = (margin <= lowest_margin(levels)) & (after.sum() <= budget)
    spill = levels.overflow if limits is None else most - after
    step = jnp.where(at_floor, spill, jnp.maximum(after - before, 0))
    before = jnp.where(at_floor, after, before)

    # A step between adjacent floats is a launch, a flat score, or else mere rounding.
    launches_here = (levels.entry == margin) & levels.launches
    jumps = (launches_here | (after >= most)) & (step > 0) & ~at_floor
    any_jump = jumps.any()
    step = jnp.where(any_jump & ~jumps, 0.0, step)

    left = budget - before.sum()
    part = step * (left / positive_or_one(step.sum()))
    next_unit = step
    if levels.in_turn:
        ends = jnp.cumsum(step)
        is_unfinished = jumps & (ends > jnp.minimum(left, ends[-1] * _BEFORE_THE_END))
        is_current = jnp.arange(len(step)) == jnp.argmax(is_unfinished)
        part = jnp.where(any_jump, jnp.clip(left - (ends - step), 0, step), part)
        # The launch under way takes up the rounding, so that the parts sum to the budget.
        part = jnp.where(any_jump & is_current, part + (left - part.sum()), part)
        next_unit = jnp.where(any_jump, is_current, next_unit)
    return _Split(
        margin=margin,
        exposure=before + part,
        after=after,
        left=left,
        next_unit=next_unit,
        jumps=jumps,
        is_through=jumps & (part == step),
        at_floor=at_floor,
    )


def _with_derivatives(
    split: _Split, levels: Levels, budget: Array, limits: tuple[Array, Array] | None
) -> Allocation:
    """The allocation of a split. Its exposures keep their values, and gain first derivatives."""
    margin, jumps, at_floor = split.margin, split.jumps, split.at_floor
    least, most = limits or (0.0, jnp.inf)
    is_capped = split.after >= most
    is_free = (levels.entry >= margin) & ~jumps & ~at_floor
    if limits is not None:
        is_free = is_free & (split.after > least) & ~is_capped
    is_spent = at_floor & (limits is None) & (levels.entry > margin)
    is_on_curve = is_free | is_spent | (split.is_through & ~is_capped)

    def exposure_at(level: Array) -> Array:
        """Each slot's exposure near the margin, but for a jump that is under way."""
        on_limit = 0.0 if limits is None else jnp.where(is_capped, most, least)
        return jnp.where(is_on_curve, levels.curves.exposure(level), on_limit)

    def demand_slopes(level: Array) -> Array:
        """−dx/dc of the free slots, times the margin, which keeps it finite near the floor."""
        _, slopes = jax.jvp(levels.curves.exposure, (level,), (margin,))
        return jnp.where(is_free, -slopes, 0.0)

    # Where free slots share the traffic, the level moves so that they still spend the budget.
    total_slope = stop_gradient(demand_slopes(margin).sum())
    is_balanced = ~jumps.any() & (total_slope > 0)
    overspent = tangent(exposure_at(margin).sum() - budget)
    balancing_change = overspent * (margin / positive_or_one(total_slope))

    # A jump holds the level instead: a launch at its entry, and a spent score at its asymptote.
    jump_levels = levels.entry
    if limits is not None:
        jump_levels = jnp.where(levels.entry == margin, jump_levels, -levels.curves.offset)
    jump_change = jnp.where(jumps, tangent(jump_levels), 0.0).sum() / jnp.maximum(jumps.sum(), 1)
    level = margin + jnp.where(is_balanced, balancing_change, jump_change)

    next_unit = split.next_unit
    if limits is None and not levels.in_turn:
        next_unit = next_unit + jnp.where(jumps, tangent(levels.curves.exposure(level)), 0.0)
    if limits is None:
        next_unit = jnp.where(at_floor, levels.overflow, next_unit)
    shares = jnp.where(is_balanced, demand_slopes(level), next_unit)
    shares = shares / positive_or_one(shares.sum())

    # What the curves do not take of a change in the budget goes where the next unit would.
    change = tangent(exposure_at(level))
    change = change + stop_gradient(shares) * (tangent(budget) - change.sum())
    change_in_jump = jnp.where(is_balanced, 0.0, split.left) * tangent(shares)
    return Allocation(
        exposure=split.exposure + change + change_in_jump,
        shares=shares,
        launch=jnp.where(jumps, levels.curves.exposure(level), 0.0),
    )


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

"""Estimate what the mesh costs, interval by interval, and where it needs more nodes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxalloc._numerics import TINY
from jaxalloc.solvers._transcription.control.collocation import radau
from jaxalloc.solvers._transcription.control.collocation.interior_point import InteriorPointState
from jaxalloc.solvers._transcription.control.collocation.program import Layout, Program, product

# A scaled constraint this near to zero binds.
_BINDING = 1e-5
# Between the points the polynomials miss the dynamics to order s + 1 = 5, and at the nodes the
# error has order 2s = 8. So that error is about this power of the miss.
_SUPERCONVERGENCE = 1.5
# The order at which the sum of those errors is taken to fall, a little below the method's 7.
_INTEGRATION_ORDER = 6
# A state whose disturbances fade by more than e to this power in an interval counts as stiff there.
_STIFF = 10
# Every control is taken to be uncertain by this part of its unit, even where it runs straight.
_LEAST_UNCERTAINTY = 1e-4

_AT_POINTS = slice(None, None, radau.BETWEEN)
_MIDWAY = slice(radau.BETWEEN // 2, None, radau.BETWEEN)


class MeshErrors(NamedTuple):
    """Estimates in the programme's units.

    Attributes:
        control: the cost that freer controls would save.
        integration: the error that the interval adds to the state and the cost.
        overshoot: the worst violation of a path constraint between the points.
    """

    control: Float[Array, " intervals"]
    integration: Float[Array, " intervals"]
    overshoot: Float[Array, " intervals"]


def estimate(program: Program, solved: InteriorPointState) -> MeshErrors:
    """The errors of a solution. One that cannot be computed counts as 1, which is large."""
    at = Layout.of(program.problem)
    samples = program.points(solved.iterate.variables.unknowns, radau.SAMPLES)
    along = jax.vmap(jax.vmap(program.running))(samples, program.fractions(radau.SAMPLES))
    path = along[..., at.path]
    overshoot = path.max(1) - jnp.maximum(path[:, _AT_POINTS].max(1), 0.0)
    errors = MeshErrors(
        control=_control_error(program, solved),
        integration=_integration_error(program, samples, along, solved.at_points.decay),
        overshoot=overshoot.max(1, initial=0.0),
    )
    return jax.tree.map(lambda error: jnp.nan_to_num(error, nan=1.0, posinf=1.0), errors)


def pieces(errors: MeshErrors, knots: int) -> Float[Array, " intervals"]:
    """Into how many pieces to cut each interval, given errors as multiples of what is allowed."""

    def to_sum_to_one(errors: Array, order: int) -> Array:
        """The fewest pieces n that make Σ error / n^order equal to 1."""
        roots = errors ** (1 / (order + 1))
        return roots * roots.sum() ** (1 / order)

    for_control = to_sum_to_one(errors.control, knots + 1)
    for_integration = to_sum_to_one(errors.integration, _INTEGRATION_ORDER)
    # An overshoot falls with the square of the length, and must be small in every interval.
    return jnp.maximum(jnp.maximum(for_control, for_integration), jnp.sqrt(errors.overshoot))


def _integration_error(program: Program, samples: Array, along: Array, decay: Array) -> Array:
    """From how far the polynomials miss the dynamics and the cost, midway between the points."""
    at = Layout.of(program.problem)
    midway = radau.SAMPLES[_MIDWAY]
    per_interval = program.lengths[:, None, None] * along[..., at.cost_and_motion]

    states = samples[:, _AT_POINTS, at.state]
    state_miss = product(radau.slopes_at(midway), states) - per_interval[:, _MIDWAY, at.motion]
    state_miss = jnp.abs(state_miss).max(1) / jnp.maximum(jnp.abs(states).max(1), 1.0)
    # What a stiff state misses has faded by the end of the interval.
    state_miss /= 1 + (program.lengths[:, None] * jnp.maximum(decay, 0.0) / _STIFF) ** 2

    costs = per_interval[..., at.cost, None]
    cost_miss = product(radau.values_at(midway), costs[:, _AT_POINTS]) - costs[:, _MIDWAY]
    error = jnp.maximum(state_miss.max(1), jnp.abs(cost_miss).max((1, 2))) ** _SUPERCONVERGENCE
    if program.problem.horizon is None and not len(program.units.path):
        # With no constraint to keep, a late error matters only as much as its discount.
        error *= jnp.minimum(program.volumes / program.lengths, 1.0)
    return error


def _control_error(program: Program, solved: InteriorPointState) -> Array:
    """Half of the Hamiltonian's slope at each point, times how far the control there might move.

    That is no further than its bound, than Newton's step, or than its polynomial is uncertain.
    """
    knots = solved.iterate.variables.unknowns.controls
    low, high = program.limits
    are_shares = program.problem.control_bounds is None
    ranges = program.units.unknowns.controls
    controls = product(radau.knot_weights(radau.POINTS[1:], knots.shape[1]), knots)
    uncertainty = _uncertainty(knots, program.lengths)

    slope = -solved.at_points.gradient[:, 1:]
    if are_shares:
        # Shares move against one another, so the price of those that are free to is taken off.
        weight = (uncertainty * (high > low)) ** 2 + TINY
        price = (weight * slope).sum(2, keepdims=True) / (weight * ranges).sum(2, keepdims=True)
        slope = slope - price * ranges
    distance_to_bound = jnp.minimum(controls - low, high - controls)
    slope = _refit_multipliers(slope, solved, jnp.minimum(uncertainty, distance_to_bound))

    room = jnp.where(slope > 0, high - controls, controls - low)
    if are_shares:
        # No more can be taken by some shares than the others can give.
        can_take = jnp.where(slope > 0, room * ranges, 0).sum(2, keepdims=True)
        can_give = jnp.where(slope <= 0, room * ranges, 0).sum(2, keepdims=True)
        room = jnp.minimum(room, jnp.minimum(can_take, can_give) / ranges)
    newton_step = jnp.abs(slope) / jnp.maximum(solved.at_points.curvature[:, 1:], TINY)
    move = jnp.clip(room, 0, jnp.minimum(uncertainty, newton_step))
    return (jnp.abs(slope) * move).sum((1, 2)) / 2


def _uncertainty(knots: Array, lengths: Array) -> Float[Array, "intervals 1 controls"]:
    """How far a control may be off its polynomial: the mean of its jumps and kinks at its ends."""
    jumps = jnp.abs(knots[1:, 0] - knots[:-1, -1])
    slopes = (knots[:, -1] - knots[:, 0]) / lengths[:, None]
    shorter = jnp.minimum(lengths[1:], lengths[:-1])[:, None]
    # A kink inside an interval lies at most a quarter of its length times the kink off the chord.
    kinks = jnp.abs(jnp.diff(slopes, axis=0)) * shorter / 4
    at_nodes = jnp.pad(jumps + kinks, ((1, 1), (0, 0)), "edge")
    return (at_nodes[:-1] + at_nodes[1:] + _LEAST_UNCERTAINTY)[:, None] / 2


def _refit_multipliers(slope: Array, solved: InteriorPointState, freedom: Array) -> Array:
    """The slopes, with each binding path constraint's multiplier fitted at each point.

    A constraint on the controls binds at more points than they have knots, so the programme may
    spread its multiplier among those points in any way. The fit is by least squares, weighted by
    the controls' freedom, and keeps the multiplier from turning negative.
    """

    def refit(slope: Array, constraint: tuple[Array, ...]) -> tuple[Array, None]:
        normal, dual, value = constraint
        weight = freedom**2 * normal
        change = (weight * slope).sum(2) / ((weight * normal).sum(2) + TINY)
        change = jnp.where(value > -_BINDING, jnp.maximum(change, -dual), 0.0)
        return slope - change[..., None] * normal, None

    tables = (
        solved.at_points.normals,
        solved.iterate.variables.duals.path,
        solved.values.constraints.path,
    )
    by_constraint = tuple(jnp.moveaxis(table[:, 1:], 2, 0) for table in tables)
    slope, _ = jax.lax.scan(refit, slope, by_constraint)
    return slope

"""Estimate what the mesh costs, interval by interval, and where it needs more nodes."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxalloc._core.host import xp
from jaxalloc._core.numerics import TINY
from jaxalloc.solvers._runtime.compiling import kernel
from jaxalloc.solvers._transcription.control import radau
from jaxalloc.solvers._transcription.control.collocation.interior_point import InteriorPointState
from jaxalloc.solvers._transcription.control.collocation.program import (
    Layout,
    Program,
    Unknowns,
    product,
)
from jaxalloc.solvers._transcription.control.collocation.tuning import ERRORS

_AT_POINTS = slice(None, None, radau.BETWEEN)
_MIDWAY = slice(radau.BETWEEN // 2, None, radau.BETWEEN)
_VALUES_MIDWAY = radau.values_at(radau.SAMPLES[_MIDWAY])
_SLOPES_MIDWAY = radau.slopes_at(radau.SAMPLES[_MIDWAY])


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
    unknowns = solved.iterate.variables.unknowns
    samples = program.points(unknowns, radau.SAMPLES)
    along = _along(program, samples, program.clocks(radau.SAMPLES))
    path = along[..., at.path]
    highest = _broken_by(program, path).max(1)
    unseen = xp.zeros_like(along[:, 0, at.cost_and_motion])
    if program.task.jumps is not None:
        integrals, highest_between = _scan(program, unknowns)
        at_points = along[:, _AT_POINTS, at.cost_and_motion]
        unseen = xp.abs(integrals - (program.quadrature[..., None] * at_points).sum(1))
        highest = xp.maximum(highest, highest_between)
    at_points = xp.maximum(path[:, _AT_POINTS].max(1), 0.0)
    overshoot = highest - at_points * ~program.task.is_path_equality
    errors = (
        _control_error(program, solved),
        _integration_error(program, samples, along, unseen, solved.at_points.decay),
        overshoot.max(1, initial=0.0),
    )
    return MeshErrors(*(xp.where(xp.isfinite(error), error, 1.0) for error in errors))


def pieces(errors: MeshErrors, knots: int) -> Float[Array, " intervals"]:
    """Into how many pieces to cut each interval, given errors as multiples of what is allowed."""

    def to_sum_to_one(errors: Array, order: int) -> Array:
        """The fewest pieces n that make Σ error / n^order equal to 1."""
        roots = errors ** (1 / (order + 1))
        return roots * roots.sum() ** (1 / order)

    for_control = to_sum_to_one(errors.control, knots + 1)
    for_integration = to_sum_to_one(errors.integration, ERRORS.integration_order)
    # An overshoot falls with the square of the length, and must be small in every interval.
    return xp.maximum(xp.maximum(for_control, for_integration), xp.sqrt(errors.overshoot))


@kernel
def _along(program: Program, samples: Array, clocks: Array) -> Array:
    """The function `running` at some places in each interval."""
    return jax.vmap(jax.vmap(program.running))(samples, clocks)


@kernel
def _scan(program: Program, unknowns: Unknowns) -> tuple[Array, Array]:
    """Each interval's integrals of the cost and the motion, and its highest path constraints.

    They are read on a far finer mesh, which shows a short pulse that falls between the points.
    """
    at = Layout.of(program.problem)
    parts = max(ERRORS.scanned_parts // len(program.lengths), radau.BETWEEN)
    places = ((np.arange(parts)[:, None] + radau.POINTS[1:]) / parts).ravel()
    weights = np.tile(radau.WEIGHTS[1:], parts)[:, None] / parts
    along = _along(program, program.points(unknowns, places), program.clocks(places))
    integrals = program.lengths[:, None] * (weights * along[..., at.cost_and_motion]).sum(1)
    return integrals, _broken_by(program, along[..., at.path]).max(1)


def _broken_by(program: Program, path: Array) -> Array:
    """The path constraints' values as violations, which for an equality may have either sign."""
    return xp.where(program.task.is_path_equality, xp.abs(path) / ERRORS.equality_lenience, path)


def _integration_error(
    program: Program, samples: Array, along: Array, unseen: Array, decay: Array
) -> Array:
    """From how far the polynomials miss the dynamics and the cost, midway between the points.

    The error is at least `unseen`, which is what the points miss of each integral.
    """
    at = Layout.of(program.problem)
    per_interval = program.lengths[:, None, None] * along[..., at.cost_and_motion]

    states = samples[:, _AT_POINTS, at.state]
    state_miss = product(_SLOPES_MIDWAY, states) - per_interval[:, _MIDWAY, at.motion]
    # What a stiff state misses has faded by the end of the interval.
    fading = 1 + (program.lengths[:, None] * xp.maximum(decay, 0.0) / ERRORS.stiff) ** 2
    state_unit = fading * xp.maximum(xp.abs(states).max(1), 1.0)
    state_miss = xp.abs(state_miss).max(1) / state_unit

    costs = per_interval[..., at.cost, None]
    cost_miss = product(_VALUES_MIDWAY, costs[:, _AT_POINTS]) - costs[:, _MIDWAY]
    error = xp.maximum(state_miss.max(1), xp.abs(cost_miss).max((1, 2))) ** ERRORS.superconvergence
    unseen = xp.maximum(unseen[:, at.cost], (unseen[:, at.motion] / state_unit).max(1))
    error = xp.maximum(error, unseen)
    if program.problem.horizon is None and not len(program.units.path):
        # With no constraint to keep, a late error matters only as much as its discount.
        error *= xp.minimum(program.volumes / program.lengths, 1.0)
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
    distance_to_bound = xp.minimum(controls - low, high - controls)
    freedom = xp.minimum(uncertainty, distance_to_bound)
    slope = _refit_multipliers(slope, solved, freedom, program.task.is_path_equality)

    room = xp.where(slope > 0, high - controls, controls - low)
    if are_shares:
        # No more can be taken by some shares than the others can give.
        can_take = xp.where(slope > 0, room * ranges, 0).sum(2, keepdims=True)
        can_give = xp.where(slope <= 0, room * ranges, 0).sum(2, keepdims=True)
        room = xp.minimum(room, xp.minimum(can_take, can_give) / ranges)
    newton_step = xp.abs(slope) / xp.maximum(solved.at_points.curvature[:, 1:], TINY)
    move = xp.clip(room, 0, xp.minimum(uncertainty, newton_step))
    return (xp.abs(slope) * move).sum((1, 2)) / 2


def _uncertainty(knots: Array, lengths: Array) -> Float[Array, "intervals 1 controls"]:
    """How far a control may be off its polynomial: the mean of its jumps and kinks at its ends."""
    jumps = xp.abs(knots[1:, 0] - knots[:-1, -1])
    slopes = (knots[:, -1] - knots[:, 0]) / lengths[:, None]
    shorter = xp.minimum(lengths[1:], lengths[:-1])[:, None]
    # A kink inside an interval lies at most a quarter of its length times the kink off the chord.
    kinks = xp.abs(xp.diff(slopes, axis=0)) * shorter / 4
    inner = jumps + kinks
    at_nodes = xp.concatenate([inner[:1], inner, inner[-1:]])
    return (at_nodes[:-1] + at_nodes[1:] + ERRORS.least_uncertainty)[:, None] / 2


def _refit_multipliers(
    slope: Array, solved: InteriorPointState, freedom: Array, is_equality: Array
) -> Array:
    """The slopes, with each binding path constraint's multiplier fitted at each point.

    A constraint on the controls binds at more points than they have knots, so the programme may
    spread its multiplier among those points in any way. The fit is by least squares, weighted by
    the controls' freedom, and keeps the multiplier from turning negative.
    """
    normals = solved.at_points.normals[:, 1:]
    duals = solved.iterate.variables.duals.path[:, 1:]
    is_binding = solved.values.constraints.path[:, 1:] > -ERRORS.binding

    for path in range(duals.shape[2]):
        normal = normals[:, :, path]
        weight = freedom**2 * normal
        change = (weight * slope).sum(2) / ((weight * normal).sum(2) + TINY)
        if not is_equality[path]:
            change = xp.where(is_binding[..., path], xp.maximum(change, -duals[..., path]), 0.0)
        slope = slope - change[..., None] * normal
    return slope

"""What the mesh costs, interval by interval (Betts, chapter 4.7)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxalloc.solvers._transcription.collocation import radau
from jaxalloc.solvers._transcription.collocation.interior_point import Outcome
from jaxalloc.solvers._transcription.collocation.program import Program, mix

_BINDING = 1e-5  # a scaled constraint this near to zero binds


class Errors(NamedTuple):
    """Estimates in the programme's units.

    Attributes:
        control: the cost that freer controls would save.
        integration: the error that the interval adds to the state and the cost.
        overshoot: the worst violation of a path constraint between the points.
    """

    control: Float[Array, " intervals"]
    integration: Float[Array, " intervals"]
    overshoot: Float[Array, " intervals"]


def estimate(program: Program, outcome: Outcome) -> Errors:
    """The errors of a solution."""
    first, size = program.problem.controls, len(program.problem.initial_state)
    unknowns = outcome.iterate.unknowns
    points = program.points(unknowns, radau.SAMPLES)
    along = jax.vmap(jax.vmap(program.running))(points, program.fractions(radau.SAMPLES))

    # Midway between the points the polynomials miss the dynamics to order s + 1, and at the nodes
    # the error has order 2s.
    midway = slice(radau.BETWEEN // 2, None, radau.BETWEEN)
    gained = program.lengths[:, None, None] * along[..., : 1 + size]
    states = points[:, :: radau.BETWEEN, first : first + size]
    missed = mix(radau.slopes_at(radau.SAMPLES[midway]), states) - gained[:, midway, 1:]
    missed = jnp.abs(missed).max(1) / jnp.maximum(jnp.abs(states).max(1), 1.0)
    # What a stiff state misses has faded by the end of the interval.
    missed /= 1 + (program.lengths[:, None] * jnp.maximum(outcome.decay, 0.0) / 10) ** 2
    costs = mix(radau.values_at(radau.SAMPLES[midway]), gained[:, :: radau.BETWEEN, :1])
    rough = jnp.abs(costs - gained[:, midway, :1]).max((1, 2))
    integration = jnp.maximum(missed.max(1), rough) ** 1.5
    if program.problem.horizon is None and not len(program.sizes.path):
        integration *= jnp.minimum(program.volumes / program.lengths, 1.0)
    rows = along[..., 1 + size :]
    overshoot = rows.max(1) - jnp.maximum(rows[:, :: radau.BETWEEN].max(1), 0.0)
    errors = Errors(_control_error(program, outcome), integration, overshoot.max(1, initial=0.0))
    return Errors(*(jnp.nan_to_num(error, nan=1.0, posinf=1.0) for error in errors))


def _control_error(program: Program, outcome: Outcome) -> Array:
    """The Hamiltonian's slope at each point, times how far the control there might move.

    That is no further than its bound, than Newton's step, or than its polynomial is uncertain,
    which its jumps and bends at the nodes show.
    """
    knots, (low, high) = outcome.iterate.unknowns.controls, program.limits
    jumps = jnp.abs(knots[1:, 0] - knots[:-1, -1])
    slopes = (knots[:, -1] - knots[:, 0]) / program.lengths[:, None]
    shorter = jnp.minimum(program.lengths[1:], program.lengths[:-1])[:, None]
    uncertainty = jnp.pad(
        jumps + jnp.abs(jnp.diff(slopes, axis=0)) * shorter / 4, ((1, 1), (0, 0)), "edge"
    )
    uncertainty = (uncertainty[:-1] + uncertainty[1:] + 1e-4)[:, None] / 2
    pull, bends = -outcome.slopes[:, 1:], outcome.bends[:, 1:]
    controls = mix(radau.blend(radau.POINTS[1:], knots.shape[1]), knots)
    if program.problem.control_bounds is None:
        # Shares move against one another, so the price of those that are free to is taken off.
        ranges = program.sizes.unknowns.controls
        weight = (uncertainty * (high > low)) ** 2 + 1e-300
        price = (weight * pull).sum(2, keepdims=True) / (weight * ranges).sum(2, keepdims=True)
        pull = pull - price * ranges
    inside = jnp.minimum(controls - low, high - controls)
    pull = _repriced(pull, outcome, jnp.minimum(uncertainty, inside))
    room = jnp.where(pull > 0, high - controls, controls - low)
    if program.problem.control_bounds is None:
        rising, falling = (
            jnp.where(side, room * ranges, 0).sum(2, keepdims=True)
            for side in (pull > 0, pull <= 0)
        )
        room = jnp.minimum(room, jnp.minimum(rising, falling) / ranges)
    newton = jnp.abs(pull) / jnp.maximum(bends, 1e-300)
    return (jnp.abs(pull) * jnp.clip(room, 0, jnp.minimum(uncertainty, newton))).sum((1, 2)) / 2


def _repriced(pull: Array, outcome: Outcome, freedom: Array) -> Array:
    """The slopes, with the multiplier of each binding path constraint fitted at each point.

    A constraint on the controls binds at more points than they have knots, so the programme may
    spread its multiplier among those points in any way.
    """

    def refit(pull: Array, constraint: tuple[Array, ...]) -> tuple[Array, None]:
        normal, dual, value = constraint
        weight = freedom**2 * normal
        change = (weight * pull).sum(2) / ((weight * normal).sum(2) + 1e-300)
        change = jnp.where(value > -_BINDING, jnp.maximum(change, -dual), 0.0)
        return pull - change[..., None] * normal, None

    rows = (outcome.normals, outcome.iterate.duals.path, outcome.values[2].path)
    return jax.lax.scan(refit, pull, tuple(jnp.moveaxis(row[:, 1:], 2, 0) for row in rows))[0]


def pieces(errors: Errors, knots: int) -> Float[Array, " intervals"]:
    """Into how many pieces to cut each interval, given errors as multiples of what is allowed."""

    def for_sum(errors: Array, order: int) -> Array:
        roots = errors ** (1 / (order + 1))
        return roots * roots.sum() ** (1 / order)

    wanted = jnp.maximum(for_sum(errors.control, knots + 1), for_sum(errors.integration, 6))
    return jnp.maximum(wanted, jnp.sqrt(errors.overshoot))

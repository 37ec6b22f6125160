"""The controls and states that a search starts from."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxalloc._control.problem import ControlProblem, path_values, rates
from jaxalloc._control.values import control_limits, plain_controls
from jaxalloc._core.host import xp
from jaxalloc.solvers._runtime.compiling import kernel
from jaxalloc.solvers._transcription.control import radau
from jaxalloc.solvers._transcription.control.check import integrate_controls
from jaxalloc.solvers._transcription.control.collocation.program import (
    Program,
    Unknowns,
    product,
)
from jaxalloc.solvers._transcription.control.collocation.tuning import GUESS
from jaxalloc.solvers._transcription.control.free import (
    free_values,
)
from jaxalloc.solvers._transcription.control.solution import ControlOptimum
from jaxalloc.solvers._transcription.settings import Integrator

# A path constraint is broken above this.
_ROUNDING = 1e-9


def follow(problem: ControlProblem, times: Array, controls: Array) -> tuple[Array, Array]:
    """Roughly the states that some controls lead to at the collocation points.

    The second result says whether the path kept to where the functions are defined.
    """
    states, is_defined, unstable_part = _by_heun(problem, times, controls)
    # Stiff states that are held at 0 would get units far too small for Newton's method.
    if (
        unstable_part > GUESS.stiff
        and problem.horizon is not None
        and not problem.initial_state.all()
    ):
        true = _by_diffrax(problem, times, controls, states)
        if (xp.abs(true) < _largest_state(problem)).all():
            return at_stages(true), xp.ones((), bool)
    return states, is_defined


def at_stages(at_starts: Array) -> Float[Array, "intervals stages states"]:
    """Values at the collocation points, on straight lines between those as each interval begins."""
    changes = xp.diff(at_starts, axis=0, append=at_starts[-1:])
    return at_starts[:, None] + changes[:, None] * radau.POINTS[1:, None]


def _largest_state(problem: ControlProblem) -> Array:
    initial = problem.initial_state
    return xp.where(initial.any(), GUESS.most_growth * xp.abs(initial).max(), GUESS.largest_state)


def _by_diffrax(problem: ControlProblem, times: Array, controls: Array, rough: Array) -> Array:
    """The state as each interval begins, or NaN."""
    path = xp.broadcast_to(problem.initial_state, (len(rough), len(radau.POINTS), rough.shape[2]))
    course = ControlOptimum(times, controls, path, xp.zeros_like(path[:, 0]), *[None] * 5)  # type: ignore[arg-type, call-arg]
    units = xp.append(xp.full(rough.shape[2], xp.abs(rough).max() or 1.0), GUESS.largest_state)
    return integrate_controls(problem, course, units, Integrator(None), is_careful=False).states


@kernel
def _by_heun(problem: ControlProblem, times: Array, controls: Array) -> tuple[Array, Array, Array]:
    """`follow` by Heun's method, and the part of its steps that were unstable.

    The state is held from where the method loses it or it breaks a path constraint: a path that
    blows up is a worse start than one that ignores the dynamics.
    """
    lengths = jnp.diff(times)[:, None]
    knots = controls.shape[1]
    largest = _largest_state(problem)

    def advance(state: Array, step: tuple[Array, ...]) -> tuple[Array, Any]:
        time, length, controls = step
        slope, _ = rates(problem, time, state, controls)
        slope_after, _ = rates(problem, time + length, state + length * slope, controls)
        correction = slope_after - slope
        after = state + length * (slope + correction / 2)

        # Where a step is unstable, the correction outgrows what it corrects.
        allowed = jnp.abs(slope).max() + GUESS.stable_change * jnp.abs(state).max() / length
        is_stable = jnp.abs(correction).max() <= allowed
        is_bounded = (jnp.abs(after) < largest * jnp.exp(problem.discount_rate * time)).all()
        breach_before = jnp.maximum(path_values(problem, time, state, controls), _ROUNDING)
        is_worse = (path_values(problem, time + length, after, controls) > breach_before).any()
        is_defined = jnp.isfinite(jnp.append(*rates(problem, time + length, after, controls))).all()
        if problem.state_bounds is not None:
            is_defined &= (after == jnp.clip(after, *problem.state_bounds)).all()
        state = jnp.where(is_stable & is_bounded & is_defined & ~is_worse, after, state)
        return state, (state, is_defined, ~is_stable)

    step_starts = times[:-1, None] + lengths * radau.POINTS[:-1]
    step_lengths = lengths * np.diff(radau.POINTS)
    step_controls = product(radau.knot_weights(radau.POINTS[1:], knots), controls)
    steps = (step_starts.ravel(), step_lengths.ravel(), step_controls.reshape(-1, problem.controls))
    _, (states, is_defined, is_unstable) = jax.lax.scan(advance, problem.initial_state, steps)
    return states.reshape(len(lengths), radau.STAGES, -1), is_defined.all(), is_unstable.mean()


def sustainable(problem: ControlProblem, times: Array, controls: Array) -> tuple[Array, Array]:
    """Some controls and their states, or gentler ones if those use up a stock.

    A control that is bounded only below has no natural size, so it is eased towards that bound
    until the path keeps to where the functions are defined.
    """
    low, high = control_limits(problem)
    is_eased = xp.isfinite(low) & ~xp.isfinite(high)

    states, is_defined = follow(problem, times, controls)
    if is_defined or not is_eased.any():
        return controls, states
    for count in range(1, GUESS.most_easings + 1):
        gentler = xp.where(is_eased, low + (controls - low) / GUESS.easing_factor**count, controls)
        gentler_states, is_defined = follow(problem, times, gentler)
        if is_defined:
            return gentler, gentler_states
    return controls, states


def at_rest(problem: ControlProblem, like: Unknowns) -> Unknowns:
    """Plain controls, and states that stay at the initial one, in the shapes of some unknowns."""
    return Unknowns(
        controls=xp.broadcast_to(plain_controls(problem), like.controls.shape),
        states=xp.broadcast_to(problem.initial_state, like.states.shape),
        free=free_values(problem, problem._end(), problem.initial_state),
    )


def inside_bounds(
    program: Program, unknowns: Unknowns, barrier: Array, failures: Array
) -> Unknowns:
    """Scaled unknowns strictly inside their bounds; after `failures`, nudged off any saddle."""
    problem = program.problem
    low, high = program.limits
    inset = xp.sqrt(xp.minimum(barrier, GUESS.largest_barrier)) / GUESS.inset_divisor

    # Each pair of failures tries one wave, with either sign. Every control has a phase of its own.
    has_failed = failures > 0
    phase = np.arange(1, problem.controls + 1) * (1.0 + (failures + 1) // 2)
    wave = xp.cos(phase**2) + xp.cos(phase + GUESS.nudge_frequency * program.nodes[:-1, None, None])
    nudge = GUESS.nudge * has_failed * (-1) ** failures * wave

    controls = unknowns.controls
    if problem.control_bounds is None:
        middle = plain_controls(problem) / program.units.unknowns.controls
        # The middle is about half a unit from the limits, hence twice the inset.
        inset = xp.where(has_failed, GUESS.nudged_inset, 2 * inset)
        room = xp.where(high > low, xp.minimum(middle - low, high - middle), 1.0).min()
        controls += inset * (middle - controls) + room * nudge @ program.free_directions
    else:
        controls = _clip_inside(controls + nudge, low, high, inset)
    states = unknowns.states
    if problem.state_bounds is not None:
        least, most = xp.stack(problem.state_bounds) / program.units.unknowns.states
        states = _clip_inside(states, least, most, inset)
    least, most = program.free_limits
    free = _clip_inside(unknowns.free, least, most, inset)
    return Unknowns(controls=controls, states=states, free=free)


def _clip_inside(values: Array, low: Array, high: Array, inset: Array) -> Array:
    """Keep values `inset` inside their bounds, or that part of their range if it is below 1."""
    margin = inset * xp.minimum(high - low, 1.0)
    return xp.clip(values, low + margin, high - margin)

"""The path that the search starts from."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxalloc._control import ControlProblem, path_values, rates
from jaxalloc.solvers._transcription.collocation import radau
from jaxalloc.solvers._transcription.collocation.program import Unknowns, control_limits, mix


def plain_controls(problem: ControlProblem) -> Float[Array, " controls"]:
    """The middle of the bounds; where one is infinite, 0 or a unit inside the other."""
    low, high = control_limits(problem)
    if problem.control_bounds is None:
        return low + (high - low) * (1 - low.sum()) / ((high - low).sum() + 1e-300)
    return jnp.where(jnp.isfinite(high - low), (low + high) / 2, jnp.clip(0.0, low + 1, high - 1))


def guessed_controls(problem: ControlProblem, time: Array) -> Float[Array, " controls"]:
    """The user's first guess at some time, or else the plain one."""
    guess = problem.control_guess
    if guess is None:
        return plain_controls(problem)
    return jnp.zeros(problem.controls) + jnp.asarray(guess(time) if callable(guess) else guess)


def feasible_controls(problem: ControlProblem, controls: Array) -> Array:
    """Clip to the bounds. What shares then lack of 1 goes to those between their limits first."""
    low, high = control_limits(problem)
    controls = jnp.clip(controls, low, high)
    if problem.control_bounds is not None:
        return controls
    missing = 1 - controls.sum(-1, keepdims=True)
    room = jnp.where(missing > 0, high - controls, controls - low)
    inner = room * ((low < controls) & (controls < high))
    room = jnp.where(inner.sum(-1, keepdims=True) >= jnp.abs(missing), inner, room)
    return jnp.clip(controls + missing * room / (room.sum(-1, keepdims=True) + 1e-300), low, high)


def knot_places(knots: int) -> np.ndarray:
    """Where in an interval to read the controls that its knots are to take."""
    return np.array([0.5] if knots == 1 else [1e-6, 1 - 1e-6])


def follow(
    problem: ControlProblem, times: Array, controls_at: Callable[[Array], Array], knots: int
) -> Unknowns:
    """The controls on a mesh, and roughly the states that they lead to, by Heun's method.

    The state is held from where the method loses it or it breaks a path constraint: a path that
    blows up is a worse start than one that ignores the dynamics.
    """
    lengths = jnp.diff(times)[:, None]
    controls = jax.vmap(jax.vmap(controls_at))(times[:-1, None] + lengths * knot_places(knots))
    controls = feasible_controls(problem, controls)
    at_points = mix(radau.blend(radau.POINTS[1:], knots), controls).reshape(-1, problem.controls)

    most = jnp.where(problem.initial_state.any(), 1e4 * jnp.abs(problem.initial_state).max(), 1e30)

    def advance(state: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        time, length, controls = row
        slope = rates(problem, time, state, controls)[0]
        bend = rates(problem, time + length, state + length * slope, controls)[0] - slope
        after = state + length * (slope + bend / 2)
        # Where a step is unstable, the correction outgrows what it corrects.
        steady = jnp.abs(bend).max() <= jnp.abs(slope).max() + 1e-2 * jnp.abs(state).max() / length
        breach = path_values(problem, time + length, after, controls)
        worse = breach > jnp.maximum(path_values(problem, time, state, controls), 1e-9)
        state = jnp.where(
            steady
            & (jnp.abs(after) < most * jnp.exp(problem.discount_rate * time)).all()
            & ~worse.any(),
            after,
            state,
        )
        return state, state

    starts, steps = times[:-1, None] + lengths * radau.POINTS[:-1], lengths * np.diff(radau.POINTS)
    rows = (starts.ravel(), steps.ravel(), at_points)
    states = jax.lax.scan(advance, problem.initial_state, rows)[1]
    horizon = times[-1:] if problem.horizon_bounds is not None else jnp.zeros(0)
    return Unknowns(controls, states.reshape(len(lengths), radau.STAGES, -1), horizon)

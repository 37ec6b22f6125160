"""The values that a problem's controls may take, and those that a search starts from."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxalloc._control.problem import ControlProblem, state_size
from jaxalloc._core.host import xp
from jaxalloc._limits.shares import SUM_ROUNDING, missing_share, repair_shares, room_to_repair

# The state and the controls are moved by about this part of their size, since a term may vanish at
# round numbers.
_OFFSET = 0.03


def control_limits(problem: ControlProblem) -> tuple[Array, Array]:
    """The least and the largest value of each control; they are equal if it has no choice."""
    if problem.control_bounds is not None:
        return problem.control_bounds
    low, high = problem.min_share, problem.max_share
    all_on_caps = high.sum() <= 1 + SUM_ROUNDING
    all_on_floors = low.sum() >= 1 - SUM_ROUNDING
    return xp.where(all_on_caps, high, low), xp.where(all_on_floors, low, high)


def plain_controls(problem: ControlProblem) -> Float[Array, " controls"]:
    """The middle of the bounds; where one is infinite, 0 or a unit inside the other."""
    low, high = control_limits(problem)
    if problem.control_bounds is None:
        return repair_shares(low, low, high)
    return xp.where(xp.isfinite(high - low), (low + high) / 2, xp.clip(0.0, low + 1, high - 1))


def feasible_controls(problem: ControlProblem, controls: Array) -> Array:
    """Clip to the bounds. What shares then lack of 1 goes to those between their limits first."""
    low, high = control_limits(problem)
    controls = xp.clip(controls, low, high)
    if problem.control_bounds is not None:
        return controls
    room = room_to_repair(controls, low, high)
    inner_room = room * ((low < controls) & (controls < high))
    suffices = inner_room.sum(-1, keepdims=True) >= xp.abs(missing_share(controls))
    return repair_shares(controls, low, high, xp.where(suffices, inner_room, room))


def generic_point(problem: ControlProblem) -> tuple[Array, Array]:
    """A state near the initial one, and controls near the plain ones, to probe the functions at."""

    def offsets(count: int) -> np.ndarray:
        return _OFFSET * (1 + np.cos(np.arange(count)) / 2)

    initial = problem.initial_state
    state = initial + offsets(len(initial)) * jnp.where(initial > 0, -1, 1) * state_size(problem)
    low, high = problem._limits()
    return state, plain_controls(problem) + offsets(len(low)) * jnp.minimum(high - low, 1.0)

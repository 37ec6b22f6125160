"""Stop a simulation at the jumps that were not declared, and warn where a derivative misses one.

A derivative through the integrator takes the time of a switch as fixed, unless it is a breakpoint.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, Bool, Float

from jaxalloc._control.jumps import jumps_in_time, jumps_on
from jaxalloc._control.problem import ControlProblem
from jaxalloc._core.checks import is_traced
from jaxalloc._core.derivatives import held, warning_if_differentiated
from jaxalloc._core.jaxprs import may_jump
from jaxalloc._creators.policy import checked_controls
from jaxalloc._policies.schedule import LinearSchedule, Schedule
from jaxalloc._simulation.tuning import SIMULATION

# Between two points of a path, the functions are read at these places, clear of the ends.
_PLACES = np.linspace(1e-6, 1 - 1e-6, 17)
_IN_TIME = (
    "The problem's functions jump at times that are not among its breakpoints, and the derivative "
    "takes those times as fixed. List them in `breakpoints`, computed from the same numbers."
)
_ON_PATH = (
    "The problem's functions or the policy jump along this path, as at a threshold in the state, "
    "and the derivative misses how the time of that jump moves. Put a sigmoid in place of the "
    "comparison."
)


def with_found_jumps(problem: ControlProblem) -> ControlProblem:
    """The problem with the times at which its functions jump among its breakpoints."""
    program = _program_of(problem)
    if not may_jump(program.jaxpr, [True, False, False]):
        return problem
    fixed = held(problem)
    is_abstract = is_traced(fixed, held(program.consts), jax.device_put(0.0))
    room = SIMULATION.most_when_traced if is_abstract else SIMULATION.most_jumps
    times, has_jumps = held(_find(fixed, room))
    warning_if_differentiated(program.consts, has_jumps, _IN_TIME)
    if is_abstract:
        times = jnp.where(jnp.isfinite(times), times, 0.0)
    else:
        times = np.asarray(times)[np.isfinite(times)]
    return eqx.tree_at(lambda it: it.breakpoints, problem, jnp.append(problem.breakpoints, times))


def warning_of_time_jumps(problem: ControlProblem, has_jumps: Array) -> ControlProblem:
    """The same problem, whose derivative warns if it has jumps that are not breakpoints."""
    return warning_if_differentiated(problem, has_jumps, _IN_TIME)


def may_jump_in_state(problem: ControlProblem) -> bool:
    """Whether the dynamics or the reward compare or round the state or the controls."""
    return may_jump(_program_of(problem).jaxpr, [False, True, True])


def may_switch(problem: ControlProblem, policy: Any) -> bool:
    """Whether the problem or the policy may jump at a time that depends on the path."""
    if may_jump_in_state(problem):
        return True
    if isinstance(policy, Schedule | LinearSchedule):
        return False
    return may_jump(_policy_program(problem, policy).jaxpr, [True, True])


def warn_of_switches(
    problem: ControlProblem, policy: Any, times: Array, states: Float[Array, "paths times states"]
) -> None:
    """Make any derivative in the problem or the policy warn, if one of these paths has a jump."""
    arrays, rest = eqx.partition((problem, policy), eqx.is_array)
    fixed, fixed_policy = eqx.combine(held(arrays), rest)

    def read(point: Array) -> Array:
        time, state = point[0], point[1:]
        controls = checked_controls(fixed_policy, time, state, fixed)
        return fixed._field(time, jnp.append(state, 0.0), controls)

    def on_path(states: Array) -> Array:
        return crosses_jump(read, jnp.column_stack([held(times), states]))

    has_jump = held(jax.vmap(on_path)(held(states)).any())
    closed_over = (_program_of(problem).consts, _policy_program(problem, policy).consts)
    warning_if_differentiated((arrays, closed_over), has_jump, _ON_PATH)


def crosses_jump(
    read: Callable[[Array], Array], points: Float[Array, "points _"]
) -> Bool[Array, ""]:
    """Whether a function jumps on the straight line from any of these points to the next."""

    def between(first: Array, last: Array) -> Array:
        def along(place: Array) -> Array:
            return read(first + place * (last - first))

        return jumps_on(along, jnp.asarray(_PLACES), most=1).is_jumping.any()

    return jax.vmap(between)(points[:-1], points[1:]).any()


_find = jax.jit(jumps_in_time, static_argnums=1)


def _program_of(problem: ControlProblem) -> ClosedJaxpr:
    """The user's own functions of (time, state, controls). The parameters are among the consts."""

    def functions(*point: Array) -> list[Any]:
        given = (problem.dynamics, problem.reward, problem.diffusion)
        return [one(*point, problem._parameters) for one in given if one is not None]

    zeros = (np.zeros(()), np.zeros(len(problem.initial_state)), np.zeros(problem.controls))
    return jax.make_jaxpr(functions)(*zeros)


def _policy_program(problem: ControlProblem, policy: Any) -> ClosedJaxpr:
    zeros = (np.zeros(()), np.zeros(len(problem.initial_state)))
    return jax.make_jaxpr(lambda time, state: policy(time, state, problem))(*zeros)

"""Bounds on the states that a problem implies without stating them.

A population never turns negative, and a root or a logarithm has no value there. But an iterate does
not obey the dynamics yet, so it may cross zero, and be lost on the other side.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxalloc._control.problem import ControlProblem, rates
from jaxalloc._control.values import generic_point
from jaxalloc.solvers._runtime.compiling import kernel
from jaxalloc.solvers._transcription.control.collocation.state import CollocationState
from jaxalloc.solvers._transcription.control.solution import ControlSolution
from jaxalloc.solvers._transcription.control.task import Task

# The functions are read at so many times.
_TIMES = 7


@kernel
def stays_positive(problem: ControlProblem) -> Bool[Array, " states"]:
    """Which states begin above zero, and either stand still there or have no functions below."""
    state, controls = generic_point(problem)

    def at(time: Array, is_chosen: Array) -> Array:
        motion, _ = rates(problem, time, jnp.where(is_chosen, 0.0, state), controls)
        below = jnp.append(*rates(problem, time, jnp.where(is_chosen, -state, state), controls))
        return (motion == 0).all(where=is_chosen) | jnp.isnan(below).any()

    times = jnp.linspace(0, problem._end(), _TIMES)
    each = jnp.eye(len(state), dtype=bool)
    always = jax.vmap(jax.vmap(at, (None, 0)), (0, None))(times, each).all(0)
    return always & (problem.initial_state > 0)


def with_state_bounds(
    problem: ControlProblem, bounds: tuple[Array, Array] | None
) -> ControlProblem:
    """The problem with other `state_bounds`, which are not checked."""
    return eqx.tree_at(lambda one: one.state_bounds, problem, bounds, is_leaf=lambda x: x is None)


def with_open_bounds(task: Task, state: CollocationState) -> tuple[Task, CollocationState]:
    """A search's end in the shapes that it has under state bounds, which are infinite if new."""
    if task.problem.state_bounds is not None:
        return task, state
    open_side = np.full(len(task.problem.initial_state), np.inf)
    more = 2 * len(open_side)
    task = task._replace(
        problem=with_state_bounds(task.problem, (-open_side, open_side)),  # type: ignore[arg-type]
        is_state_bound=np.append(task.is_state_bound, np.ones(more, bool)),  # type: ignore[arg-type]
        is_path_equality=np.append(task.is_path_equality, np.zeros(more, bool)),  # type: ignore[arg-type]
        kinds=task.kinds._replace(path_inequality=np.zeros(task.counts[0] + more)),  # type: ignore[arg-type]
    )
    duals = np.pad(state.iterate.duals.path, ((0, 0), (0, 0), (0, more)))
    units = np.append(state.units.path, np.ones(more))
    return task, eqx.tree_at(
        lambda it: (it.iterate.duals.path, it.units.path), state, (duals, units)
    )


def without_state_bounds(solution: ControlSolution) -> ControlSolution:
    """The solution without the multipliers and violations of bounds that the user never gave."""
    own = slice(-2 * solution.states.shape[1])
    return eqx.tree_at(
        lambda one: (one.multipliers.path_inequality, one.violations.path_inequality),
        solution,
        replace_fn=lambda columns: columns[..., own],
    )

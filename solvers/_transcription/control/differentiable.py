"""Give a solution its derivatives in the problem, by those of `collocation/sensitivity`."""

import equinox as eqx
import jax.numpy as jnp

from jaxalloc._checks import is_traced
from jaxalloc._derivatives import held, warning_if_differentiated
from jaxalloc.solvers._transcription.control.collocation.kinks import has_kink
from jaxalloc.solvers._transcription.control.collocation.rounds import CollocationState
from jaxalloc.solvers._transcription.control.collocation.sensitivity import (
    VALUE_MODELS,
    curves_change,
)
from jaxalloc.solvers._transcription.control.curves import Polynomials
from jaxalloc.solvers._transcription.control.solution import ControlSolution, schedule_of
from jaxalloc.solvers._transcription.control.task import Task
from jaxalloc.solvers._transcription.envelope import npv_change, with_gradient

_UNDECLARED_JUMPS = (
    "The problem's functions jump at times that are not among its breakpoints, and the derivative "
    "takes those times as fixed. List them in `breakpoints`, computed from the same numbers."
)


def with_derivatives(
    solution: ControlSolution, task: Task, state: CollocationState
) -> ControlSolution:
    """The solution with the task's problem, and with derivatives wherever that has any."""
    problem = task.problem
    if not is_traced(problem):
        return eqx.tree_at(lambda one: one.problem, solution, problem, is_leaf=lambda x: x is None)
    fixed_task = held(task._replace(problem=None))  # type: ignore[arg-type]
    results = (fixed_task, state, solution.multipliers.control_bounds)
    if task.jumps is not None:
        problem = warning_if_differentiated(
            problem, jnp.isfinite(task.jumps).any(), _UNDECLARED_JUMPS
        )
    change = curves_change(problem, fixed_task, state)
    curves = Polynomials(*map(jnp.add, solution._curves, change))
    return with_gradient(
        solution,
        task.problem,
        lambda: npv_change(problem, results, VALUE_MODELS),
        policy=schedule_of(curves),
        states=solution.states + change.states[:, 0],
        horizon=solution.horizon + (0.0 if problem.horizon is None else change.nodes[-1]),
        _curves=curves,
        _has_kink=has_kink(held(task), state),
    )

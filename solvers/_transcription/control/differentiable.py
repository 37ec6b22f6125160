"""Give a solution its derivatives in the problem, by those of `collocation/sensitivity`."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxalloc._control.problem import ControlProblem
from jaxalloc._core.checks import is_traced
from jaxalloc._core.derivatives import held
from jaxalloc._simulation.switches import warning_of_time_jumps
from jaxalloc.solvers._transcription.control.collocation.kinks import has_kink
from jaxalloc.solvers._transcription.control.collocation.sensitivity import (
    VALUE_MODELS,
    curves_change,
)
from jaxalloc.solvers._transcription.control.collocation.state import CollocationState
from jaxalloc.solvers._transcription.control.curves import Polynomials
from jaxalloc.solvers._transcription.control.implied_bounds import with_state_bounds
from jaxalloc.solvers._transcription.control.solution import ControlSolution, schedule_of
from jaxalloc.solvers._transcription.control.task import Task
from jaxalloc.solvers._transcription.envelope import npv_change, with_gradient


class Optimality(NamedTuple):
    """Where a search has ended, without its problem, but with any bounds that it added to that."""

    task: Task
    state: CollocationState
    state_bounds: tuple[Array, Array] | None

    @staticmethod
    def of(task: Task, state: CollocationState) -> "Optimality":
        """From the task as it was solved."""
        return Optimality(task.without_problem(), state, task.problem.state_bounds)


def warning_of_jumps(problem: ControlProblem, task: Task) -> ControlProblem:
    """The same problem, whose derivative warns if it has jumps that are not breakpoints."""
    if task.jumps is None:
        return problem
    return warning_of_time_jumps(problem, task.has_jumps)


def with_derivatives(
    solution: ControlSolution, problem: ControlProblem, found: Optimality
) -> ControlSolution:
    """The solution with the user's problem, and with derivatives wherever that has any."""
    if not is_traced(problem):
        return dataclasses.replace(solution, problem=problem)
    task, state, state_bounds = found
    solved = problem
    if problem.state_bounds is None and state_bounds is not None:
        solved = with_state_bounds(problem, state_bounds)
    solved = warning_of_jumps(solved, task)
    results = (task, state, solution.multipliers.control_bounds)
    change = curves_change(solved, task, state)
    curves = Polynomials(*map(jnp.add, solution._curves, change))
    return with_gradient(
        solution,
        problem,
        lambda: npv_change(solved, results, VALUE_MODELS),
        policy=schedule_of(curves),
        states=solution.states + change.states[:, 0],
        horizon=solution.horizon + (0.0 if problem.horizon is None else change.nodes[-1]),
        _curves=curves,
        _has_kink=has_kink(task._replace(problem=held(solved)), state),
    )

"""Run a search on the host from inside `jit` or `vmap`, so that it is the same search as outside.

A traced result needs its shapes in advance. So the solution's intervals are cut into as many as the
largest mesh has, which changes neither its controls nor its states.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxalloc._control.problem import ControlProblem
from jaxalloc._core.checks import is_traced
from jaxalloc._core.host import on_host, to_host, xp
from jaxalloc._core.status import Status
from jaxalloc._core.trajectory import Violations
from jaxalloc.solvers._transcription.control import radau
from jaxalloc.solvers._transcription.control.curves import Polynomials
from jaxalloc.solvers._transcription.control.sizes import knots_of
from jaxalloc.solvers._transcription.control.solution import (
    ControlOptimum,
    ControlSolution,
    Multipliers,
    schedule_of,
    solution_of,
)
from jaxalloc.solvers._transcription.control.task import Task

_Result = tuple[ControlSolution, Any]


def run_on_host(
    search: Callable[..., _Result], problem: ControlProblem, inputs: tuple, blank: _Result
) -> _Result:
    """`search(problem, *inputs)` with concrete numbers. A batch is searched one by one.

    It returns a solution and whatever its derivatives need, in the shapes of `blank`. That stands
    in for the result of a problem that is not valid.
    """

    def callback(problem: ControlProblem, inputs: tuple) -> _Result:
        # The callback may run in another thread, which does not have this one's settings.
        with jax.enable_x64(True), on_host():
            problem, inputs = to_host((problem, inputs))
            if not problem._is_valid():
                return to_host(blank)
            solution, rest = search(problem, *inputs)
            found = (_on_mesh_of(blank[0], solution), rest)
            return jax.tree.map(lambda leaf, like: xp.asarray(leaf, like.dtype), found, shapes)

    shapes = jax.eval_shape(lambda: blank)
    arguments = (_without_closures(problem), inputs)
    return jax.pure_callback(callback, shapes, *arguments, vmap_method="sequential")


def blank_solution(task: Task, intervals: int, starts: int, losses: int | None) -> ControlSolution:
    """A solution of NaN in the shapes that a search fills, with room for so many losses."""

    def unknown(*shape: int) -> Any:
        return np.full(shape, np.nan)

    problem = task.problem
    controls, states = problem.controls, len(problem.initial_state)
    violations = Violations(*(unknown(count) for count in task.counts))
    multipliers = Multipliers(
        **task.no_constraints(intervals)._asdict(),
        control_bounds=unknown(2, controls),
        horizon_bounds=unknown(2),
        initial_bounds=unknown(2, states),
    )
    optimum = ControlOptimum(
        nodes=np.linspace(0, 1, intervals + 1),  # type: ignore[arg-type]
        controls=unknown(intervals, knots_of(problem), controls),
        path=unknown(intervals, len(radau.POINTS), states),
        costates=unknown(intervals, states),
        switching_values=unknown(intervals, controls),
        optimality_gap=unknown(),
        multipliers=multipliers,
        shortfall=unknown(),
        steps=np.zeros((), int),  # type: ignore[arg-type]
    )
    with on_host(), jax.ensure_compile_time_eval():
        return solution_of(
            optimum,
            is_endless=problem.horizon is None,
            status=Status.invalid_problem,
            npv=unknown(),
            states=unknown(intervals, states),
            violations=violations,
            violation=unknown(),
            optima=xp.full(starts, -np.inf),
            is_stable=np.zeros((), bool),
            losses=None if losses is None else unknown(losses),
        )


def _on_mesh_of(blank: ControlSolution, solution: ControlSolution) -> ControlSolution:
    """The same solution with each interval cut into equal parts, and its last loss repeated."""
    nodes, knots, path = solution._curves
    parts = len(blank.states) // len(knots)
    starts = np.arange(parts) / parts
    finer = xp.append((nodes[:-1, None] + xp.diff(nodes)[:, None] * starts).ravel(), nodes[-1])

    def in_parts(weights_at: Callable[[Any], Any], places: np.ndarray, values: Array) -> Any:
        weights = weights_at((starts[:, None] + places / parts).ravel())
        return (weights @ values).reshape(-1, len(places), values.shape[2])

    def between_nodes(rows: Array) -> Any:
        return xp.stack([np.interp(finer[:-1], nodes[:-1], column) for column in rows.T], axis=1)

    count = knots.shape[1]
    controls = in_parts(lambda at: radau.knot_weights(at, count), np.arange(count), knots)
    # Rounding must not take a control past its bound.
    controls = xp.clip(controls, knots.min((0, 1)), knots.max((0, 1)))
    curves = Polynomials(finer, controls, in_parts(radau.values_at, radau.POINTS, path))
    of_path = {
        field: xp.repeat(getattr(solution.multipliers, field) / parts, parts, axis=0)
        for field in ("path_inequality", "path_equality")
    }
    losses: Any = solution.losses
    if blank.losses is not None:
        losses = losses[np.minimum(np.arange(len(blank.losses)), len(losses) - 1)]
    return dataclasses.replace(
        solution,
        policy=schedule_of(curves),
        states=curves.states[:, 0] + xp.repeat(solution.states - path[:, 0], parts, axis=0),
        costates=between_nodes(solution.costates),
        switching_values=xp.repeat(solution.switching_values, parts, axis=0),
        multipliers=solution.multipliers._replace(**of_path),
        losses=losses,
        _curves=curves,
    )


def _without_closures(problem: ControlProblem) -> ControlProblem:
    """The problem with any traced value that a function closes over as a leaf of that function."""
    time, state, parameters = jnp.zeros(()), problem.initial_state, problem._parameters
    on_the_way = (time, state, jnp.zeros(problem.controls), parameters)
    arguments = (
        dict.fromkeys(("dynamics", "reward", "path_inequality", "path_equality"), on_the_way)
        | dict.fromkeys(("terminal_reward", "terminal_equality"), (state, parameters))
        | dict.fromkeys(("control_guess", "state_guess"), (time,))
        | {
            "terminal_inequality": (state, parameters),
            "boundary_equality": (state, state, parameters),
        }
    )
    for field, example in arguments.items():
        function = getattr(problem, field)
        if callable(function):
            problem = _with_closure_as_leaves(problem, field, example)
    return problem


def _with_closure_as_leaves(problem: ControlProblem, field: str, example: tuple) -> ControlProblem:
    def call(function: Callable[..., Any], *arguments: Any) -> Array:
        return jnp.asarray(function(*arguments), float)

    given = (getattr(problem, field), *example)
    arrays, rest = eqx.partition(given, eqx.is_array)
    traced = jax.make_jaxpr(lambda arrays: call(*eqx.combine(arrays, rest)))(arrays)
    if not is_traced(traced.consts):
        return problem
    program = traced.jaxpr

    def converted(closed_over: list[Array], function: Any, *arguments: Any) -> Array:
        leaves = jax.tree.leaves(eqx.filter((function, *arguments), eqx.is_array))
        return jax.core.eval_jaxpr(program, closed_over, *leaves)[0]

    closed_over = jax.lax.stop_gradient(list(traced.consts))
    function = jax.tree_util.Partial(converted, closed_over, given[0])
    return eqx.tree_at(lambda one: getattr(one, field), problem, function)

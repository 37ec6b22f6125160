"""The default method for a `ControlProblem`.

`task` looks the problem over, `multistart` runs a `search` from each start, and `verdict` checks
where each has ended.
"""

from functools import partial

import numpy as np

from jaxalloc._control.problem import ControlProblem, is_constrained
from jaxalloc._core.host import on_host
from jaxalloc._core.status import Status
from jaxalloc.solvers._algorithm import Progress
from jaxalloc.solvers._transcription.control.collocation import start
from jaxalloc.solvers._transcription.control.collocation.state import VIOLATION, Targets
from jaxalloc.solvers._transcription.control.differentiable import Optimality
from jaxalloc.solvers._transcription.control.differentiable import (
    with_derivatives as with_derivatives,
)
from jaxalloc.solvers._transcription.control.implied_bounds import (
    stays_positive,
    with_open_bounds,
    with_state_bounds,
    without_state_bounds,
)
from jaxalloc.solvers._transcription.control.multistart import Standings, best_of_starts
from jaxalloc.solvers._transcription.control.search import Collocation
from jaxalloc.solvers._transcription.control.sizes import mesh_sizes
from jaxalloc.solvers._transcription.control.solution import ControlSolution, solution_of
from jaxalloc.solvers._transcription.control.staged import blank_solution
from jaxalloc.solvers._transcription.control.task import Task, outline, survey
from jaxalloc.solvers._transcription.control.tuning import STARTS
from jaxalloc.solvers._transcription.refinement import refine
from jaxalloc.solvers._transcription.settings import Settings

DEFAULT_TOLERANCE = 5e-6
# The fewest intervals that give the controls' derivatives.
_LEAST_FOR_DERIVATIVES = 128


def search(
    problem: ControlProblem,
    warm_start: start.WarmStart | None,
    settings: Settings,
    starts: int | None,
    for_derivatives: bool,
    *,
    intervals: int | None = None,
    progress: Progress | None = None,
) -> tuple[ControlSolution, Optimality]:
    """The solution, and what its derivatives need: with `intervals`, in the shapes of `blank`."""

    def targets_of(task: Task) -> Targets:
        sizes = mesh_sizes(task, most=intervals)
        # The NPV's error is the square of the controls', so the mesh that suits it is too coarse
        # for their derivatives.
        is_too_coarse = for_derivatives and sizes[0] < _LEAST_FOR_DERIVATIVES
        return Targets(
            tolerance=settings.tolerance,
            accuracy=VIOLATION if is_constrained(task.problem) else settings.tolerance,
            max_steps=settings.max_steps,
            sizes=sizes[is_too_coarse:],
            for_derivatives=for_derivatives,
        )

    def from_all_starts(task: Task) -> Standings:
        count = starts or STARTS.by_default
        return best_of_starts(
            task, warm_start, count, targets_of(task), settings.integrator, progress
        )

    task = survey(problem, keeps_shapes=intervals is not None)
    standings = from_all_starts(task)
    if bounded := _within_implied_bounds(task, standings):
        again = from_all_starts(bounded)
        if again.best.verdict.has_converged:
            task, standings = bounded, again

    state, verdict = standings.best
    if for_derivatives and intervals not in (None, len(state.pieces)):
        # The optimality conditions that are differentiated must hold on the mesh that is returned.
        targets = targets_of(task)._replace(sizes=(intervals,))  # type: ignore[arg-type]
        finer = partial(start.on_finer_mesh, task, state)
        state, verdict = refine(Collocation(task, finer, targets, settings.integrator), None)
    solution = solution_of(
        verdict.optimum,
        is_endless=problem.horizon is None,
        status=verdict.status,
        npv=verdict.true.npv,
        states=verdict.true.states,
        violations=verdict.true.violations,
        violation=verdict.violation,
        optima=standings.optima,
        is_stable=verdict.is_stable,
    )
    if task.problem.state_bounds is not problem.state_bounds:
        solution = without_state_bounds(solution)
    if intervals is None:
        return solution, Optimality.of(task, state)
    if not for_derivatives:
        state = start.at_zero(task, intervals)
    return solution, Optimality.of(*with_open_bounds(task, state))


def blank(
    problem: ControlProblem, settings: Settings, starts: int | None, intervals: int
) -> tuple[ControlSolution, Optimality]:
    """What `search` returns for so many intervals, without its values."""
    task = outline(problem)
    solution = blank_solution(task, intervals, starts or STARTS.by_default, losses=None)
    with on_host():
        found = Optimality.of(*with_open_bounds(task, start.at_zero(task, intervals)))
    # The problem's own bounds may be traced.
    return solution, found._replace(state_bounds=(np.zeros(len(problem.initial_state)),) * 2)  # type: ignore[arg-type]


def _within_implied_bounds(task: Task, standings: Standings) -> Task | None:
    """The task with the bounds that its problem implies, if the search was lost without them."""
    state, verdict = standings.best
    is_lost = not state.solved or verdict.status == Status.integration_failed
    if not is_lost or task.problem.state_bounds is not None:
        return None
    is_positive = stays_positive(task.problem)
    if not is_positive.any():
        return None
    bounds = (np.where(is_positive, 0.0, -np.inf), np.full(len(is_positive), np.inf))
    bounded = outline(with_state_bounds(task.problem, bounds))  # type: ignore[arg-type]
    return bounded._replace(jumps=task.jumps, has_jumps=task.has_jumps)

"""Solve a `ControlProblem` by direct collocation.

`task` looks the problem over, `multistart` runs a `search` from each start, and `verdict` checks
where each has ended. With concrete numbers all that runs on the host, around a few compiled
kernels. Under `jit` or `vmap` the same code is traced.
"""

import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxalloc._checks import is_staged
from jaxalloc._control import ControlProblem, is_constrained
from jaxalloc._derivatives import held, is_differentiated
from jaxalloc._errors import InputError
from jaxalloc._host import on_host, to_host, xp
from jaxalloc._status import Status
from jaxalloc.solvers._algorithm import Progress
from jaxalloc.solvers._transcription.control.check import Integrator
from jaxalloc.solvers._transcription.control.collocation.rounds import (
    VIOLATION,
    CollocationState,
    Targets,
)
from jaxalloc.solvers._transcription.control.collocation.start import WarmStart
from jaxalloc.solvers._transcription.control.differentiable import with_derivatives
from jaxalloc.solvers._transcription.control.implied_bounds import (
    stays_positive,
    with_state_bounds,
    without_state_bounds,
)
from jaxalloc.solvers._transcription.control.multistart import best_of_starts
from jaxalloc.solvers._transcription.control.solution import ControlSolution, solution_of
from jaxalloc.solvers._transcription.control.task import Task, survey
from jaxalloc.solvers._transcription.settings import Choices, Settings
from jaxalloc.solvers._transcription.warm_start import check_warm_start, nearest_time

_DEFAULT_TOLERANCE = 5e-6
# The guess, and then controls that are low and controls that are high.
_DEFAULT_STARTS = 3
_SEVERAL_OPTIMA = (
    "Different starts led to different local optima. The best was returned, and the solution's "
    "`optima` has the NPVs of all. Transcription(starts=...) tries more."
)


def solve_control(
    problem: ControlProblem, choices: Choices, earlier: Any, progress: Progress | None
) -> ControlSolution:
    """The best controls: piecewise constant for plain shares, and else piecewise linear."""
    if problem.diffusion is not None:
        raise InputError(
            "This problem has a diffusion, and solve finds controls that cannot react to noise. "
            "Train a feedback policy with search(problem, policy, key=key), or solve "
            "problem.replace(diffusion=None)."
        )
    fixed = held(problem._for_jit())
    settings = Settings(choices, _DEFAULT_TOLERANCE)
    if choices.optimiser is not None:
        from jaxalloc.solvers._transcription.control.by_optax import solve_by_optax  # Loads optax.

        return solve_by_optax(problem, settings, choices.integrator, earlier, progress)
    if earlier is not None:
        check_warm_start(earlier, ControlSolution, "states", problem.controls, fixed.initial_state)
    inputs = (fixed, _taken_up(earlier), settings, is_differentiated(problem))
    options = (Integrator(choices.integrator), choices.starts or _DEFAULT_STARTS)
    if is_staged(inputs):
        task, state, solution = _traced_solve(*inputs, *options)
    else:
        with on_host():
            task, state, solution = _solve_on_host(*to_host(inputs), *options, progress)
        if np.isfinite(solution.optima).sum() > 1:
            warnings.warn(_SEVERAL_OPTIMA, stacklevel=6)
        solution = jax.device_put(solution)
    return with_derivatives(solution, problem, task, state)


def _solve_on_host(
    problem: ControlProblem, *arguments: Any
) -> tuple[Task, CollocationState, ControlSolution]:
    """`_solve`, and if the search is lost, again within the bounds that the problem implies.

    Those change the programme's shape, so a trace cannot add them.
    """
    first = _, state, solution = _solve(problem, *arguments)
    is_lost = not state.solved or solution.status == Status.integration_failed
    if not is_lost or problem.state_bounds is not None:
        return first
    is_positive = stays_positive(problem)
    if not is_positive.any():
        return first
    bounds = (xp.where(is_positive, 0.0, -xp.inf), xp.full(len(is_positive), xp.inf))
    task, state, solution = _solve(with_state_bounds(problem, bounds), *arguments)
    if solution.status == Status.converged:
        return task, state, without_state_bounds(solution)
    return first


def _solve(
    problem: ControlProblem,
    warm_start: WarmStart | None,
    settings: Settings,
    for_derivatives: ArrayLike,
    integrator: Integrator,
    starts: int,
    progress: Progress | None = None,
) -> tuple[Task, CollocationState, ControlSolution]:
    task = survey(problem)
    if warm_start is not None:
        starts_and_states = (warm_start.nodes[:-1], warm_start.path[:, 0])
        now = nearest_time(*starts_and_states, problem.initial_state)
        warm_start = warm_start._replace(now=now)
    targets = Targets(
        tolerance=settings.tolerance,
        accuracy=xp.asarray(VIOLATION if is_constrained(problem) else settings.tolerance, float),
        max_steps=settings.max_steps,
        for_derivatives=for_derivatives,
        trial_steps=xp.zeros((), int),
        rival=xp.full((), xp.nan, float),
    )
    standings = best_of_starts(task, warm_start, starts, targets, integrator, progress)
    state, verdict = standings.best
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
    return task, state, solution


_traced_solve = jax.jit(_solve, static_argnames="starts")


def _taken_up(earlier: ControlSolution | None) -> WarmStart | None:
    """What a warm start needs of a solution, as yet from its own time 0."""
    if earlier is None:
        return None
    curves, costates, multipliers = held((earlier._curves, earlier.costates, earlier.multipliers))
    return WarmStart(
        now=np.zeros(()),  # type: ignore[arg-type]
        nodes=curves.nodes,
        controls=curves.controls,
        path=curves.states,
        costates=costates,
        multipliers=multipliers,
    )

"""Solve a `ControlProblem`: by direct collocation, or by shooting with an optax optimiser.

Either search is plain Python around a few compiled kernels. Under `jit` or `vmap` it runs in a
callback, from `staged`, and its derivatives are put on afterwards.
"""

import dataclasses
import warnings
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxalloc._control.problem import ControlProblem, warning_of_lost_gradient
from jaxalloc._core.checks import is_staged
from jaxalloc._core.derivatives import held, is_differentiated
from jaxalloc._core.errors import InputError
from jaxalloc._core.host import on_host, to_host
from jaxalloc.solvers._algorithm import Progress
from jaxalloc.solvers._transcription.control import by_collocation
from jaxalloc.solvers._transcription.control.collocation.start import WarmStart
from jaxalloc.solvers._transcription.control.constants import without_constants
from jaxalloc.solvers._transcription.control.continuation import through_switches
from jaxalloc.solvers._transcription.control.sizes import staged_size
from jaxalloc.solvers._transcription.control.smoothing import smoothed
from jaxalloc.solvers._transcription.control.solution import ControlSolution
from jaxalloc.solvers._transcription.control.staged import run_on_host
from jaxalloc.solvers._transcription.control.switches import switches_of
from jaxalloc.solvers._transcription.control.tuning import CONTINUATION
from jaxalloc.solvers._transcription.settings import Choices, Settings
from jaxalloc.solvers._transcription.warm_start import check_warm_start, nearest_time

_SEVERAL_OPTIMA = (
    "Different starts led to different local optima. The best was returned, and the solution's "
    "`optima` has the NPVs of all. Transcription(starts=...) tries more."
)
# For so many small arrays, this is ten times as fast as `jax.device_put`.
_on_device = jax.jit(lambda solution: solution)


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
    problem = warning_of_lost_gradient(problem)
    fixed = held(problem._for_jit())
    if earlier is not None:
        check_warm_start(earlier, ControlSolution, "states", problem.controls, fixed.initial_state)
    method: Any = by_collocation
    if choices.optimiser is not None:
        from jaxalloc.solvers._transcription.control import by_optax  # Loads optax.

        method = by_optax
    settings = Settings(choices, method.DEFAULT_TOLERANCE)
    inputs = (_taken_up(earlier), is_differentiated(problem))

    def search(problem: ControlProblem, given: Any, for_derivatives: Any, **more: Any) -> Any:
        def from_start(posed: ControlProblem, last: ControlSolution | None) -> Any:
            warm_start = _resumed(given, posed) if last is None else _taken_up(last)
            starts = choices.starts if last is None else 1
            solution, found = method.search(
                posed, warm_start, settings, starts, bool(for_derivatives), **more
            )
            if last is not None:
                solution = dataclasses.replace(solution, optima=last.optima)
            return solution, found

        accepted = choices.tolerance or max(settings.tolerance, CONTINUATION.smoothed_tolerance)
        varying, worth = without_constants(problem)
        solution, *rest = through_switches(varying, from_start, settings, accepted)
        return _raised_by(worth, solution), tuple(rest)

    if is_staged(fixed, inputs):
        intervals = staged_size(fixed)
        solution, found = method.blank(fixed, settings, choices.starts, intervals)
        blank = (solution, (found, switches_of(fixed).unrounded))
        solution, rest = run_on_host(partial(search, intervals=intervals), fixed, inputs, blank)
    else:
        with on_host():
            solution, rest = search(*to_host((fixed, *inputs)), progress=progress)
        if np.isfinite(solution.optima).sum() > 1:
            warnings.warn(_SEVERAL_OPTIMA, stacklevel=5)
        solution = _on_device(solution)
    found, roundings = rest
    solution = method.with_derivatives(solution, smoothed(problem, roundings), found)
    if not roundings:
        return solution
    return eqx.tree_at(lambda one: one.problem, solution, problem)


def _resumed(earlier: WarmStart | None, problem: ControlProblem) -> WarmStart | None:
    """A warm start from the time when its state was nearest to the problem's."""
    if earlier is None or problem.initial_bounds is not None:
        return earlier
    now = nearest_time(earlier.nodes[:-1], earlier.path[:, 0], problem.initial_state)
    return earlier._replace(now=now)


def _raised_by(worth: float, solution: ControlSolution) -> ControlSolution:
    """The solution of a problem whose rewards are higher by a constant of this worth."""
    if not worth:
        return solution
    losses = None if solution.losses is None else solution.losses - worth
    return dataclasses.replace(
        solution, npv=solution.npv + worth, optima=solution.optima + worth, losses=losses
    )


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

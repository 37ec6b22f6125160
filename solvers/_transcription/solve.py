"""Solve a problem by direct transcription, with the method for its kind."""

from typing import Any

from jaxtyping import Array

from jaxalloc._core.interface import AbstractProblem
from jaxalloc._creators.problem import Problem
from jaxalloc.solvers._algorithm import Progress
from jaxalloc.solvers._transcription.settings import Choices


def transcribe(
    problem: AbstractProblem,
    choices: Choices,
    warm_start: Any,
    progress: Progress | None,
    period: Array | None = None,
) -> Any:
    """The best controls on a mesh, accurate also for the `period` of a plan."""
    # Each method is imported on use, for a quick start.
    if isinstance(problem, Problem):
        from jaxalloc.solvers._transcription.creators.solve import solve_creators

        return solve_creators(problem, choices, warm_start, progress, period)
    from jaxalloc.solvers._transcription.control.solve import solve_control

    return solve_control(problem, choices, warm_start, progress)  # type: ignore[arg-type]

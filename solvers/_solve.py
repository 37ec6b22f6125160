"""Find the optimal allocation."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, overload

from jaxalloc._problem import Problem
from jaxalloc._solution import Solution
from jaxalloc._status import raise_unless_converged
from jaxalloc.solvers._index.solve import solve_exactly
from jaxalloc.solvers._method import check_tolerance, choose_method

if TYPE_CHECKING:
    from jaxalloc._control import ControlProblem
    from jaxalloc.solvers._transcription.solution import ControlSolution, TranscriptionSolution


@overload
def solve(
    problem: Problem, method: Literal["transcription"], **options: Any
) -> "TranscriptionSolution": ...
@overload
def solve(problem: Problem, method: str = "auto", **options: Any) -> Solution: ...
@overload
def solve(problem: "ControlProblem", method: str = "auto", **options: Any) -> "ControlSolution": ...
def solve(  # type: ignore[misc]
    problem: "Problem | ControlProblem",
    method: str = "auto",
    *,
    tolerance: float | None = None,
    warm_start: "Solution | ControlSolution | None" = None,
    progress: Callable[[float, str], None] | None = None,
    throw: bool = True,
) -> "Solution | ControlSolution":
    """The allocation with the highest NPV. Works under `jit`, `vmap`, `grad` and `jacfwd`.

    Args:
        problem: what to solve. A `ControlProblem` always takes transcription.
        method: "index" (exact), "transcription" (numeric), or "auto": index where it is exact.
        tolerance: the shortfall that transcription aims for. By default it is 5e-6 for up to 10
            creators, and rises in proportion to 5e-4 at 1,000.
        warm_start: an earlier transcription's solution to start from. Its schedule is taken up
            from the time when its state was nearest to this problem's.
        progress: called by transcription with the fraction done and a few words.
        throw: raise unless the status is `converged`. Turn it off in a batch.
    """
    check_tolerance(tolerance)
    solution: Solution | ControlSolution
    if choose_method(problem, method).method == "index" and isinstance(problem, Problem):
        solution = solve_exactly(problem)
    else:
        # Imported here: an exact solve need not wait for diffrax and optax to load.
        from jaxalloc.solvers._transcription.solve import transcribe

        solution = transcribe(
            problem, tolerance=tolerance, warm_start=warm_start, progress=progress
        )
    return raise_unless_converged(solution, solution.status) if throw else solution

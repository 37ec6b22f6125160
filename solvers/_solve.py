"""Find the optimal allocation."""

from typing import TYPE_CHECKING, Any, Literal, TypedDict, Unpack, overload

from jaxalloc._core.interface import AbstractProblem
from jaxalloc._core.status import raise_unless_converged
from jaxalloc._creators.problem import Problem
from jaxalloc._creators.solution import Solution
from jaxalloc.solvers._algorithm import AbstractAlgorithm, Progress
from jaxalloc.solvers._method import choose

if TYPE_CHECKING:
    from jaxalloc._control.problem import ControlProblem
    from jaxalloc.solvers._index.algorithm import GittinsIndex
    from jaxalloc.solvers._index.solve import IndexSolution
    from jaxalloc.solvers._transcription.algorithm import Transcription
    from jaxalloc.solvers._transcription.control.solution import ControlSolution
    from jaxalloc.solvers._transcription.creators.solution import TranscriptionSolution


class _Options(TypedDict, total=False):
    tolerance: float | None
    warm_start: Any
    progress: Progress | None
    throw: bool


@overload
def solve(
    problem: Problem,
    method: "Literal['transcription', 'optax'] | Transcription",
    **options: Unpack[_Options],
) -> "TranscriptionSolution": ...
@overload
def solve(
    problem: Problem, method: "Literal['index'] | GittinsIndex", **options: Unpack[_Options]
) -> "IndexSolution": ...
@overload
def solve(
    problem: Problem, method: str | AbstractAlgorithm = "auto", **options: Unpack[_Options]
) -> Solution: ...
@overload
def solve(
    problem: "ControlProblem", method: str | AbstractAlgorithm = "auto", **options: Unpack[_Options]
) -> "ControlSolution": ...
def solve(  # type: ignore[misc]
    problem: AbstractProblem,
    method: str | AbstractAlgorithm = "auto",
    *,
    tolerance: float | None = None,
    warm_start: "Solution | ControlSolution | None" = None,
    progress: Progress | None = None,
    throw: bool = True,
) -> "Solution | ControlSolution":
    """The allocation with the highest NPV. Works under `jit`, `vmap`, `grad` and `jacfwd`.

    Args:
        problem: what to solve. A `ControlProblem` always takes transcription.
        method: an algorithm, such as `GittinsIndex()` or `Transcription(...)`; or "index",
            "transcription", "optax", which is transcription trained with Adam through diffrax, or
            "auto": index where it is exact, and else transcription.
        tolerance: that of `Transcription`, where the method is given by name.
        warm_start: an earlier transcription's solution to start from. Its schedule is taken up
            from the time when its state was nearest to this problem's.
        progress: called by transcription with the fraction done and a few words.
        throw: raise unless the status is `converged`. Turn it off in a batch.
    """
    algorithm = choose(problem, method, tolerance).algorithm
    solution = algorithm.solve(problem, warm_start=warm_start, progress=progress)
    return raise_unless_converged(solution, solution.status) if throw else solution

"""Find the optimal allocation."""

from collections.abc import Callable

from jaxalloc._errors import InputError
from jaxalloc._problem import Problem
from jaxalloc._solution import Solution
from jaxalloc._status import raise_unless_converged
from jaxalloc.solvers._index.solve import solve_exactly
from jaxalloc.solvers._method import choose_method


def solve(
    problem: Problem,
    method: str = "auto",
    *,
    tolerance: float | None = None,
    warm_start: Solution | None = None,
    progress: Callable[[float, str], None] | None = None,
    throw: bool = True,
) -> Solution:
    """The allocation with the highest NPV. Works under `jit`, `vmap`, `grad` and `jacfwd`.

    Args:
        problem: what to solve.
        method: "index" (exact), "transcription" (numeric), or "auto": index where it is exact.
        tolerance: the shortfall that transcription aims for.
        warm_start: an earlier solution for transcription to start from.
        progress: called by transcription with the fraction done and a few words.
        throw: raise unless the status is `converged`. Turn it off in a batch.
    """
    if tolerance is not None and not 0 < tolerance < 1:
        raise InputError(f"tolerance is {tolerance}; it must lie between 0 and 1, such as 1e-6.")
    solution: Solution
    if choose_method(problem, method).method == "index":
        solution = solve_exactly(problem)
    else:
        # Imported here: an exact solve need not wait for diffrax and optax to load.
        from jaxalloc.solvers._transcription.solve import transcribe

        solution = transcribe(
            problem, tolerance=tolerance, warm_start=warm_start, progress=progress
        )
    return raise_unless_converged(solution, solution.status) if throw else solution

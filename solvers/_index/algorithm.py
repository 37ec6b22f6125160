"""The exact solver as an object."""

from typing import Any

from jaxtyping import Array, Float

from jaxalloc._core.errors import InputError
from jaxalloc._core.interface import AbstractProblem
from jaxalloc._creators.plan import Plan
from jaxalloc._creators.problem import Problem
from jaxalloc.solvers._algorithm import AbstractAlgorithm, Progress
from jaxalloc.solvers._index.solve import IndexSolution, moment_exactly, solve_exactly


class GittinsIndex(AbstractAlgorithm):
    """The exact optimum of the base model: serve the creator with the highest index.

    Gittins, "Bandit processes and dynamic allocation indices", J. R. Stat. Soc. B 41 (1979).
    """

    def solve(
        self, problem: Problem, *, warm_start: Any = None, progress: Progress | None = None
    ) -> IndexSolution:
        require_base_model(problem)
        return solve_exactly(problem)

    def plan(
        self,
        problem: Problem,
        period: Float[Array, ""],
        *,
        warm_start: Any = None,
        progress: Progress | None = None,
    ) -> Plan:
        require_base_model(problem)
        end = moment_exactly(problem, period)
        return Plan(
            problem=problem,
            period=period,
            traffic=end.exposure,
            followers_after=end.followers,
            status=end.status,
            method=IndexSolution.method,
        )

    def _plan_jointly(self, problem: Problem, period: Array, progress: Progress | None) -> Plan:
        from jaxalloc.solvers._index.sharded import plan_in_parts

        return plan_in_parts(problem, period)


def obstacle(problem: AbstractProblem) -> str | None:
    """Why the index policy does not solve a problem, if it does not."""
    extensions = " and ".join(problem._extensions())
    return f"the index policy is not exact with {extensions}" if extensions else None


def require_base_model(problem: AbstractProblem) -> None:
    """Refuse any other problem."""
    if reason := obstacle(problem):
        raise InputError(f"The index method is refused: {reason}. Use auto or transcription.")

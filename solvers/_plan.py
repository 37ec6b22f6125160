"""Say who gets the traffic of the coming period."""

from jaxtyping import Array, ArrayLike

from jaxalloc._core.status import raise_unless_converged
from jaxalloc._creators.plan import Plan, checked_period
from jaxalloc._creators.problem import Problem
from jaxalloc._creators.solution import Solution
from jaxalloc.solvers._algorithm import AbstractAlgorithm, Progress
from jaxalloc.solvers._method import choose


def plan(
    problem: Problem,
    period: ArrayLike,
    method: str | AbstractAlgorithm = "auto",
    *,
    tolerance: float | None = None,
    warm_start: Solution | None = None,
    progress: Progress | None = None,
    throw: bool = True,
) -> Plan:
    """The first `period` of the optimal allocation. The other arguments are those of `solve`."""
    length = checked_period(problem, period)
    algorithm = choose(problem, method, tolerance).algorithm
    result = algorithm.plan(problem, length, warm_start=warm_start, progress=progress)
    return raise_unless_converged(result, result.status) if throw else result


def plan_jointly(
    problem: Problem, period: Array, algorithm: AbstractAlgorithm, progress: Progress | None
) -> Plan:
    """`plan` in every process of a `jax.distributed` run, for a period that has been checked."""
    return algorithm._plan_jointly(problem, period, progress)

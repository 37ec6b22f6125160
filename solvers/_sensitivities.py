"""What one more unit of each parameter is worth."""

from dataclasses import dataclass

import jax
import numpy as np

from jaxalloc._problem import Problem, anonymous
from jaxalloc._solution import Solution
from jaxalloc.solvers._solve import solve

_PARAMETERS = ("traffic", "fee", "conversion", "word_of_mouth", "discount_rate", "churn")


@dataclass(frozen=True)
class Sensitivity:
    """The change in the optimal NPV when a parameter rises, for all creators and at all times."""

    parameter: str
    per_unit: float
    per_percent: float


def sensitivities(solution: Solution, tolerance: float | None = None) -> list[Sensitivity]:
    """The gradient of the optimal NPV, one figure a parameter."""
    problem = anonymous(solution.problem)

    def npv(problem: Problem) -> jax.Array:
        found = solve(problem, solution.method, tolerance=tolerance, throw=False)
        return found.npv

    slope = jax.jit(jax.grad(npv)) if solution.method == "index" else jax.grad(npv)
    gradient, rows = slope(problem), []
    for parameter in _PARAMETERS:
        if getattr(problem, parameter) is None:
            continue
        value, slopes = (np.asarray(getattr(tree, parameter)) for tree in (problem, gradient))
        if value.ndim == 2:
            value, slopes = value[:, 1], slopes[:, 1]
        rows.append(
            Sensitivity(parameter, float(slopes.sum()), float((slopes * value).sum()) / 100)
        )
    return rows

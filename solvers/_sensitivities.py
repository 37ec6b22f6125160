"""What one more unit of each parameter is worth."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxalloc._problem import anonymous
from jaxalloc._solution import Solution
from jaxalloc.solvers._compiling import compiled
from jaxalloc.solvers._solve import solve

_PARAMETERS = ("traffic", "fee", "conversion", "word_of_mouth", "discount_rate", "churn")


@dataclass(frozen=True)
class Sensitivity:
    """The change in the optimal NPV when a parameter rises, for all creators and at all times."""

    parameter: str
    per_unit: float
    per_percent: float


def sensitivities(solution: Solution) -> list[Sensitivity]:
    """The gradient of the optimal NPV, one figure a parameter."""
    if solution.index is not None:
        problem = anonymous(solution.problem)
        gradient = jax.jit(jax.grad(lambda problem: solve(problem, throw=False).npv))(problem)
    else:
        from jaxalloc.solvers._transcription.creators.npv_derivatives import lagrangian

        found: Any = getattr(solution, "members", None) or solution
        problem = anonymous(found.problem)
        results = (found.policy, found.switching_values, found.price)
        gradient = compiled(jax.grad(lagrangian))(problem, *results)
    rows = []
    for parameter in _PARAMETERS:
        if getattr(problem, parameter) is None:
            continue
        value, slopes = (np.asarray(getattr(tree, parameter)) for tree in (problem, gradient))
        if value.ndim == 2:  # A traffic profile, whose first column holds times.
            value, slopes = value[:, 1], slopes[:, 1]
        rows.append(
            Sensitivity(
                parameter=parameter,
                per_unit=float(slopes.sum()),
                per_percent=float((slopes * value).sum()) / 100,
            )
        )
    return rows

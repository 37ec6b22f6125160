"""What one more unit of each parameter is worth."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxalloc._creators.growth import bass_gain
from jaxalloc._creators.problem import Problem, anonymous, creators, unchecked
from jaxalloc._creators.solution import Solution
from jaxalloc.solvers._runtime.compiling import compiled
from jaxalloc.solvers._solve import solve

_PARAMETERS = ("traffic", "fee", "conversion", "word_of_mouth", "discount_rate", "churn")
# Gauss points in the logarithm of δt, between times that leave out about 1e-6 of the weight.
_NODES = 128
_DISCOUNTED_TIMES = (1e-6, 20.0)
# Beyond this many creators, finding the schedule at each node costs more than compiling saves.
_MOST_FOR_QUADRATURE = 10_000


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


def gains_per_percent(solution: Solution) -> dict[str, float]:
    """What 1 % more of each parameter adds to the optimal NPV, to about three digits.

    By the envelope theorem the schedule may be held fixed. For an exact solution, differentiating
    a quadrature along it compiles far faster than differentiating the solver.
    """
    problem = anonymous(solution.problem)
    is_plain = problem.count is None and problem.growth is None
    if solution.index is None or not is_plain or problem.size > _MOST_FOR_QUADRATURE:
        return {one.parameter: one.per_percent for one in sensitivities(solution)}
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    low, high = np.log(_DISCOUNTED_TIMES)
    discounted = np.exp(low + (high - low) * (nodes + 1) / 2)
    weights = weights * (high - low) / 2 * discounted * np.exp(-discounted)
    times = discounted / float(problem.discount_rate)
    exposure = np.stack([np.asarray(solution.exposure_at(time)) for time in times])
    slopes = _elasticities(problem, weights, exposure)
    return {parameter: float(slope) / 100 for parameter, slope in slopes.items()}


@compiled
def _elasticities(problem: Problem, weights: np.ndarray, exposure: np.ndarray) -> dict[str, Array]:
    """The NPV's derivatives in a factor on each parameter, from ∫ e^(−u) R du over u = δt.

    R is all that the exposure so far earns, with the fees of today's followers.
    """

    def npv(factors: dict[str, Array]) -> Array:
        values = {key: getattr(problem, key) * factor for key, factor in factors.items()}
        scaled = unchecked(problem, **values)
        views = factors["traffic"] * exposure
        followers = problem.followers + bass_gain(problem.followers, views, creators(scaled))
        kappa = scaled.fee / scaled.discount_rate
        return (views + kappa * followers) @ problem.capability @ weights

    return jax.grad(npv)(dict.fromkeys(("traffic", "fee", "conversion", "word_of_mouth"), 1.0))

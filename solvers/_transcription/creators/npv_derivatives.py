"""The first and second derivatives of the optimal NPV of a `Problem`, from a solution at hand.

The first is the Lagrangian's. The second adds what the shares gain by their `share_response`.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxalloc._core.derivatives import held
from jaxalloc._creators.flow import HALVES
from jaxalloc._creators.problem import Problem
from jaxalloc._limits.pricing import best_shares, dual_value
from jaxalloc._policies.schedule import Schedule
from jaxalloc.solvers._transcription.creators.model import CreatorModel
from jaxalloc.solvers._transcription.creators.share_response import share_response
from jaxalloc.solvers._transcription.envelope import (
    ValueModels,
    limits_term,
    moving_nodes,
)


@jax.jit
def lagrangian(problem: Problem, schedule: Schedule, values: Array, price: Array) -> Array:
    """The Lagrangian at a solution with these switching values. Its gradient is the optimum's."""
    model = CreatorModel(problem)
    nodes = moving_nodes(model, schedule.times)
    earned, afterwards = model.integrated(nodes, schedule.shares, HALVES)
    if model.limits.is_joint:
        return earned.sum() + afterwards + _joint_limits_term(model, schedule, values)
    return earned.sum() + afterwards + limits_term(model, schedule, values, price)


def _joint_limits_term(model: CreatorModel, schedule: Schedule, values: Array) -> Array:
    """A term with the Lagrangian's derivatives in all limits, at each interval's prices."""
    fixed, values = held((model, values))
    prices, _ = jax.lax.map(lambda row: best_shares(row, fixed.limits), values)
    worth = jax.vmap(dual_value, (0, None, 0))(values, model.limits, prices)
    return fixed.volumes(jnp.append(schedule.times, fixed.end)) @ worth


@jax.jit
def quadratic_value(problem: Problem, schedule: Schedule, *_: Array) -> Float[Array, ""]:
    """The objective plus ½ gᵀH⁻¹g. Its second derivatives in the problem are the optimum's."""
    response = share_response(CreatorModel(problem), schedule)
    return response.value + response.gain


VALUE_MODELS = ValueModels(first_order=lagrangian, second_order=quadratic_value)

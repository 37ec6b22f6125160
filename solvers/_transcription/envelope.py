"""Derivatives of a numeric optimum.

By the envelope theorem, the optimal NPV moves with a parameter as the Lagrangian does while the
shares and their multipliers are held. Nothing is differentiated through the search.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxalloc._checks import is_traced
from jaxalloc._derivatives import no_derivative, tangent
from jaxalloc._policies.schedule import Schedule
from jaxalloc.solvers._transcription.model import Model

_Tree = TypeVar("_Tree")

_TOUCHING = 1e-4  # a share this near to a limit is held by it
REFUSAL = (
    "Of a transcription's results only `npv` has a derivative. Wrap this one in "
    "`jax.lax.stop_gradient`, or differentiate `simulate` of the solution's policy."
)


def moving_nodes(model: Model, starts: Array) -> Float[Array, " nodes"]:
    """A schedule's mesh, with the derivatives of the breaks and the end that nodes stand on."""
    marks = jnp.append(model.breaks, model.end)
    nodes = jnp.append(starts, jax.lax.stop_gradient(model.end))
    return nodes + (nodes[:, None] == marks) @ tangent(marks)


def limits_term(model: Model, schedule: Schedule, values: Array, price: Array) -> Float[Array, ""]:
    """The Lagrangian's terms for the floors and caps that bind, given the switching values."""
    fixed = jax.lax.stop_gradient(model)
    volumes = fixed.volumes(jnp.append(schedule.times, fixed.end))
    excess = values - price[:, None]
    on_floor = jnp.minimum(excess, 0) * (schedule.shares <= fixed.floor + _TOUCHING)
    on_cap = jnp.maximum(excess, 0) * (schedule.shares >= fixed.cap - _TOUCHING)
    return volumes @ on_floor @ model.floor + volumes @ on_cap @ model.cap


def with_gradient(solution: _Tree, problem: Any, lagrangian: Callable[[], Array]) -> _Tree:
    """A solution whose NPV has the derivatives of `lagrangian`, and which refuses any other."""
    if not is_traced(problem):
        return dataclasses.replace(solution, problem=problem)  # type: ignore[type-var]
    found: Any = solution
    npv = found.npv + tangent(lagrangian())
    refused = no_derivative(dataclasses.replace(found, problem=None), problem, REFUSAL)
    return dataclasses.replace(refused, problem=problem, npv=npv)

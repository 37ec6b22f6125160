"""Derivatives of a numeric optimum.

By the envelope theorem, the optimal NPV moves with a parameter as the Lagrangian does while the
shares and their multipliers are held. Nothing is differentiated through the search.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxalloc._core.checks import is_traced
from jaxalloc._core.derivatives import last_derivative, no_derivative, tangent, warning_of_nan
from jaxalloc._policies.schedule import Schedule
from jaxalloc.solvers._transcription.model import MeshModel

_TOUCHING = 1e-4  # a share this near to a limit is held by it
_REFUSAL = (
    "Of a transcription's results only `npv` has a derivative, and a plan under diminishing "
    "returns. Read the others from "
    "`jax.lax.stop_gradient(solution)`, or differentiate `simulate` of that one's policy."
)
NO_MAXIMUM = (
    "This derivative could not be found. The solution may be no strict maximum, as when two "
    "choices tie. Tighten the tolerance, or take differences of the gradient."
)
_NO_THIRD = "A transcription's npv has a first and a second derivative, but none higher."


class ValueModels(NamedTuple):
    """Two functions `(problem, *results)` that stand in for the optimal NPV near a solution.

    They are kept apart so that a gradient alone never pays for the second derivatives.

    Attributes:
        first_order: has the optimal NPV's gradient in the problem.
        second_order: has its second derivatives.
    """

    first_order: Callable[..., Array]
    second_order: Callable[..., Array]


def moving_nodes(model: MeshModel, starts: Array) -> Float[Array, " nodes"]:
    """A schedule's mesh, with the derivatives of the breaks and the end that nodes stand on."""
    marks = jnp.append(model.breaks, model.end)
    nodes = jnp.append(starts, jax.lax.stop_gradient(model.end))
    return nodes + (nodes[:, None] == marks) @ tangent(marks)


def limits_term(
    model: MeshModel, schedule: Schedule, values: Array, price: Array
) -> Float[Array, ""]:
    """The Lagrangian's terms for the floors and caps that bind, given the switching values."""
    fixed = jax.lax.stop_gradient(model)
    volumes = fixed.volumes(jnp.append(schedule.times, fixed.end))
    excess = values - price[:, None]
    on_floor = jnp.minimum(excess, 0) * (schedule.shares <= fixed.floor + _TOUCHING)
    on_cap = jnp.maximum(excess, 0) * (schedule.shares >= fixed.cap - _TOUCHING)
    return volumes @ on_floor @ model.floor + volumes @ on_cap @ model.cap


class NumericResult(eqx.Module):
    """A result whose fields, other than `npv`, warn when forward mode differentiates them."""

    _refusal: ClassVar[str] = _REFUSAL

    def __getattribute__(self, name: str) -> Any:
        value = super().__getattribute__(name)
        if name in type(self).__dataclass_fields__ and name not in ("npv", "problem", "members"):
            return warning_of_nan(value, type(self)._refusal)
        return value


def refused(result: Array, problem: Any) -> Array:
    """Make a result that was computed from held values refuse its derivative in the problem."""
    return warning_of_nan(no_derivative(result, problem, _REFUSAL), _REFUSAL)


def with_gradient(solution: Any, problem: Any, lagrangian: Callable[[], Array], **kept: Any) -> Any:
    """A solution whose NPV has the derivatives of `lagrangian`, and which refuses any other.

    The problem and the fields in `kept` are put in as they are.
    """
    if not is_traced(problem):
        return dataclasses.replace(solution, problem=problem, **kept)
    kept |= {"problem": problem, "npv": solution.npv + tangent(lagrangian())}
    rest = no_derivative(dataclasses.replace(solution, problem=()), problem, solution._refusal)
    # Unlike the constructor, this reads no other field.
    return eqx.tree_at(lambda one: [vars(one)[name] for name in kept], rest, kept.values())


@eqx.filter_custom_jvp
def npv_change(problem: Any, results: tuple, models: ValueModels) -> Float[Array, ""]:
    """Zero, with the optimal NPV's first and second derivatives in the problem."""
    return jnp.zeros(())


@npv_change.def_jvp
def _npv_change_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    problem, results, models = primals
    change = tangents[0]
    is_varied = jax.tree.map(lambda _, leaf_change: leaf_change is not None, problem, change)
    varied, rest = eqx.partition(problem, is_varied)
    gradient = _gradient(varied, rest, results, models)
    slopes = map(jnp.vdot, jax.tree.leaves(gradient), jax.tree.leaves(change))
    return npv_change(*primals), sum(slopes, jnp.zeros(()))


@eqx.filter_custom_jvp
def _gradient(varied: Any, rest: Any, results: tuple, models: ValueModels) -> Any:
    """The optimal NPV's gradient in the varied part of a problem."""
    return jax.grad(lambda varied: models.first_order(eqx.combine(varied, rest), *results))(varied)


@_gradient.def_jvp
def _gradient_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    varied, rest, results, models = primals

    def gradient(varied: Any, rest: Any) -> Any:
        def value(varied: Any) -> Array:
            return models.second_order(eqx.combine(varied, rest), *results)

        return jax.grad(value)(varied)

    _, change = eqx.filter_jvp(gradient, (varied, rest), tangents[:2])
    # Equinox gives `None` for a change that is zero throughout.
    change = jax.tree.map(lambda leaf, one: 0 * leaf if one is None else one, varied, change)
    return _gradient(*primals), last_derivative(change, (varied, rest), _NO_THIRD)

"""Derivatives of a numeric optimum.

By the envelope theorem, the optimal NPV moves with a parameter as the Lagrangian does while the
shares and their multipliers are held. Nothing is differentiated through the search.
"""

from typing import Any, TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxalloc._numerics import tangent
from jaxalloc._policies.schedule import Schedule
from jaxalloc.solvers._transcription.model import Model

_Tree = TypeVar("_Tree")

_TOUCHING = 1e-4  # a share this near to a limit is held by it
_REFUSAL = (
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


def without_derivative(results: _Tree, problem: Any) -> _Tree:
    """Results whose derivative in the problem is refused, where it would else be a silent 0.

    Reverse mode raises if it needs one. Forward mode cannot tell what is needed, and gives NaN.
    """
    inputs = [leaf.sum() for leaf in jax.tree.leaves(problem) if _is_float(leaf)]
    trap = _trap(jnp.stack(inputs).sum())
    return jax.tree.map(lambda leaf: leaf + trap if _is_float(leaf) else leaf, results)


def _is_float(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jnp.floating)


@jax.custom_jvp
def _trap(value: Array) -> Array:
    return jnp.zeros_like(value)


@_trap.defjvp
def _trap_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _trap(*primals), eqxi.nondifferentiable_backward(tangents[0] * jnp.nan, msg=_REFUSAL)

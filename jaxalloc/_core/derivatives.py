"""Derivatives of what is found by iteration: right, or refused."""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxalloc._core.checks import is_traced

_Tree = TypeVar("_Tree")
_Check = Callable[[Any, Array], Array]


def held(tree: _Tree) -> _Tree:
    """The same values without derivative."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def tangent(value: Array) -> Array:
    """Zero, with the derivatives of `value`."""
    return value - jax.lax.stop_gradient(value)


def at_least(value: Array, least: ArrayLike) -> Array:
    """The maximum of the two, with the derivative of `value` even where it is the smaller."""
    return jax.lax.stop_gradient(jnp.maximum(value, least)) + tangent(value)


def implicit_root(residual: Callable[[Array], Array], root: Array) -> Array:
    """A root at hand of an elementwise function, with its implicit derivatives of every order.

    Where the residual is flat, the root stands still.
    """

    def divide(linear: Callable[[Array], Array], change: Array) -> Array:
        slope = linear(jnp.ones_like(root))
        is_steep = (slope != 0) & jnp.isfinite(slope)
        return change * jnp.where(is_steep, 1 / jnp.where(is_steep, slope, 1.0), 0.0)

    # JAX hashes the function, which a module that holds arrays does not allow.
    return jax.lax.custom_root(
        lambda at: residual(at), jax.lax.stop_gradient(root), lambda _, at: at, divide
    )


def last_derivative(change: _Tree, inputs: Any, message: str) -> _Tree:
    """A derivative that raises `NotImplementedError` if it is differentiated in the inputs."""

    def refuse(*_: Any) -> Any:
        raise NotImplementedError(message)

    one = jax.custom_jvp(lambda value: jnp.ones_like(value))
    one.defjvp(refuse)
    factor = one(_total(inputs))
    return jax.tree.map(lambda leaf: leaf * factor, change)


def first_order_only(value: _Tree, message: str) -> _Tree:
    """Values whose second derivative would be wrong, and is refused instead."""
    same = jax.custom_jvp(lambda leaf: leaf)
    same.defjvp(lambda given, change: (same(*given), last_derivative(change[0], given, message)))
    return jax.tree.map(same, value)


def no_derivative(results: _Tree, inputs: Any, message: str) -> _Tree:
    """Results whose derivative in the inputs is refused, where it would else be a silent zero.

    Reverse mode raises if it needs one. Forward mode gives NaN, since it runs ahead of their use
    and cannot see that they go into `stop_gradient` or `has_aux`. `warning_of_nan` says why.
    """
    if not is_traced(inputs):
        return results
    zero = jax.custom_jvp(lambda value: jnp.zeros_like(value))
    zero.defjvps(lambda change, *_: eqxi.nondifferentiable_backward(change * jnp.nan, msg=message))
    trap = zero(_total(inputs))
    return jax.tree.map(lambda leaf: leaf + trap if eqx.is_inexact_array(leaf) else leaf, results)


def warning_of_nan(results: _Tree, message: str) -> _Tree:
    """The same results, with a `RuntimeWarning` when forward mode finds their derivative NaN."""
    return _checking(results, _nan_check(f"Forward mode gives NaN here. {message}"), _unchecked)


def warning_of_nan_gradient(inputs: _Tree, message: str) -> _Tree:
    """The same inputs, with a `RuntimeWarning` when reverse mode finds their gradient NaN."""
    return _checking(inputs, _unchecked, _nan_check(message))


def _checking(tree: _Tree, forward: _Check, backward: _Check) -> _Tree:
    if not is_traced(tree):
        return tree
    same = jax.custom_jvp(lambda leaf: leaf)
    # A linear solve is the one way to give a linear map and its transpose different checks.
    same.defjvps(
        lambda change, *_: jax.lax.custom_linear_solve(lambda x: x, change, forward, backward)
    )

    def checked(leaf: Any) -> Any:
        return same(leaf) if eqx.is_inexact_array(leaf) and is_traced(leaf) else leaf

    return jax.tree.map(checked, tree)


def _nan_check(message: str) -> _Check:
    def warn(change: Array) -> Array:
        if np.isnan(change).any():
            warnings.warn(message, RuntimeWarning, stacklevel=1)
        return change

    def check(_: Any, change: Array) -> Array:
        shape = jax.ShapeDtypeStruct(change.shape, change.dtype)
        return jax.pure_callback(warn, shape, change, vmap_method="expand_dims")

    return check


def _unchecked(_: Any, change: Array) -> Array:
    return change


def warning_if_differentiated(tree: _Tree, condition: Array, message: str) -> _Tree:
    """The same values, with a `RuntimeWarning` if they are differentiated and a condition holds."""

    def warn(holds: Array) -> None:
        if np.any(holds):
            warnings.warn(message, RuntimeWarning, stacklevel=1)

    @eqx.filter_custom_jvp
    def same(tree: _Tree, condition: Array) -> _Tree:
        return tree

    @same.def_jvp
    def same_jvp(primals: tuple, tangents: tuple) -> tuple:
        tree, condition = primals
        if is_traced(condition):
            jax.debug.callback(warn, condition)
        else:
            warn(condition)
        return tree, tangents[0]

    return same(tree, condition)


def warning_if(value: Array, condition: Array, message: str) -> Array:
    """The same value, with a `RuntimeWarning` if it is used while a condition holds."""

    def warn(holds: Array) -> Array:
        if np.any(holds):
            warnings.warn(message, RuntimeWarning, stacklevel=1)
        return np.ones(holds.shape)  # type: ignore[return-value]

    one = jax.ShapeDtypeStruct((), float)
    return value * jax.pure_callback(warn, one, condition, vmap_method="expand_dims")


def is_differentiated(tree: Any) -> ArrayLike:
    """Whether a derivative in the tree is being taken, even from outside an enclosing `jit`."""
    if not is_traced(tree):
        return False
    probe = jax.custom_jvp(lambda value: jnp.zeros(()))
    probe.defjvp(lambda *_: (jnp.ones(()), jnp.zeros(())))
    return held(probe(_total(tree))) > 0


def _total(tree: Any) -> Array:
    """One number that depends on every float."""
    return sum(
        (leaf.sum() for leaf in jax.tree.leaves(tree) if eqx.is_inexact_array(leaf)), jnp.zeros(())
    )

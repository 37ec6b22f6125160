"""Linear algebra on small matrices stacked along the last axis, where LAPACK is far slower."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxalloc.solvers._calibration.step import AnyArray

_GROUP = 2500  # a power of two takes twice as long, as its rows compete for cache lines


def in_groups(function: Callable[..., AnyArray], like: AnyArray, *arguments: Any) -> np.ndarray:
    """A function that treats creators apart, run on as many as stay in the processor's cache."""
    size = like.shape[-1]
    if size <= _GROUP:
        return np.asarray(function(*arguments))
    given, result = jax.device_get(arguments), np.empty(like.shape)

    def part(group: slice, leaf: np.ndarray) -> np.ndarray:
        return leaf[..., group] if leaf.shape[-1] == size else leaf

    # The last group overlaps, so that one size is compiled.
    for first in (*range(0, size - _GROUP, _GROUP), size - _GROUP):
        group = slice(first, first + _GROUP)
        result[..., group] = function(*jax.tree.map(functools.partial(part, group), given))
    return result


def apply(matrix: AnyArray, vector: AnyArray) -> Array:
    return functools.reduce(
        jnp.add, (jnp.multiply(matrix[:, k], vector[k]) for k in range(len(vector)))
    )


def product(left: AnyArray, right: AnyArray) -> Array:
    return apply(left[:, :, None], right)


def transpose(matrix: Array) -> Array:
    return matrix.swapaxes(0, 1)


def invert(matrix: Array) -> Array:
    """Of positive definite matrices, by Gauss–Jordan elimination."""
    size = len(matrix)

    def eliminate(pivot: Array, matrix: Array) -> Array:
        is_pivot = (jnp.arange(size) == pivot).reshape((size,) + (1,) * (matrix.ndim - 2))
        row = jnp.where(is_pivot, 1, matrix[pivot]) / matrix[pivot, pivot]
        rest = jnp.where(is_pivot[None], 0, matrix) - matrix[:, pivot, None] * row[None]
        return jnp.where(is_pivot[:, None], row[None], rest)

    return jax.lax.fori_loop(0, size, eliminate, matrix)

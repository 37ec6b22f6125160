"""Linear algebra on small matrices stacked along the last axis, where LAPACK is far slower."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxalloc.solvers._calibration.step import AnyArray


def apply(matrix: AnyArray, vector: AnyArray) -> Array:
    return functools.reduce(
        jnp.add, (jnp.multiply(matrix[:, k], vector[k]) for k in range(len(vector)))
    )


def product(left: AnyArray, right: AnyArray) -> Array:
    return apply(left[:, :, None], right)


def transpose(matrix: Array) -> Array:
    return matrix.swapaxes(0, 1)


def invert(matrix: Array) -> Array:
    """Of positive definite matrices, by Gauss–Jordan sweeps."""
    size = len(matrix)

    def sweep(pivot: Array, matrix: Array) -> Array:
        is_pivot = (jnp.arange(size) == pivot).reshape((size,) + (1,) * (matrix.ndim - 2))
        row = jnp.where(is_pivot, 1, matrix[pivot]) / matrix[pivot, pivot]
        rest = jnp.where(is_pivot[None], 0, matrix) - matrix[:, pivot, None] * row[None]
        return jnp.where(is_pivot[:, None], row[None], rest)

    return jax.lax.fori_loop(0, size, sweep, matrix)

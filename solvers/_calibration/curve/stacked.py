"""Linear algebra on small matrices, one for each creator along the last axis.

Written out as sums, these products fuse into one loop, where LAPACK is far slower.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxalloc._core.numerics import NEGLIGIBLE
from jaxalloc.solvers._calibration.step import AnyArray

# As many creators as stay in the processor's cache. A power of two takes twice as long, since its
# rows compete for cache lines.
_GROUP = 2500
# Added to a diagonal, relative to its size, so that a singular matrix can be inverted.
JITTER = 1e-14


def in_groups(function: Callable[..., AnyArray], like: AnyArray, *arguments: Any) -> np.ndarray:
    """Run a function that treats creators apart on one group at a time.

    Its result has the shape of `like`, whose last axis is the creators.
    """
    size = like.shape[-1]
    if size <= _GROUP:
        return np.asarray(function(*arguments))
    arguments = jax.device_get(arguments)
    result = np.empty(like.shape)

    def part(group: slice, leaf: np.ndarray) -> np.ndarray:
        return leaf[..., group] if leaf.shape[-1] == size else leaf

    # The last group overlaps, so that one size is compiled.
    for first in (*range(0, size - _GROUP, _GROUP), size - _GROUP):
        group = slice(first, first + _GROUP)
        result[..., group] = function(*jax.tree.map(functools.partial(part, group), arguments))
    return result


def apply(matrix: AnyArray, vector: AnyArray) -> Array:
    """Each matrix times its vector."""
    terms = (jnp.multiply(matrix[:, column], vector[column]) for column in range(len(vector)))
    return functools.reduce(jnp.add, terms)


def product(left: AnyArray, right: AnyArray) -> Array:
    """Each matrix on the left times its matrix on the right."""
    return apply(left[:, :, None], right)


def transpose(matrix: Array) -> Array:
    """Each matrix's transpose."""
    return matrix.swapaxes(0, 1)


def covariance_from(precision: np.ndarray) -> np.ndarray:
    """Invert positive semi-definite matrices, stacked along the first axes, in NumPy.

    A direction without information gets a huge variance.
    """
    scale = np.sqrt(np.abs(np.einsum("...ii->...i", precision))).clip(NEGLIGIBLE)
    outer = scale[..., :, None] * scale[..., None, :]
    return np.linalg.inv(precision / outer + JITTER * np.eye(precision.shape[-1])) / outer

"""Small numerical tools that keep derivatives finite and results free of units."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxalloc._core.host import xp

_Tree = TypeVar("_Tree")

# Added to a denominator that may be zero. It is near the smallest float, so no other sum sees it.
TINY = 1e-300
# The same where the quotient is multiplied or squared afterwards, and must not overflow.
NEGLIGIBLE = 1e-100

# A float that is not negative has 63 bits, and each step of `bisect` settles one.
_FLOAT_BITS = 63
# At this argument the tanh-sinh points are within 1e-12 of the ends.
_TANH_SINH_RANGE = 2.9
# Below this argument the series of `mean_decay` is exact to rounding.
_SERIES_RANGE = 1e-3


def safe_sqrt(value: Array) -> Array:
    """The square root; zero, with zero slope, where `value` is not positive."""
    positive = value > 0
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, value, 1.0)), 0.0)


def positive_or_one(value: Array) -> Array:
    """A denominator that is safe to divide by: the value where it is positive, and else 1."""
    return xp.where(value > 0, value, 1.0)


def tree_where(condition: ArrayLike, this: _Tree, other: Any) -> _Tree:
    """`jnp.where` for whole pytrees."""
    return jax.tree.map(partial(jnp.where, condition), this, other)


def bisect(
    holds: Callable[[Array], Bool[Array, "..."]],
    low: Float[Array, "..."],
    high: Float[Array, "..."],
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """The last float at which `holds` is true and the next one, elementwise, without derivative.

    Bounds must not be negative. This halves their bit patterns, so it takes 63 steps at any
    scale, and pins a jump as exactly as a root; a root finder with a tolerance does neither.
    """

    def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        below, above = bounds
        middle = below + (above - below) // 2
        true = holds(middle.view(jnp.float64))
        return jnp.where(true, middle, below), jnp.where(true, above, middle)

    low, high = jnp.broadcast_arrays(*jax.lax.stop_gradient((low, high)))
    bit_patterns = (low.view(jnp.int64), high.view(jnp.int64))
    below, above = jax.lax.fori_loop(0, _FLOAT_BITS, halve, bit_patterns)
    return below.view(jnp.float64), above.view(jnp.float64)


def invert_small(matrices: Float[Array, "size size *batch"]) -> Float[Array, "size size *batch"]:
    """Invert many small matrices, stacked along the last axes, by Gauss–Jordan elimination.

    At this size LAPACK's calls cost more than its work. There is no pivoting, so the matrices must
    be positive definite or have a dominant diagonal.
    """
    size = len(matrices)
    places = jnp.arange(size).reshape((size,) + (1,) * (matrices.ndim - 2))

    def eliminate(pivot: Array, table: Array) -> Array:
        # The pivot's column is no longer needed, so the inverse's column is stored in its place.
        is_pivot = places == pivot
        pivot_row = jnp.where(is_pivot, 1.0, table[pivot]) / table[pivot, pivot]
        other_rows = jnp.where(is_pivot, 0.0, table) - table[:, pivot, None] * pivot_row
        return jnp.where(is_pivot[:, None], pivot_row, other_rows)

    return jax.lax.fori_loop(0, size, eliminate, matrices)


def gauss(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss–Legendre points and weights on [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(nodes)
    return (points + 1) / 2, weights / 2


def tanh_sinh(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights on [0, 1] for an integrand that is steep or singular at either end."""
    steps = np.linspace(-_TANH_SINH_RANGE, _TANH_SINH_RANGE, nodes)
    points = 1 / (1 + np.exp(-np.pi * np.sinh(steps)))
    weights = np.cosh(steps) / np.cosh(np.pi / 2 * np.sinh(steps)) ** 2
    return points, weights / weights.sum()


def mean_decay(span: Array) -> Array:
    """(1 − e^−x)/x, accurate in value and slope through x = 0."""
    is_small = xp.abs(span) < _SERIES_RANGE
    near = xp.where(is_small, span, 0.0)
    far = xp.where(is_small, 1.0, span)
    taylor_series = 1 - near / 2 * (1 - near / 3 * (1 - near / 4 * (1 - near / 5)))
    return xp.where(is_small, taylor_series, -xp.expm1(-far) / far)


def discounted_length(rate: Array, length: Array) -> Array:
    """∫ e^(−rate·t) dt from 0 to `length`, for a rate that may be zero."""
    return length * mean_decay(rate * length)


def running_sum(values: Float[Array, " count"]) -> Float[Array, " count"]:
    """`cumsum`, in the rows of a square. Along a sharded axis, XLA's own takes quadratic time."""
    width = math.isqrt(len(values)) + 1
    rows = jnp.pad(values, (0, -len(values) % width)).reshape(-1, width)
    totals = rows.sum(axis=1)
    before = jnp.cumsum(totals) - totals
    return (before[:, None] + rows.cumsum(axis=1)).ravel()[: len(values)]

"""Small numerical tools that keep derivatives finite and results free of units."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float


def safe_sqrt(value: Array) -> Array:
    """The square root; zero, with zero slope, where `value` is not positive."""
    positive = value > 0
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, value, 1.0)), 0.0)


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
    below, above = jax.lax.fori_loop(0, 63, halve, (low.view(jnp.int64), high.view(jnp.int64)))
    return below.view(jnp.float64), above.view(jnp.float64)


def gauss(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss–Legendre points and weights on [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(nodes)
    return (points + 1) / 2, weights / 2


def tanh_sinh(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights on [0, 1] for an integrand that is steep or singular at either end."""
    steps = np.linspace(-2.9, 2.9, nodes)
    points = 1 / (1 + np.exp(-np.pi * np.sinh(steps)))
    weights = np.cosh(steps) / np.cosh(np.pi / 2 * np.sinh(steps)) ** 2
    return points, weights / weights.sum()


def mean_decay(span: Array) -> Array:
    """(1 − e^−x)/x, accurate in value and slope through x = 0."""
    small = jnp.abs(span) < 1e-3
    near, far = jnp.where(small, span, 0.0), jnp.where(small, 1.0, span)
    series = 1 - near / 2 * (1 - near / 3 * (1 - near / 4 * (1 - near / 5)))
    return jnp.where(small, series, -jnp.expm1(-far) / far)


def discounted_length(rate: Array, length: Array) -> Array:
    """∫ e^(−rate·t) dt from 0 to `length`, for a rate that may be zero."""
    return length * mean_decay(rate * length)

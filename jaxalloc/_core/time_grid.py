"""Grids in time that are dense at the start, where discounting is light and switches crowd."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxalloc._core.host import xp

Nodes = Float[Array, " intervals+1"]

# By default the last interval of an exponential grid is e⁸, about 3,000, times the first. Over an
# endless horizon that still resolves the first days.
_DEFAULT_STRETCH = 8.0


def power_grid(end: ArrayLike, intervals: int, power: ArrayLike) -> Nodes:
    """Times from 0 to `end`: an even grid on [0, 1], raised to a power."""
    return xp.multiply(end, xp.linspace(0, 1, intervals + 1) ** power)


def exponential_grid(
    end: ArrayLike, intervals: int, stretch: ArrayLike = _DEFAULT_STRETCH
) -> Nodes:
    """Times from 0 to `end` whose intervals grow by a constant factor, by e^stretch in all."""
    return end * jnp.expm1(stretch * jnp.linspace(0, 1, intervals + 1)) / jnp.expm1(stretch)


def geometric_grid(first: ArrayLike, end: ArrayLike, intervals: int) -> Nodes:
    """Time 0, and then times that grow by a constant factor from `first` to `end`."""
    return jnp.append(0.0, jnp.geomspace(first, end, intervals))


def with_times(nodes: Nodes, times: Float[Array, " times"]) -> Float[Array, " more"]:
    """The grid with some times added. One past the end becomes an empty last interval."""
    if not len(times):
        return nodes
    return jnp.sort(jnp.concatenate([nodes, jnp.minimum(times, nodes[-1])]))


def subdivided(nodes: Nodes, fractions: np.ndarray) -> Float[Array, " finer"]:
    """The grid with every interval cut at some fractions of its length, which begin with 0."""
    cuts = nodes[:-1, None] + jnp.diff(nodes)[:, None] * fractions
    return jnp.append(cuts.ravel(), nodes[-1])

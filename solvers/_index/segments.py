"""The optimal NPV and the entry times, as sums over the stretches between entry levels.

NPV − stock = (A/δ)(floor + ∫ (1 − e^(−δT(c))) dc), where A·T(c) is all creators' exposure at
level c. T is smooth between one entry level and the next: a *segment*.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxalloc._core.numerics import tanh_sinh
from jaxalloc._creators.levels import Levels
from jaxalloc._creators.water_filling import lowest_margin

# T may have a square root or a logarithm at a segment's ends, which does not slow this rule.
POINTS, WEIGHTS = tanh_sinh(48)
# T has logarithms that end at the floor. Extra breaks, a factor e² apart, keep them gentle.
# The last is at e⁻⁴², where the rest of the integral is below rounding.
_RUNGS = np.exp(-2.0 * np.arange(1, 22))
# A batch of this many takes a few megabytes.
_EVALUATIONS_AT_ONCE = 2**19


class Sums(eqx.Module):
    """The integral above, and the total traffic spent before each slot enters."""

    integral: Float[Array, ""]
    spent_before: Float[Array, " slots"]


def breaks(levels: Levels) -> Float[Array, " breaks"]:
    """The tops of the segments, unsorted: every slot's entry level, and then the extra breaks."""
    admitted = jnp.where(levels.entry > 0, levels.entry, lowest_margin(levels))
    return jnp.concatenate([admitted, jax.lax.stop_gradient(levels.entry.max()) * _RUNGS])


def direct_sums(levels: Levels, discount: Float[Array, ""]) -> Sums:
    """Sum every slot at every point: simple, differentiable to any order, and quadratic."""
    margins = breaks(levels)
    order = jnp.argsort(-margins, stable=True)
    rank = jnp.argsort(order)[: len(levels.entry)]
    tops = margins[order]
    bottoms = jnp.append(tops[1:], 0.0)

    def segment(number: Int[Array, ""], top: Array, bottom: Array) -> Array:
        def spent(margin: Array) -> Array:
            served = (rank <= number) & (levels.entry > 0)
            return jnp.where(served, levels.curves.exposure(margin), 0.0).sum()

        totals = jax.vmap(spent)(bottom + (top - bottom) * POINTS)
        return (top - bottom) * (WEIGHTS @ -jnp.expm1(-discount * totals))

    parts = _map(segment, (jnp.arange(len(tops)), tops, bottoms), len(POINTS) * len(rank))
    return Sums(integral=parts.sum(), spent_before=direct_spent_before(levels))


def direct_spent_before(levels: Levels) -> Float[Array, " slots"]:
    """The total traffic spent before each slot enters; launches at one level go in input order."""
    slots = jnp.arange(len(levels.entry))

    def spent(slot: Int[Array, ""], margin: Array) -> Array:
        ahead = (levels.entry > margin) | (slots < slot)
        return jnp.where(ahead, levels.exposure(margin), 0.0).sum()

    return _map(spent, (slots, breaks(levels)[: len(slots)]), len(slots))


def _map(function: Callable[..., Array], rows: tuple[Array, ...], cost: int) -> Array:
    """Apply a function to each row, in batches small enough to keep memory linear."""
    count = len(rows[0])
    batch = max(1, _EVALUATIONS_AT_ONCE // cost)
    batched = jax.vmap(function)
    if count <= batch:
        return batched(*rows)
    padded = [jnp.pad(row, (0, -count % batch), mode="edge").reshape(-1, batch) for row in rows]
    return jax.lax.map(jax.checkpoint(lambda part: batched(*part)), padded).ravel()[:count]

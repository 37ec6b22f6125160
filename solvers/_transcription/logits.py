"""Shares as functions of free logits, which an optax optimiser may move as it likes.

Each share is its floor plus a sigmoid's part of its range, and one shift a row makes them sum to 1.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxalloc._core.derivatives import implicit_root
from jaxalloc._core.host import xp
from jaxalloc._core.numerics import TINY
from jaxalloc._limits.shares import SUM_ROUNDING, Shares

# Beyond this the sigmoid is 0 or 1 to rounding, which brackets the shift.
_SATURATED_LOGIT = 40
# Bisection alone would need no more to reach rounding.
_MOST_STEPS = 64


def logits_of(shares: Shares, floor: Array, cap: Array, largest: ArrayLike) -> Shares:
    """Logits that give nearly these shares, none of them further out than `largest`."""
    odds = xp.maximum(shares - floor, TINY) / xp.maximum(cap - shares, TINY)
    return xp.clip(xp.log(odds), xp.negative(largest), largest)


def shares_of(logits: Shares, floor: Array, cap: Array) -> Shares:
    """The shares, with their derivatives."""

    def shifted(shift: Array) -> Shares:
        return floor + (cap - floor) * jax.nn.sigmoid(logits - shift[..., None])

    shift = _shift(*jax.lax.stop_gradient((logits, cap - floor, 1 - floor.sum())))
    return shifted(implicit_root(lambda shift: shifted(shift).sum(-1) - 1, shift))


def _shift(logits: Shares, ranges: Array, spare: Array) -> Array:
    """The shift at which the ranges' parts sum to `spare`, by Newton's method within a bracket."""

    def improve(so_far: tuple) -> tuple:
        shift, low, high, _, steps = so_far
        parts = jax.nn.sigmoid(logits - shift[..., None])
        excess = parts @ ranges - spare
        low, high = jnp.where(excess > 0, shift, low), jnp.where(excess > 0, high, shift)
        newton = shift + excess / ((parts * (1 - parts)) @ ranges)
        better = jnp.where((low < newton) & (newton < high), newton, (low + high) / 2)
        is_off = jnp.abs(excess) > SUM_ROUNDING / 10
        return jnp.where(is_off, better, shift), low, high, is_off.any(), steps + 1

    low, high = logits.min(-1) - _SATURATED_LOGIT, logits.max(-1) + _SATURATED_LOGIT
    first = (jnp.clip(0.0, low, high), low, high, jnp.array(True), jnp.array(0))
    shift, *_ = jax.lax.while_loop(lambda now: now[3] & (now[4] < _MOST_STEPS), improve, first)
    return shift

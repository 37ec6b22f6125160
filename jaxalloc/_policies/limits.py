"""Turn wishes into shares that obey the floors and caps."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxalloc._numerics import NEGLIGIBLE, bisect, positive_or_one
from jaxalloc._problem import Problem, each, has_limits, share_limits
from jaxalloc._shares import marginal_price

# `in_proportion` gives a weight of zero a share of about 1e-100. Any share above this is meant.
LEAST_SHARE = 1e-50


def in_proportion(
    problem: Problem, weights: Float[Array, " creators"]
) -> Float[Array, " creators"]:
    """Shares in proportion to `weights` as far as the limits allow; even where all are zero."""
    weights = weights / positive_or_one(weights.sum()) + NEGLIGIBLE * each(problem, "count")
    if not has_limits(problem):
        return weights / weights.sum()
    return _scaled(weights, *share_limits(problem))


def to_the_best(problem: Problem, scores: Float[Array, " creators"]) -> Float[Array, " creators"]:
    """Fill the highest scores to their caps, in order; equal scores share evenly."""
    count = each(problem, "count")
    if not has_limits(problem):
        return in_proportion(problem, count * (scores == scores.max()))
    floor, cap = share_limits(problem)
    price = marginal_price(scores, floor, cap)
    # Only those at the price are left a range.
    least = jnp.where(scores > price, cap, floor)
    most = jnp.where(scores >= price, cap, floor)
    return _scaled(count, least, most)


def _scaled(weights: Array, floor: Array, cap: Array) -> Array:
    """The multiple of positive `weights` that sums to 1 once clipped."""
    held_weights, held_floor, held_cap = jax.lax.stop_gradient((weights, floor, cap))

    def falls_short(factor: Array) -> Array:
        return jnp.clip(factor * held_weights, held_floor, held_cap).sum() < 1

    factor, _ = bisect(falls_short, jnp.zeros(()), 1 / held_weights.min())
    shares = jnp.clip(factor * weights, floor, cap)
    free_weights = jnp.where((shares > floor) & (shares < cap), weights, 0.0)
    # Handing out the rounding error is what gives the factor its derivative.
    shares = shares + (1 - shares.sum()) * (free_weights / positive_or_one(free_weights.sum()))
    return jnp.clip(shares, floor, cap)

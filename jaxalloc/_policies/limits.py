"""Turn wishes into shares that obey the limits."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxalloc._core.derivatives import held, no_derivative
from jaxalloc._core.numerics import NEGLIGIBLE, bisect, positive_or_one
from jaxalloc._creators.problem import (
    Problem,
    all_limits,
    each,
    has_joint_limits,
    has_limits,
    share_limits,
)
from jaxalloc._limits.pricing import best_shares, nearest_shares
from jaxalloc._limits.shares import marginal_price

# `in_proportion` gives a weight of zero a share of about 1e-100. Any share above this is meant.
LEAST_SHARE = 1e-50
_NO_DERIVATIVE = (
    "Under max_moved or the categories' limits, a policy's shares have no derivative. "
    "Differentiate the npv of `solve`, or `simulate` of a Schedule."
)


def in_proportion(
    problem: Problem, weights: Float[Array, " creators"]
) -> Float[Array, " creators"]:
    """Shares in proportion to `weights` as far as the limits allow; even where all are zero."""
    weights = weights / positive_or_one(weights.sum()) + NEGLIGIBLE * each(problem, "count")
    if not has_limits(problem):
        return weights / weights.sum()
    shares = _scaled(weights, *share_limits(problem))
    if not has_joint_limits(problem):
        return shares
    limits = all_limits(problem)
    return no_derivative(nearest_shares(*held((shares, limits))), (shares, limits), _NO_DERIVATIVE)


def to_the_best(problem: Problem, scores: Float[Array, " creators"]) -> Float[Array, " creators"]:
    """Fill the highest scores to their caps, in order; equal scores share evenly."""
    count = each(problem, "count")
    if not has_limits(problem):
        return in_proportion(problem, count * (scores == scores.max()))
    if has_joint_limits(problem):
        limits = all_limits(problem)
        _, shares = best_shares(*held((scores, limits)))
        return no_derivative(shares, limits, _NO_DERIVATIVE)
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

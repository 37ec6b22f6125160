"""Turn wishes into shares that obey the floors and caps."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxalloc._numerics import bisect
from jaxalloc._problem import Problem, each, has_limits, share_limits


def in_proportion(
    problem: Problem, weights: Float[Array, " creators"]
) -> Float[Array, " creators"]:
    """Shares in proportion to `weights` as far as the limits allow; even where all are zero."""
    total = weights.sum()
    weights = weights / jnp.where(total > 0, total, 1.0) + 1e-100 * each(problem, "count")
    if not has_limits(problem):
        return weights / weights.sum()
    return _scaled(weights, *share_limits(problem))


def to_the_best(problem: Problem, scores: Float[Array, " creators"]) -> Float[Array, " creators"]:
    """Fill the highest scores to their caps, in order; equal scores share evenly."""
    count = each(problem, "count")
    if not has_limits(problem):
        return in_proportion(problem, count * (scores == scores.max()))
    floor, cap = share_limits(problem)
    lead = jax.lax.stop_gradient(scores - scores.min())
    last, _ = bisect(
        lambda bar: jax.lax.stop_gradient(jnp.where(lead >= bar, cap, floor)).sum() >= 1,
        jnp.zeros(()),
        jnp.array(jnp.inf),
    )
    # Comparisons flush a subnormal bar to zero.
    last = jnp.where(last > 0, last, 0.0)
    return _scaled(count, jnp.where(lead > last, cap, floor), jnp.where(lead >= last, cap, floor))


def _scaled(weights: Array, floor: Array, cap: Array) -> Array:
    """The multiple of positive `weights` that sums to 1 once clipped."""
    fixed, lower, upper = jax.lax.stop_gradient((weights, floor, cap))
    factor, _ = bisect(
        lambda factor: jnp.clip(factor * fixed, lower, upper).sum() < 1,
        jnp.zeros(()),
        1 / fixed.min(),
    )
    shares = jnp.clip(factor * weights, floor, cap)
    free = jnp.where((shares > floor) & (shares < cap), weights, 0.0)
    # Handing out the rounding error is what gives the factor its derivative.
    shares = shares + (1 - shares.sum()) * (free / jnp.where(free.sum() > 0, free.sum(), 1.0))
    return jnp.clip(shares, floor, cap)

"""How a creator's growth responds to more or less traffic than is usual for it.

A ranker shows a creator to its best viewers first. At k times its usual traffic, with the lift λ
and diminishing returns c, a creator wins h(k) times its usual followers:

    h(k) = max(0, 1 + λ (k^(1−c) − 1)/(1 − c))        h′(k) = λ k^(−c)

c = 0 is a straight line, and c = 1 the logarithm. λ = 1 and c = 0 are the paper's model, h(k) = k.
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxalloc._core.derivatives import at_least
from jaxalloc._core.numerics import mean_decay

# The slope is infinite at k = 0, so a smaller ratio counts as this one.
LEAST_RATIO = 1e-12
# With more, a creator at half of its usual traffic would win nothing even at a lift of 0.3.
MOST_DIMINISHING_RETURNS = 5.0


def unclipped_response(ratio: Array, lift: ArrayLike, diminishing_returns: ArrayLike) -> Array:
    """h(k) before it is kept from falling below zero. It is concave, and smooth through c = 1."""
    log_ratio = jnp.log(at_least(ratio, LEAST_RATIO))
    return 1 + lift * log_ratio * mean_decay(log_ratio * (diminishing_returns - 1))


def response_slope(ratio: Array, lift: ArrayLike, diminishing_returns: ArrayLike) -> Array:
    """The derivative of `unclipped_response` in k."""
    return jnp.divide(lift, jnp.maximum(ratio, LEAST_RATIO) ** diminishing_returns)

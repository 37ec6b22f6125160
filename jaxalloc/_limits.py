"""The floor and cap on each creator's share, from limits of either kind."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

LIMITS = ("min_share", "max_share", "min_ratio", "max_ratio")
# The value that an absent field stands for.
NEUTRAL = {
    "count": 1.0,
    "churn": 0.0,
    "min_share": 0.0,
    "max_share": 1.0,
    "min_ratio": 0.0,
    "max_ratio": np.inf,
    "horizon": np.inf,
    "lift": 1.0,
    "diminishing_returns": 0.0,
}
# A creator with no usual traffic is capped as if it had this much of the average creator's.
NEWCOMER = 0.01


def member_limits(fields: Mapping[str, Any], size: int) -> tuple[Any, Any]:
    """One member's least and largest share, in NumPy unless a field is a JAX array."""
    present = {key: value for key, value in fields.items() if value is not None}
    xp: Any = jnp if any(isinstance(value, jax.Array) for value in present.values()) else np
    count, floor, cap, min_ratio, max_ratio = (
        xp.broadcast_to(present.get(key, NEUTRAL[key]), (size,)) for key in ("count", *LIMITS)
    )
    if "min_ratio" not in present and "max_ratio" not in present:
        return floor, cap
    usual = present["usual_traffic"] / (count * present["usual_traffic"]).sum()
    basis = xp.where(usual > 0, usual, NEWCOMER / count.sum())
    # Infinity is kept out of the product, whose derivative it would turn to NaN.
    most = xp.where(max_ratio < np.inf, xp.where(max_ratio < np.inf, max_ratio, 0) * basis, 1.0)
    least = min_ratio * usual
    return xp.where(least >= floor, least, floor), xp.where(most <= cap, most, cap)

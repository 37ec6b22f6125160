"""`GrowthCurves.exposure` and its derivatives, written for the inner loop of the fast sum.

XLA's CPU back end calls a scalar logarithm there, and differentiates into many passes over
memory. These forms are about three times as fast. `fields` are the leaves of `GrowthCurves`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

# The mantissa is taken between √½ and √2, where the series up to this power is exact to rounding.
_ROOT_HALF_BITS = int(np.sqrt(0.5).view(np.int64))
_HIGHEST_POWER = 19
_MANTISSA_BITS = 52
# At a creator's peak the discriminant is zero, and its root is divided by.
_LEAST_DISCRIMINANT = 1e-18


@jax.custom_jvp
def _log(value: Array) -> Array:
    """The logarithm of a positive normal float, to rounding, from its exponent and a series.

    With t = (mantissa − 1)/(mantissa + 1), log(mantissa) = 2 (t + t³/3 + t⁵/5 + ...).
    """
    bits = value.view(jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS
    mantissa = (bits - (exponent << _MANTISSA_BITS)).view(jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    series = jnp.zeros_like(value)
    for power in range(_HIGHEST_POWER, 0, -2):
        series = series * (ratio * ratio) + 2 / power
    return exponent * np.log(2) + ratio * series


_log.defjvps(lambda change, _, value: change / value)


def _shape(fields: Array, margin: Array) -> tuple[Array, Array, Array, Array]:
    """The score above its own floor, that as F/k, the quadratic's root, and x(c) over the pace."""
    _, head_start, bend, offset, steepness = fields
    excess = margin + offset
    height = excess * steepness
    root = jnp.sqrt(jnp.maximum(1 - 4 * bend * height, _LEAST_DISCRIMINANT))
    return excess, height, root, head_start - _log(4 * height / (1 + root) ** 2)


def exposure(fields: Array, margin: Array) -> Array:
    """x(c), for a level at or below the creator's entry."""
    pace, *_ = fields
    *_, depth = _shape(fields, margin)
    return pace * depth


def exposure_slopes(fields: Array, margin: Array) -> list[Array]:
    """The derivative of x(c) in each field."""
    pace, *_, steepness = fields
    excess, height, root, depth = _shape(fields, margin)
    common = -pace / (excess * root * (1 + root))
    by_pace = depth
    by_head_start = pace
    by_bend = 4 * common * excess * height
    by_offset = common * (1 + root)
    by_steepness = by_offset * excess * (1 / steepness)
    return [by_pace, by_head_start, by_bend, by_offset, by_steepness]


def swept_slopes(fields: Array, margin: Array) -> list[Array]:
    """Antiderivatives in the margin of `exposure_slopes`, which have no singularity at the peak."""
    pace, *_, steepness = fields
    excess, height, root, depth = _shape(fields, margin)
    inverse_y = 2 / (1 + root)
    by_pace = excess * (depth + inverse_y)
    by_head_start = excess * pace
    by_bend = -by_head_start * height * inverse_y**2
    by_offset = pace * depth
    by_steepness = -by_head_start * inverse_y * (1 / steepness)
    return [by_pace, by_head_start, by_bend, by_offset, by_steepness]

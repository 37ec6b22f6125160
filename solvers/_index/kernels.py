"""`GrowthCurves.exposure` and its derivatives, written for the inner loop of the fast sum.

XLA's CPU back end calls a scalar logarithm there, and differentiates into many passes over
memory. These forms are about three times as fast. `fields` are the leaves of `GrowthCurves`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

_ROOT_HALF_BITS = int(np.sqrt(0.5).view(np.int64))


@jax.custom_jvp
def _log(value: Array) -> Array:
    """The logarithm of a positive normal float, to rounding, from its exponent and a series."""
    bits = value.view(jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = (bits - (exponent << 52)).view(jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    series = jnp.zeros_like(value)
    for power in range(19, 0, -2):
        series = series * (ratio * ratio) + 2 / power
    return exponent * np.log(2) + ratio * series


_log.defjvps(lambda change, _, value: change / value)


def _shape(fields: Array, margin: Array) -> tuple[Array, Array, Array, Array]:
    _, head_start, bend, offset, steepness = fields
    excess = margin + offset
    height = excess * steepness
    root = jnp.sqrt(jnp.maximum(1 - 4 * bend * height, 1e-18))
    return excess, height, root, head_start - _log(4 * height / (1 + root) ** 2)


def exposure(fields: Array, margin: Array) -> Array:
    """x(c), for a level at or below the creator's entry."""
    return fields[0] * _shape(fields, margin)[3]


def exposure_slopes(fields: Array, margin: Array) -> list[Array]:
    """The derivative of x(c) in each field."""
    pace, steepness = fields[0], fields[4]
    excess, height, root, depth = _shape(fields, margin)
    common = -pace / (excess * root * (1 + root))
    by_offset = common * (1 + root)
    return [
        depth,
        pace,
        4 * common * excess * height,
        by_offset,
        by_offset * excess * (1 / steepness),
    ]


def swept_slopes(fields: Array, margin: Array) -> list[Array]:
    """Antiderivatives in the margin of `exposure_slopes`, which have no singularity at the peak."""
    pace, steepness = fields[0], fields[4]
    excess, height, root, depth = _shape(fields, margin)
    half = 2 / (1 + root)
    swept = excess * pace
    by_steepness = -swept * half * (1 / steepness)
    return [excess * (depth + half), swept, -swept * height * half**2, pace * depth, by_steepness]

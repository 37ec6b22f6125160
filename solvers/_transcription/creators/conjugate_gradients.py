"""The projected conjugate gradient method, for a step that keeps the binding limits.

See Nocedal and Wright, *Numerical Optimization*, second edition (2006), section 16.3.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxalloc._creators.flow import PerInterval
from jaxalloc.solvers._transcription.envelope import NO_MAXIMUM

# Conjugate gradients stop once the residual's squared norm has fallen by this factor.
_RESIDUAL_FALL = 1e-7
_MAX_STEPS = 300


class _Conjugate(NamedTuple):
    step: PerInterval
    residual: PerInterval
    direction: PerInterval
    squared_norm: Float[Array, ""]
    steps: Array | int


def conjugate_gradients(
    times_h: Callable, precondition: Callable, without_prices: Callable, residual: PerInterval
) -> PerInterval:
    """Solve H·step = residual, less prices.

    The preconditioner is also the projection. It ignores prices, but would lose digits to large
    ones, so they are taken off first.
    """

    def advance(now: _Conjugate) -> _Conjugate:
        h_direction = times_h(now.direction)
        concavity = jnp.vdot(now.direction, h_direction)
        length = jnp.where(concavity > 0, now.squared_norm / concavity, jnp.nan)
        residual = without_prices(now.residual - length * h_direction)
        projected = precondition(residual)
        squared_norm = jnp.vdot(residual, projected)
        return _Conjugate(
            step=now.step + length * now.direction,
            residual=residual,
            direction=projected + squared_norm / now.squared_norm * now.direction,
            squared_norm=squared_norm,
            steps=now.steps + 1,
        )

    residual = without_prices(residual)
    projected = precondition(residual)
    start = _Conjugate(
        step=0 * residual,
        residual=residual,
        direction=projected,
        squared_norm=jnp.vdot(residual, projected),
        steps=0,
    )
    target = _RESIDUAL_FALL * start.squared_norm
    end = jax.lax.while_loop(
        lambda now: (now.squared_norm > target) & (now.steps < _MAX_STEPS), advance, start
    )
    return eqx.error_if(end.step, ~(end.squared_norm <= target), NO_MAXIMUM)

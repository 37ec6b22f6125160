"""An adaptive explicit integrator that compiles in a fraction of the time that diffrax takes.

Importing diffrax and compiling its solver would add seconds to a first solve, and a program with
diffrax's host callbacks is not kept in the cache on disk. This has no derivatives and no dense
output, and its stages are a loop, so the vector field is compiled once. See Dormand and Prince, "A
family of embedded Runge-Kutta formulae", Journal of Computational and Applied Mathematics 6 (1980).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

# The Butcher tableau. Its last row gives the step, of order 5.
_TABLEAU = np.array(
    [
        [0, 0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84, 0],
    ]
)
_FOURTH_ORDER = np.array(
    [5179 / 57600, 0, 7571 / 16695, 393 / 640, -92097 / 339200, 187 / 2100, 1 / 40]
)
_ERROR_WEIGHTS = _TABLEAU[-1] - _FOURTH_ORDER
_STAGE_TIMES = _TABLEAU.sum(1)
_ORDER = 5
# The usual safety factor of a step's size, and the range by which one step may change it.
_SAFETY = 0.9
_SIZE_CHANGE = (0.2, 5.0)


class _Stepping(NamedTuple):
    clock: Float[Array, ""]
    state: Float[Array, " states"]
    size: Float[Array, ""]
    steps: Int[Array, ""]


def dormand_prince(
    field: Callable[[Array, Array], Array],
    start: Float[Array, " states"],
    *,
    rtol: float,
    atol: Array,
    longest: Array,
    max_steps: ArrayLike,
) -> tuple[Float[Array, " states"], Bool[Array, ""]]:
    """Solve y' = field(clock, y) from 0 to 1, in steps up to `longest`, and say if that worked."""

    def step(now: _Stepping) -> _Stepping:
        size = jnp.minimum(now.size, 1 - now.clock)

        def after(weights: ArrayLike, slopes: Array) -> Array:
            return size * (jnp.asarray(weights)[:, None] * slopes).sum(0)

        def add_stage(stage: Array, slopes: Array) -> Array:
            clock = now.clock + size * jnp.asarray(_STAGE_TIMES)[stage]
            state = now.state + after(jnp.asarray(_TABLEAU)[stage], slopes)
            return slopes.at[stage].set(field(clock, state))

        no_slopes = jnp.zeros((len(_TABLEAU), len(start)))
        slopes = jax.lax.fori_loop(0, len(_TABLEAU), add_stage, no_slopes)
        state = now.state + after(_TABLEAU[-1], slopes)
        allowed = atol + rtol * jnp.maximum(jnp.abs(now.state), jnp.abs(state))
        errors = jnp.abs(after(_ERROR_WEIGHTS, slopes)) / allowed
        error = jnp.where(jnp.isfinite(errors + state), errors, jnp.inf).max()
        is_accepted = error <= 1
        change = jnp.clip(_SAFETY * error ** (-1 / _ORDER), *_SIZE_CHANGE)
        return _Stepping(
            clock=jnp.where(is_accepted, now.clock + size, now.clock),
            state=jnp.where(is_accepted, state, now.state),
            size=jnp.minimum(size * change, longest),
            steps=now.steps + 1,
        )

    first = _Stepping(clock=jnp.zeros(()), state=start, size=longest, steps=jnp.zeros((), int))
    last = jax.lax.while_loop(lambda now: (now.clock < 1) & (now.steps < max_steps), step, first)
    return last.state, last.clock >= 1

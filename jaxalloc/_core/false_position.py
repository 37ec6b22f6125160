"""Find where a costly falling function passes zero, to the float, in fewer steps than bisection.

This is the Illinois method: Dowell and Jarratt, "A modified regula falsi method for computing the
root of an equation", BIT 11 (1971). It works on the floats' bit patterns, which go nearly with
their logarithms. With a and b the ends of the bracket, it tries

    a + (b − a) · f(a) / (f(a) − f(b)),

and halves the f of an end that has stayed twice in a row. Interpolation cannot find a jump, so each
trial is moved down to the nearest place in the bracket where the function may jump.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

# After so many steps the function is taken to be too rough, and the bracket is bisected.
_MOST_INTERPOLATIONS = 48


class _Ends(NamedTuple):
    """The bit patterns a and b, with f(a) > 0 ≥ f(b), and whether a was the last to move."""

    a: Int[Array, ""]
    b: Int[Array, ""]
    f_a: Float[Array, ""]
    f_b: Float[Array, ""]
    has_a_moved: Bool[Array, ""]
    steps: Int[Array, ""]


def last_positive(
    function: Callable[[Array], Array],
    low: Float[Array, ""],
    high: Float[Array, ""],
    jumps_after: Float[Array, " jumps"],
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The last float at which `function` is positive, or else `low`, and the next one.

    As for `numerics.bisect`, the bounds must not be negative, and there is no derivative. The
    function may jump just after the places in `jumps_after`.
    """
    jumps = jumps_after.view(jnp.int64)

    def narrow(now: _Ends) -> _Ends:
        a, b, f_a, f_b, has_a_moved, steps = now
        part = f_a / (f_a - f_b)
        interpolates = (steps < _MOST_INTERPOLATIONS) & (part > 0) & (part <= 1)
        step = (jnp.where(interpolates, part, 0.5) * (b - a)).astype(jnp.int64)
        trial = jnp.clip(a + step, a + 1, b - 1)
        # The nearest jump at or below the trial. If that is a itself, its other side is tried.
        jump = jnp.where(jumps <= trial, jumps, 0).max(initial=0)
        trial = jnp.where(interpolates & (jump >= a), jnp.maximum(jump, a + 1), trial)

        value = function(trial.view(jnp.float64))
        a_moves = value > 0
        kept = jnp.where(a_moves == has_a_moved, 0.5, 1.0)
        return _Ends(
            a=jnp.where(a_moves, trial, a),
            b=jnp.where(a_moves, b, trial),
            f_a=jnp.where(a_moves, value, kept * f_a),
            f_b=jnp.where(a_moves, kept * f_b, value),
            has_a_moved=a_moves,
            steps=steps + 1,
        )

    ends = jnp.stack([low, high])
    a, b = ends.view(jnp.int64)
    f_a, f_b = jax.lax.map(function, ends)
    # With no root in the bracket, it is closed at once.
    b = jnp.where(f_a > 0, b, a + 1)
    first = _Ends(a, b, f_a, f_b, has_a_moved=jnp.array(True), steps=jnp.zeros((), int))
    last = jax.lax.while_loop(lambda now: now.b - now.a > 1, narrow, first)
    return last.a.view(jnp.float64), last.b.view(jnp.float64)

"""Find where a problem's functions jump, however short the event between two jumps.

The functions are read on a dense grid along some line. Where one difference stands out from its
neighbours, bisection either closes in on a jump or finds a slope.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxalloc._control.problem import ControlProblem, diffusion_matrix, rates
from jaxalloc._control.values import generic_point
from jaxalloc._control.violations import path_constraints
from jaxalloc._core.numerics import TINY

# An event is seen if it covers two of these. In a horizon of a year that is half an hour.
_SAMPLES = 2**15
# A free horizon is searched up to this many times its first guess.
_BEYOND_GUESS = 4
# A jump is at least this part of its function's size, and this many times what the differences on
# its two sides disagree by.
_LEAST_JUMP = 1e-7
_STANDS_OUT = 4
# These take a cell of the grid down to rounding.
_HALVINGS = 42
# A jump within this part of the span from a breakpoint is that breakpoint.
SAME_TIME = 1e-9


class Jumps(NamedTuple):
    """The brackets of the first jumps on a line, and which of its functions jump in each.

    Rows in which none does are padding.
    """

    before: Float[Array, " jumps"]
    after: Float[Array, " jumps"]
    is_jumping: Bool[Array, "jumps functions"]


def jumps_on(read: Callable[[Array], Array], grid: Float[Array, " samples"], most: int) -> Jumps:
    """The first jumps of `place -> values`, on a grid that is nearly even."""
    # Cell k runs from sample k to sample k + 1.
    values = jax.vmap(read)(grid)
    values = jnp.where(jnp.isfinite(values), values, 0.0)
    sizes = jnp.abs(values).max(0) + TINY
    changes = jnp.diff(values, axis=0) / sizes
    before = jnp.concatenate([changes[2:3], changes[:-1]])
    after = jnp.concatenate([changes[1:], changes[-3:-2]])
    excess = changes - (before + after) / 2
    stands_out = jnp.abs(excess) > jnp.maximum(_STANDS_OUT * jnp.abs(after - before), _LEAST_JUMP)
    (cells,) = jnp.nonzero(stands_out.any(1), size=most, fill_value=-1)

    def heights(first: Array, last: Array) -> Array:
        return jnp.where(stands_out[cells], jnp.abs(last - first) / sizes, 0.0)

    def halve(_: int, bracket: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, at_low, at_high = bracket
        middle = (low + high) / 2
        at_middle = jax.vmap(read)(middle)
        is_early = heights(at_low, at_middle).max(1) > heights(at_middle, at_high).max(1)
        return (
            jnp.where(is_early, low, middle),
            jnp.where(is_early, middle, high),
            jnp.where(is_early[:, None], at_low, at_middle),
            jnp.where(is_early[:, None], at_middle, at_high),
        )

    bracket = (grid[cells], grid[cells + 1], values[cells], values[cells + 1])
    low, high, at_low, at_high = jax.lax.fori_loop(0, _HALVINGS, halve, bracket)
    return Jumps(low, high, (cells >= 0)[:, None] & (heights(at_low, at_high) > _LEAST_JUMP))


def jumps_in_time(
    problem: ControlProblem, most: int, with_kinks: bool = False
) -> tuple[Float[Array, " most"], Bool[Array, ""]]:
    """The first times that are not breakpoints at which the functions jump, padded with infinity.

    The state and the controls are held. Kinks are jumps of the derivative in time. The second
    result says whether any of the times is a true jump.
    """
    end = problem._end()
    if problem.horizon_bounds is not None:
        end = jnp.minimum(_BEYOND_GUESS * end, problem.horizon_bounds[1])
    point = generic_point(problem)

    def read(time: Array) -> Array:
        motion, reward = rates(problem, time, *point)
        values = [motion, reward[None], *path_constraints(problem, time, *point)]
        if problem.diffusion is not None:
            values += [diffusion_matrix(problem, time, *point).ravel()]
        return jnp.concatenate(values)

    def with_slopes(time: Array) -> Array:
        return jnp.concatenate(jax.jvp(read, (time,), (jnp.ones(()),)))

    fractions = jnp.linspace(0, 1, _SAMPLES + 1)
    # In endless time the early years matter most.
    grid = end * (fractions**2 if problem.horizon is None else fractions)
    _, times, is_jumping = jumps_on(with_slopes if with_kinks else read, grid, most)
    known = jnp.append(problem.breakpoints, jnp.stack([0.0, end]))
    is_new = (jnp.abs(times[:, None] - known) >= SAME_TIME * end).all(1, keepdims=True)
    is_jumping &= is_new
    of_values = is_jumping[:, : is_jumping.shape[1] // (1 + with_kinks)]
    return jnp.where(is_jumping.any(1), times, jnp.inf), of_values.any()

"""Find the times at which a problem's functions jump, however short the event between two of them.

The functions are read on a dense grid in time, with the state and the controls held. Where one
difference stands out from its neighbours, bisection either closes in on a jump or finds a slope.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxalloc._control import ControlProblem, path_values, rates
from jaxalloc._numerics import TINY
from jaxalloc.solvers._compiling import kernel
from jaxalloc.solvers._transcription.control.controls import generic_point

# An event is seen if it covers two of these. In a horizon of a year that is half an hour.
_SAMPLES = 2**15
# Only the earliest are kept. This is half of the largest mesh.
MOST_JUMPS = 256
# A free horizon is searched up to this many times its first guess.
_BEYOND_GUESS = 4
# A jump is at least this part of its function's size, and this many times what the differences on
# its two sides disagree by.
_LEAST_JUMP = 1e-7
_STANDS_OUT = 4
# These take a cell of the grid down to rounding.
_HALVINGS = 42
# A jump within this part of the span from a breakpoint is that breakpoint.
_SAME_TIME = 1e-9


@kernel
def find_jumps(problem: ControlProblem) -> Float[Array, " jumps"]:
    """The times of jumps that are not among the breakpoints, padded with infinity."""
    end = problem._end()
    if problem.horizon_bounds is not None:
        end = jnp.minimum(_BEYOND_GUESS * end, problem.horizon_bounds[1])
    state, controls = generic_point(problem)

    @jax.vmap
    def read(time: Array) -> Array:
        motion, reward = rates(problem, time, state, controls)
        return jnp.concatenate([motion, reward[None], path_values(problem, time, state, controls)])

    def time_of(cell: Array) -> Array:
        fraction = cell / _SAMPLES
        # In endless time the early years matter most.
        return end * (fraction**2 if problem.horizon is None else fraction)

    # Cell k runs from sample k to sample k + 1.
    values = read(time_of(jnp.arange(_SAMPLES + 1.0)))
    values = jnp.where(jnp.isfinite(values), values, 0.0)
    sizes = jnp.abs(values).max(0) + TINY
    changes = jnp.diff(values, axis=0) / sizes
    before = jnp.concatenate([changes[2:3], changes[:-1]])
    after = jnp.concatenate([changes[1:], changes[-3:-2]])
    excess = changes - (before + after) / 2
    stands_out = jnp.abs(excess) > jnp.maximum(_STANDS_OUT * jnp.abs(after - before), _LEAST_JUMP)
    (cells,) = jnp.nonzero(stands_out.any(1), size=MOST_JUMPS, fill_value=-1)

    def height(first: Array, last: Array) -> Array:
        return (stands_out[cells] * jnp.abs(last - first) / sizes).max(1)

    def halve(_: int, bracket: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, at_low, at_high = bracket
        middle = (low + high) / 2
        at_middle = read(middle)
        is_early = height(at_low, at_middle) > height(at_middle, at_high)
        return (
            jnp.where(is_early, low, middle),
            jnp.where(is_early, middle, high),
            jnp.where(is_early[:, None], at_low, at_middle),
            jnp.where(is_early[:, None], at_middle, at_high),
        )

    bracket = (time_of(cells), time_of(cells + 1), values[cells], values[cells + 1])
    _, times, at_low, at_high = jax.lax.fori_loop(0, _HALVINGS, halve, bracket)
    is_jump = (cells >= 0) & (height(at_low, at_high) > _LEAST_JUMP)
    known = jnp.append(problem.breakpoints, jnp.stack([0.0, end]))
    is_known = (jnp.abs(times[:, None] - known) < _SAME_TIME * end).any(1)
    return jnp.where(is_jump & ~is_known, times, jnp.inf)

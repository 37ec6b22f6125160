"""The maximum of an interpolated function over a sliding window, for the upper bound."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxalloc._core.numerics import positive_or_one


class _Cells(NamedTuple):
    """Between two grid points the interpolant is  base + t·(rise + bulge·(1 − t)),  0 ≤ t ≤ 1."""

    base: Array
    rise: Array
    bulge: Array

    def maximum(self, left: Array | float, right: Array | float) -> Array:
        """The most that each cell reaches between two values of t."""
        base, rise, bulge = self
        crest = jnp.where(bulge > 0, 0.5 + rise / (2 * positive_or_one(bulge)), right)
        heights = (t * (rise + bulge * (1 - t)) for t in (left, jnp.clip(crest, left, right)))
        return base + jnp.maximum(*heights)


def window_maximum(
    values: Float[Array, "rows points"],
    low: Float[Array, "rows windows"],
    width: Float[Array, "rows 1"],
) -> Float[Array, "rows windows"]:
    """The most that each row's interpolant reaches between each `low` and `low + width`.

    Positions are in grid points. Each cell takes the higher of the two parabolas through its ends
    and a neighbour, so that the interpolant errs upwards.
    """
    points = values.shape[1]
    rises = jnp.diff(values, axis=1)
    bulges = jnp.pad(-jnp.diff(rises, axis=1) / 2, ((0, 0), (1, 1)), mode="edge")
    cells = _Cells(
        base=values[:, :-1], rise=rises, bulge=jnp.maximum(bulges[:, :-1], bulges[:, 1:])
    )
    high = jnp.minimum(low + width, points - 1)
    first, last = (jnp.minimum(edge.astype(jnp.int32), points - 2) for edge in (low, high))

    def pick(table: Array, cell: Array) -> Array:
        return jnp.take_along_axis(table, cell, axis=1, mode="clip")

    def in_part_of(cell: Array) -> Array:
        picked = jax.tree.map(lambda table: pick(table, cell), cells)
        return picked.maximum(jnp.maximum(low - cell, 0), jnp.minimum(high - cell, 1))

    # The whole cells between are covered by two runs whose length is a power of two. `runs` holds
    # the maximum of the run that starts at each cell, and is doubled while the window has room.
    runs = cells.maximum(0.0, 1.0)
    run_length = jnp.ones_like(width, jnp.int32)
    for length in [2**bit for bit in range(points.bit_length() - 1)]:
        next_runs = jnp.pad(runs[:, length:], ((0, 0), (0, length)), constant_values=-jnp.inf)
        has_room = 2 * length <= width - 1
        runs = jnp.where(has_room, jnp.maximum(runs, next_runs), runs)
        run_length = jnp.where(has_room, 2 * length, run_length)
    last_run = jnp.maximum(last - run_length, first + 1)
    between = jnp.maximum(pick(runs, first + 1), pick(runs, last_run))
    at_ends = jnp.maximum(in_part_of(first), in_part_of(last))
    return jnp.maximum(at_ends, jnp.where(last > first + 1, between, -jnp.inf))


def interpolate_from_above(
    values: Float[Array, "points rows"], positions: Float[Array, "*places rows"]
) -> Float[Array, "*places rows"]:
    """The interpolant of `window_maximum` at single positions, with the grid on the first axis."""
    rises = jnp.diff(values, axis=0)
    bulges = jnp.pad(-jnp.diff(rises, axis=0) / 2, ((1, 1), (0, 0)), mode="edge")
    cells = _Cells(base=values[:-1], rise=rises, bulge=jnp.maximum(bulges[:-1], bulges[1:]))
    cell = jnp.minimum(positions.astype(jnp.int32), len(values) - 2)
    row = jnp.arange(values.shape[1])
    base, rise, bulge = (table.at[cell, row].get(mode="promise_in_bounds") for table in cells)
    t = positions - cell
    return base + t * (rise + bulge * (1 - t))

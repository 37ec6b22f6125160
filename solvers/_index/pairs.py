"""Sums of many creators' curves at many levels, over ranges of uneven length.

The ranges are cut into equal tasks, one chunk of creators at one row of levels, and a loop takes
the tasks in batches. Shapes are thus fixed, while the work follows the data.
"""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxalloc.solvers._index.kernels import exposure
from jaxalloc.solvers._index.tuning import FAST_SUM

# A batch of this many stays in the processor's cache.
_EVALUATIONS_AT_ONCE = 2**18

Chunks = Float[Array, "chunks fields chunk"]
Slopes = Callable[[Array, Array], list[Array]]


class Pairs(eqx.Module):
    """Rows of levels, and the creators to sum at each row.

    Attributes:
        first: the first chunk of creators.
        stop: one past the last.
        margins: the levels.
        reach: if given, the last creator that counts at each level.
    """

    first: Int[Array, " rows"]
    stop: Int[Array, " rows"]
    margins: Float[Array, "rows levels"]
    reach: Int[Array, "rows levels"] | None = None

    def sums(self, stored: Chunks) -> Float[Array, "rows levels"]:
        """The total exposure of each row's creators at each of its levels."""

        def add(total: Array, row: Array, chunk: Array, live: Array) -> Array:
            terms = exposure(_fields(stored[chunk]), self.margins[row][:, :, None])
            terms = jnp.where(self._counts(row, chunk, live), terms, 0.0)
            return total.at[row].add(_fold(terms, axis=2))

        return self._each_batch(add, jnp.zeros_like(self.margins))

    def add_gradient(
        self, slopes: Slopes, stored: Chunks, weights: Float[Array, "rows levels"], total: Chunks
    ) -> Chunks:
        """`total` plus each creator's weighted `slopes`, over all the levels at which it counts."""

        def add(total: Array, row: Array, chunk: Array, live: Array) -> Array:
            weight = jnp.where(self._counts(row, chunk, live), weights[row][:, :, None], 0.0)
            terms = slopes(_fields(stored[chunk]), self.margins[row][:, :, None])
            shape = (len(row), weights.shape[1], FAST_SUM.chunk)
            sums = [_fold(jnp.broadcast_to(weight * term, shape), 1) for term in terms]
            return total.at[chunk].add(jnp.stack(sums, axis=1))

        return self._each_batch(add, total)

    def _counts(self, row: Array, chunk: Array, live: Array) -> Array:
        """Which creators of each task count at each level. A task that only pads is not `live`."""
        if self.reach is None:
            return live[:, None, None]
        creator = chunk[:, None, None] * FAST_SUM.chunk + jnp.arange(FAST_SUM.chunk)
        return live[:, None, None] & (creator <= self.reach[row][:, :, None])

    def _each_batch(
        self, add: Callable[[Array, Array, Array, Array], Array], start: Array
    ) -> Array:
        """Fold `add(total, row, chunk, live)` over all tasks, a batch of them at a time."""
        rows, levels = self.margins.shape
        batch = min(_EVALUATIONS_AT_ONCE // (FAST_SUM.chunk * levels), rows)
        ends = jnp.cumsum(self.stop - self.first)

        def step(number: Array, total: Array) -> Array:
            task = number * batch + jnp.arange(batch)
            live = task < ends[-1]
            task = jnp.minimum(task, ends[-1] - 1)
            row = jnp.searchsorted(ends, task, side="right")
            chunk = self.stop[row] - (ends[row] - task)
            return add(total, row, chunk, live)

        batches = -(-ends[-1] // batch)
        return jax.lax.fori_loop(0, batches, step, start)


def _fields(part: Chunks) -> Array:
    return jnp.moveaxis(part, 1, 0)[:, :, None, :]


def _fold(terms: Array, axis: int) -> Array:
    """A sum over a short axis as plain additions, which XLA fuses better than a reduction."""
    while terms.shape[axis] % 2 == 0:
        terms = jnp.add(*jnp.split(terms, 2, axis))
    return functools.reduce(jnp.add, jnp.unstack(terms, axis=axis))

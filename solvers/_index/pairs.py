"""Sums of many creators' curves at many levels, over ranges of uneven length.

The ranges are cut into equal tasks, one chunk of creators at one row of levels, and a loop takes
the tasks in batches. Shapes are thus fixed, while the work follows the data.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

CHUNK = 16
_EVALUATIONS_AT_ONCE = 2**18

Table = Float[Array, "chunks fields chunk"]
Kernel = Callable[[Array, Array], Array]


class Pairs(eqx.Module):
    """Rows of levels, and the creators to sum at each row.

    Attributes:
        first: the first chunk of creators.
        stop: one past the last.
        gaps: the levels.
        reach: if given, the last creator that counts at each level.
    """

    first: Int[Array, " rows"]
    stop: Int[Array, " rows"]
    gaps: Float[Array, "rows levels"]
    reach: Int[Array, "rows levels"] | None = None

    def sums(self, kernel: Kernel, table: Table) -> Float[Array, "rows levels"]:
        """Σ kernel(creator, level) over each row's creators."""

        def add(total: Array, row: Array, chunk: Array, live: Array) -> Array:
            return total.at[row].add(self._terms(kernel, table[chunk], row, chunk, live))

        return self._each_batch(add, jnp.zeros_like(self.gaps))

    def add_gradient(
        self, kernel: Kernel, table: Table, weights: Float[Array, "rows levels"], total: Table
    ) -> Table:
        """`total` plus the gradient of the weighted sums in the table."""

        def add(total: Array, row: Array, chunk: Array, live: Array) -> Array:
            _, pull = jax.vjp(
                lambda part: self._terms(kernel, part, row, chunk, live), table[chunk]
            )
            return total.at[chunk].add(pull(weights[row])[0])

        return self._each_batch(add, total)

    def _terms(self, kernel: Kernel, part: Array, row: Array, chunk: Array, live: Array) -> Array:
        terms = kernel(jnp.moveaxis(part, 1, 0)[:, :, None, :], self.gaps[row][:, :, None])
        if self.reach is not None:
            creator = chunk[:, None, None] * CHUNK + jnp.arange(CHUNK)
            terms = jnp.where(creator <= self.reach[row][:, :, None], terms, 0.0)
        return jnp.where(live[:, None], terms.sum(axis=-1), 0.0)

    def _each_batch(
        self, add: Callable[[Array, Array, Array, Array], Array], start: Array
    ) -> Array:
        rows, levels = self.gaps.shape
        batch = min(_EVALUATIONS_AT_ONCE // (CHUNK * levels), rows)
        ends = jnp.cumsum(self.stop - self.first)

        def step(number: Array, total: Array) -> Array:
            task = number * batch + jnp.arange(batch)
            live = task < ends[-1]
            task = jnp.minimum(task, ends[-1] - 1)
            row = jnp.searchsorted(ends, task, side="right")
            return add(total, row, self.stop[row] - (ends[row] - task), live)

        return jax.lax.fori_loop(0, -(-ends[-1] // batch), step, start)

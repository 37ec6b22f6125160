"""Total exposure at every entry level in N log N: a binary tree of Chebyshev panels.

Sorted by entry level, the creators form chunks; a *leaf* is the stretch of levels in which one
chunk enters. In the logarithm of the margin, a creator's exposure is analytic below its entry level
and within π of the real axis. So whoever entered well above a narrow panel is summed at a few
points of it and interpolated. Each panel takes only those that its parent could not, and a leaf
sums the few that are left directly.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxalloc._core.numerics import positive_or_one
from jaxalloc.solvers._index.pairs import Pairs
from jaxalloc.solvers._index.tuning import FAST_SUM

_POINTS = np.polynomial.chebyshev.chebpts1(FAST_SUM.order)
_TO_SERIES = np.linalg.inv(np.polynomial.chebyshev.chebvander(_POINTS, FAST_SUM.order - 1)).T


class Tree(eqx.Module):
    """The panels, root first; panel k has the children 2k + 1 and 2k + 2.

    Attributes:
        middle: the centre of each panel, in the logarithm of the margin.
        radius: half its width.
        covered: how many leading chunks it and its ancestors sum between them.
    """

    middle: Float[Array, " panels"]
    radius: Float[Array, " panels"]
    covered: Int[Array, " panels"]
    depth: int = eqx.field(static=True)

    def __init__(self, tops: Float[Array, " sorted"], lowest: Float[Array, ""]) -> None:
        chunks = len(tops) // FAST_SUM.chunk
        self.depth = (chunks - 1).bit_length()
        spans = [2**height for height in range(self.depth, -1, -1)]

        # Each panel covers the levels at which the chunks from `first` up to `stop` enter.
        first = jnp.concatenate([jnp.arange(0, 2**self.depth, span) for span in spans])
        stop = first + jnp.concatenate([jnp.full(2**self.depth // span, span) for span in spans])
        edges = jnp.log(jnp.append(tops[:: FAST_SUM.chunk], lowest))
        high = edges[jnp.minimum(first, chunks)]
        low = edges[jnp.minimum(stop, chunks)]
        self.middle = (high + low) / 2
        self.radius = (high - low) / 2

        well_above = high + FAST_SUM.clearance * (high - low)
        last_entries = jnp.log(tops[FAST_SUM.chunk - 1 :: FAST_SUM.chunk])
        chunks_well_above = jnp.searchsorted(-last_entries, -well_above, side="right")
        is_useful = (high - low <= FAST_SUM.widest) & (high > edges[-1])
        self.covered = jnp.where(is_useful, jnp.minimum(chunks_well_above, first), 0)

    def far_pairs(self) -> Pairs:
        """What each panel sums itself, at its Chebyshev points."""
        parent = (jnp.arange(len(self.covered)) - 1) // 2
        first = jnp.where(parent < 0, 0, self.covered[parent])
        margins = jnp.exp(self.middle[:, None] + self.radius[:, None] * _POINTS)
        return Pairs(first=first, stop=jnp.maximum(first, self.covered), margins=margins)

    def near_pairs(self, leaf: Array, margins: Array, segment: Array, wanted: Array) -> Pairs:
        """What is left to sum at some levels of some leaves; nothing where it is not wanted."""
        first = self.covered[self._panel(leaf)]
        stop = jnp.where(wanted, leaf + 1, first)
        return Pairs(first=first, stop=stop, margins=margins, reach=segment)

    def handed_down(self, sums: Float[Array, "panels points"]) -> Float[Array, "leaves points"]:
        """The Chebyshev series, on each leaf, of all that it and its ancestors sum."""
        series = sums[:1] @ _TO_SERIES
        for depth in range(1, self.depth + 1):
            row, above = (slice(2**level - 1, 2 ** (level + 1) - 1) for level in (depth, depth - 1))
            places = self.middle[row, None] + self.radius[row, None] * _POINTS
            inherited = self._evaluate(series, above, places.reshape(-1, 2 * FAST_SUM.order))
            series = (inherited.reshape(-1, FAST_SUM.order) + sums[row]) @ _TO_SERIES
        return series

    def interpolate(
        self, series: Array, leaf: Array, margins: Array
    ) -> Float[Array, "rows levels"]:
        """The series of `handed_down` at some levels of some leaves."""
        return self._evaluate(series[leaf], self._panel(leaf), jnp.log(margins))

    def _panel(self, leaf: Array) -> Array:
        return leaf + 2**self.depth - 1

    def _evaluate(self, series: Array, panels: Array | slice, places: Array) -> Array:
        radius = self.radius[panels][:, None]
        position = (places - self.middle[panels][:, None]) / positive_or_one(radius)
        return _chebyshev(series, jnp.clip(position, -1, 1))


def _chebyshev(series: Float[Array, "rows points"], position: Float[Array, "rows levels"]) -> Array:
    """Sum a Chebyshev series by T_{n+1} = 2x T_n − T_{n−1}, from T_0 = 1 and T_{−1} = x."""
    previous, current = position, jnp.ones_like(position)
    total = jnp.zeros_like(position)
    for degree in range(FAST_SUM.order):
        total += series[:, degree, None] * current
        previous, current = current, 2 * position * current - previous
    return total

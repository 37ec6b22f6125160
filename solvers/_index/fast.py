"""The sums of `segments.py` for a large population of Bass creators.

1. Sort the entry levels, which cut the range of levels into segments.
2. Find the total exposure at each segment's top, middle and bottom, by `tree`.
3. Segments are short, so Simpson's rule does for most. Those where it differs most from the
   trapezoid rule are *refined*: they get the full quadrature.

The gradient runs the same tree backwards.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxalloc._creators.levels import GrowthCurves, Levels
from jaxalloc._creators.water_filling import lowest_margin
from jaxalloc.solvers._index.kernels import exposure, exposure_slopes, swept_slopes
from jaxalloc.solvers._index.pairs import Chunks, Pairs
from jaxalloc.solvers._index.segments import POINTS, WEIGHTS, Sums, breaks, direct_sums
from jaxalloc.solvers._index.tree import Tree
from jaxalloc.solvers._index.tuning import FAST_SUM

# A segment whose two rules differ by less than this part of the integral is left as it is. Where
# refining it would sum over so many creators directly, the difference must be larger.
_NEGLIGIBLE = 1e-11
_COSTLY = 20_000
_NEGLIGIBLE_IF_COSTLY = 100 * _NEGLIGIBLE
_SIMPSON_WEIGHTS = np.array([[1], [4], [1]])
# A sort key holds 32 bits of a margin above 31 bits of its place.
_DIGIT_BITS = 32
_PLACE_BITS = 31


class _Pass(eqx.Module):
    """One pass through the tree. Rows of `FAST_SUM.refined` belong to the refined segments.

    Attributes:
        order: the breaks from highest to lowest.
        stored: their creators' curves.
        tree: the panels.
        tops: the level at the top of each segment.
        coarse: the middles and then the bottoms of the segments, a leaf a row.
        totals: the total exposure at the top, middle and bottom of each segment.
        fine: the quadrature points of the refined segments.
        chosen: which segments those are.
        fine_totals: the total exposure at those points.
        fine_widths: their widths, or zero where refining was not needed.
        widths: the widths of all segments, or zero where they were refined.
    """

    order: Int[Array, " sorted"]
    stored: Chunks
    tree: Tree
    tops: Float[Array, " sorted"]
    coarse: Pairs
    totals: Float[Array, "3 sorted"]
    fine: Pairs
    chosen: Int[Array, " refined"]
    fine_totals: Float[Array, "refined points"]
    fine_widths: Float[Array, " refined"]
    widths: Float[Array, " sorted"]


@jax.custom_jvp
def fast_sums(levels: Levels, discount: Float[Array, ""]) -> Sums:
    """As `direct_sums`, but `spent_before` has no derivative."""
    return _sums(levels, discount, _run(levels, discount))


@fast_sums.defjvp
def _fast_sums_jvp(
    primals: tuple[Levels, Array], tangents: tuple[Levels, Array]
) -> tuple[Sums, Sums]:
    sums, slopes = _sums_and_slopes(*primals)
    change = sum(map(jnp.vdot, slopes, _inputs(*tangents)))
    return sums, Sums(integral=change, spent_before=jnp.zeros_like(sums.spent_before))  # type: ignore[arg-type]


def _inputs(levels: Levels, discount: Array) -> list[Array]:
    """The arrays that the integral depends on."""
    return [discount, levels.entry, *jax.tree.leaves(levels.curves)]


@jax.custom_jvp
def _sums_and_slopes(levels: Levels, discount: Array) -> tuple[Sums, list[Array]]:
    """The sums, and the integral's gradient in `_inputs`."""
    run = _run(levels, discount)
    # The discount e^(−δT) that is left when the level reaches each point.
    left = jnp.exp(-discount * run.totals)
    fine_left = jnp.exp(-discount * run.fine_totals)
    by_discount = _integral(run, left * run.totals, fine_left * run.fine_totals)
    # Raising an entry level moves that much of the integrand's jump there into the integral.
    by_entry = jnp.append(1.0, left[2, :-1]) - left[0]
    by_curves = discount * _stored_gradient(run, left, fine_left)
    rows = jnp.vstack([by_entry, jnp.moveaxis(by_curves, 1, 0).reshape(-1, len(by_entry))])
    slopes = jnp.where(levels.entry > 0, rows[:, _ranks(run.order)[: len(levels.entry)]], 0.0)
    return _sums(levels, discount, run), [by_discount, *slopes]


@_sums_and_slopes.defjvp
def _higher_orders(primals: tuple[Levels, Array], tangents: tuple[Levels, Array]) -> tuple:
    """Take second and higher derivatives from the direct sum, at its quadratic cost."""

    def direct(*given: Any) -> tuple[Sums, list[Array]]:
        integral = eqx.filter_value_and_grad(lambda given: direct_sums(*given).integral)
        value, gradient = integral(given)
        return Sums(integral=value, spent_before=jnp.zeros(len(given[0].entry))), _inputs(*gradient)

    return _sums_and_slopes(*primals), jax.jvp(direct, primals, tangents)[1]


def _run(levels: Levels, discount: Array) -> _Pass:
    """Find the total exposures that the quadrature needs."""
    lowest = lowest_margin(levels)
    margins = breaks(levels)
    margins = jnp.maximum(jnp.pad(margins, (0, -len(margins) % FAST_SUM.chunk)), lowest)
    order = _descending(margins)
    tops = margins[order]
    bottoms = jnp.append(tops[1:], lowest)
    stored = _stored(levels, order)
    tree = Tree(tops, lowest)
    series = tree.handed_down(tree.far_pairs().sums(stored))

    def totals_at(pairs: Pairs, leaf: Array) -> Array:
        return tree.interpolate(series, leaf, pairs.margins) + pairs.sums(stored)

    segment = jnp.arange(len(tops))
    leaves = segment[: len(tops) // FAST_SUM.chunk]
    places = _by_leaf((tops + bottoms) / 2, bottoms)
    coarse = tree.near_pairs(
        leaves, places, _by_leaf(segment, segment), tops[:: FAST_SUM.chunk] > lowest
    )
    at_middle, at_bottom = _by_segment(totals_at(coarse, leaves))
    launch = exposure(jnp.moveaxis(stored, 1, 0), tops.reshape(-1, FAST_SUM.chunk)).ravel()
    totals = jnp.stack([jnp.append(0.0, at_bottom[:-1]) + launch, at_middle, at_bottom])

    # Refine where the integrand's second difference is largest.
    widths = tops - bottoms
    left = jnp.exp(-discount * totals)
    whole = widths @ -jnp.expm1(-discount * at_middle)
    error = widths * jnp.abs(left[0] + left[2] - 2 * left[1]) / whole
    # Single precision has a fast top_k.
    worst, chosen = jax.lax.top_k(error.astype(jnp.float32), min(FAST_SUM.refined, len(tops)))
    places = bottoms[chosen, None] + widths[chosen, None] * POINTS
    reach = jnp.broadcast_to(chosen[:, None], places.shape)
    if_all_refined = tree.near_pairs(chosen // FAST_SUM.chunk, places, reach, jnp.array(True))
    is_costly = (if_all_refined.stop - if_all_refined.first) * FAST_SUM.chunk > _COSTLY
    needed = worst > jnp.where(is_costly, _NEGLIGIBLE_IF_COSTLY, _NEGLIGIBLE)
    fine = tree.near_pairs(chosen // FAST_SUM.chunk, places, reach, needed)
    fine_widths = jnp.where(needed, widths[chosen], 0.0)
    return _Pass(
        order=order,
        stored=stored,
        tree=tree,
        tops=tops,
        coarse=coarse,
        totals=totals,
        fine=fine,
        chosen=chosen,
        fine_totals=totals_at(fine, chosen // FAST_SUM.chunk),
        fine_widths=fine_widths,
        widths=widths.at[chosen].add(-fine_widths),
    )


def _sums(levels: Levels, discount: Array, run: _Pass) -> Sums:
    integrands = [-jnp.expm1(-discount * totals) for totals in (run.totals, run.fine_totals)]
    _, _, at_bottom = run.totals
    before_segment = jnp.append(0.0, at_bottom[:-1])
    segment_of_slot = _ranks(run.order)[: len(levels.entry)]
    return Sums(integral=_integral(run, *integrands), spent_before=before_segment[segment_of_slot])


def _integral(run: _Pass, values: Array, fine_values: Array) -> Array:
    return run.widths @ _simpson(values) + run.fine_widths @ (fine_values @ WEIGHTS)


def _simpson(values: Float[Array, "3 sorted"]) -> Float[Array, " sorted"]:
    return (values[0] + 4 * values[1] + values[2]) / 6


def _stored_gradient(run: _Pass, left: Array, fine_left: Array) -> Chunks:
    """The gradient of ∫ e^(−δT) A·T dc in the creators' curves, with e^(−δT) held still."""
    tree, stored = run.tree, run.stored
    leaves = jnp.arange(len(stored))
    middles, bottoms = _by_segment(run.coarse.margins)
    places = _by_leaf(run.tops, middles, bottoms)
    weights = _by_leaf(*(run.widths * left * _SIMPSON_WEIGHTS / 6))
    fine_weights = run.fine_widths[:, None] * WEIGHTS * fine_left

    def far_part(sums: Array) -> Array:
        series = tree.handed_down(sums)
        coarse = tree.interpolate(series, leaves, places)
        refined = tree.interpolate(series, run.chosen // FAST_SUM.chunk, run.fine.margins)
        return jnp.vdot(weights, coarse) + jnp.vdot(fine_weights, refined)

    # That part is linear in the panels' sums, so its gradient anywhere gives their weights.
    far = tree.far_pairs()
    far_weights = jax.grad(far_part)(jnp.zeros_like(far.margins))
    total = far.add_gradient(exposure_slopes, stored, far_weights, jnp.zeros_like(stored))
    total = run.fine.add_gradient(exposure_slopes, stored, fine_weights, total)
    # Close to a creator's peak the derivative is singular, so nearby it is integrated exactly.
    mean = jnp.where(run.widths > 0, _simpson(left), 0.0)
    ends = eqx.tree_at(lambda pairs: pairs.margins, run.coarse, _by_leaf(run.tops, bottoms))
    return ends.add_gradient(swept_slopes, stored, _by_leaf(mean, -mean), total)


def _stored(levels: Levels, order: Array) -> Chunks:
    """The sorted curves. Extra breaks and creators who never enter get one that is zero."""
    served = (order < len(levels.entry)) & (levels.entry[order] > 0)
    zero, one = jnp.zeros(()), jnp.ones(())
    nothing = GrowthCurves(pace=zero, head_start=zero, bend=zero, offset=one, steepness=one)
    curves = jax.tree.map(
        lambda own, blank: jnp.where(served, own[order], blank), levels.curves, nothing
    )
    return jnp.stack(
        [field.reshape(-1, FAST_SUM.chunk) for field in jax.tree.leaves(curves)], axis=1
    )


def _by_leaf(*columns: Array) -> Array:
    """Lay out values of all segments as one row a leaf, with the columns side by side."""
    return jnp.concatenate([column.reshape(-1, FAST_SUM.chunk) for column in columns], axis=1)


def _by_segment(rows: Array) -> tuple[Array, Array]:
    """The inverse of `_by_leaf`, for two columns."""
    return rows[:, : FAST_SUM.chunk].ravel(), rows[:, FAST_SUM.chunk :].ravel()


def _ranks(order: Array) -> Array:
    """The inverse of a permutation."""
    return jnp.zeros_like(order).at[order].set(jnp.arange(len(order)), unique_indices=True)


def _descending(margins: Float[Array, " breaks"]) -> Int[Array, " breaks"]:
    """A stable argsort of positive floats, by a radix sort, which is twice as fast."""
    keys = ~jax.lax.stop_gradient(margins).view(jnp.int64)
    places = jnp.arange(len(margins))
    order = places
    for digits in (keys & (2**_DIGIT_BITS - 1), keys >> _DIGIT_BITS):
        with_places = digits[order] << _PLACE_BITS | places
        order = order[jnp.sort(with_places) & (2**_PLACE_BITS - 1)]
    return order

"""What a log says about the scale of its scores, so that no setting depends on that scale."""

import numpy as np

from jaxalloc.solvers._platform.ranker.requests import RequestLog, top_places
from jaxalloc.solvers._platform.ranker.tuning import PRICES


def score_scales(log: RequestLog) -> tuple[float, float]:
    """The mean gap between the scores in places k and 2k, for k slots, and a bound on boosts."""
    gaps, ranges = [], []
    for block in log.blocks:
        slots = len(block.weights)
        ordered = -np.sort(-block.scores, axis=1)
        lengths = np.isfinite(ordered).sum(axis=1)
        rows = np.flatnonzero(lengths > slots)
        if len(rows):
            last = lengths[rows] - 1
            gaps.append(ordered[rows, slots - 1] - ordered[rows, np.minimum(2 * slots - 1, last)])
            ranges.append(ordered[rows, 0] - ordered[rows, last])
    if not gaps:
        return 0.0, 0.0
    spans = np.concatenate(ranges)
    bound = float(np.quantile(spans, PRICES.range_quantile) or spans.max())
    # Coarse scores may all tie near the top.
    return float(np.concatenate(gaps).mean() or spans.mean()), bound


def response_widths(log: RequestLog, boosts: np.ndarray, gap: float) -> np.ndarray:
    """The boost that multiplies each creator's views by e: d boost / d log views.

    The derivative is a central difference over ±`gap`. One pass gives it for all creators, by
    counting the candidates within `gap` of entering or leaving their request's slots.
    """
    shown, near = np.zeros((2, log.size + 1))
    for block in log.blocks:
        slots = len(block.weights)
        if block.scores.shape[1] <= slots:
            continue
        boosted = block.scores + boosts[block.creators]
        best = np.take_along_axis(boosted, top_places(boosted, slots + 1), axis=1)
        is_contested = np.isfinite(best[:, -1])
        boosted, creators = boosted[is_contested], block.creators[is_contested]
        last_in, first_out = best[is_contested, -2:-1], best[is_contested, -1:]
        is_shown = boosted >= last_in
        margin = np.where(is_shown, boosted - first_out, last_in - boosted)
        shown += np.bincount(creators[is_shown], minlength=len(shown))
        near += np.bincount(creators[margin < gap], minlength=len(near))
    near_per_view = (near.sum() + PRICES.prior_views) / (shown.sum() + PRICES.prior_views)
    widths = 2 * gap * (shown + PRICES.prior_views) / (near + PRICES.prior_views * near_per_view)
    return np.minimum(widths, PRICES.widest * gap)

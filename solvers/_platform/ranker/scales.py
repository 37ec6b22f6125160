"""What a log says about the scale of its scores, so that no setting depends on that scale."""

import numpy as np

from jaxalloc.solvers._platform.ranker.requests import RequestLog, top_places

# A boost may outweigh the whole range of scores in all requests but the widest hundredth.
_RANGE_QUANTILE = 0.99
# A creator's own counts outweigh the typical response once they pass this many views.
_PRIOR_VIEWS = 20.0
# In gaps. A creator who is shown wherever it can be has no response, and so an endless width.
_WIDEST = 2.5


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
    bound = float(np.quantile(spans, _RANGE_QUANTILE) or spans.max())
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
    near_per_view = (near.sum() + _PRIOR_VIEWS) / (shown.sum() + _PRIOR_VIEWS)
    widths = 2 * gap * (shown + _PRIOR_VIEWS) / (near + _PRIOR_VIEWS * near_per_view)
    return np.minimum(widths, _WIDEST * gap)

"""Find the scores that only mark padding or a pinned item, such as −1e9, and measure nothing."""

import numpy as np

# A score is such a mark if it lies so many times the range of all the others away from them.
_FAR = 30.0
# Two libraries in one ranker may each have a mark of their own, at either end.
_MOST_MARKS = 4


def true_range(scores: np.ndarray) -> tuple[float, float]:
    """The lowest and the highest score that is no mark. NaN and infinities do not count."""
    finite = np.isfinite(scores)
    lowest = [float(scores.min(where=finite, initial=np.inf))]
    highest = [float(scores.max(where=finite, initial=-np.inf))]
    for _ in range(_MOST_MARKS // 2 + 1):
        lowest.append(float(scores.min(where=scores > lowest[-1], initial=np.inf)))
        highest.append(float(scores.max(where=scores < highest[-1], initial=-np.inf)))
    low, high = lowest[0], highest[0]
    # Without the extremes there must be some range left, by which to judge them.
    inner = highest[-2] - lowest[-2]
    if not inner > 0:
        return low, high
    for below, above in zip(lowest[:-2], lowest[1:], strict=False):
        if above - below > _FAR * inner:
            low = above
    for above, below in zip(highest[:-2], highest[1:], strict=False):
        if above - below > _FAR * inner:
            high = below
    return low, high


def without_marks(scores: np.ndarray) -> tuple[np.ndarray, int]:
    """The scores with padding at −∞ and pinned items just above the rest, and their count."""
    low, high = true_range(scores)
    is_padding, is_pinned = np.isfinite(scores) & (scores < low), scores > high
    count = int(is_padding.sum() + is_pinned.sum())
    if count:
        scores = np.where(is_padding, -np.inf, np.where(is_pinned, 2 * high - low, scores))
    return scores, count

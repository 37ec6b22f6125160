"""Join a history's rows into intervals long enough to show growth."""

from dataclasses import dataclass

import numpy as np

from jaxalloc._io.history.read import History

_FEWEST, _MOST = 5, 60
_STEPS_A_BLOCK = 3


@dataclass(frozen=True)
class Blocks:
    """Intervals sorted by creator, and what is known of each creator before any fit.

    Attributes:
        creator, start, gain, traffic, elapsed: one value a block; `start` is followers.
        lowest, highest: each creator's extremes of followers.
        rate: its mean followers won per unit of traffic, above zero even if it won none.
        unit: the least change in its followers that could have been seen.
        rounding: the step to which its followers are rounded; 0 if they are not.
        is_counted: whether followers are whole numbers, and so carry count noise.
    """

    creator: np.ndarray
    start: np.ndarray
    gain: np.ndarray
    traffic: np.ndarray
    elapsed: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    rate: np.ndarray
    unit: np.ndarray
    rounding: np.ndarray
    is_counted: bool

    def total(self, values: np.ndarray) -> np.ndarray:
        """Each creator's sum over its blocks."""
        return np.bincount(self.creator, values, len(self.rate)).astype(float)


def make_blocks(history: History, has_churn: bool) -> Blocks:
    """Without churn only the sum of traffic matters, so joining rows is exact.

    It lets rounded counts and follows on a day without traffic be ordinary data. With churn it is
    approximate, and only rows with few followers won or lost are joined.
    """
    followers, usable, gain = history.followers, history.usable, history.gain
    opening = np.flatnonzero(history.first)
    lowest, highest = (f.reduceat(followers, opening) for f in (np.minimum, np.maximum))
    is_counted = bool(np.all(followers == np.rint(followers)) and followers.max() < 2.0**53)
    rounding = _rounding(followers, highest) if is_counted else np.zeros_like(highest)
    least = 1.0 if is_counted else 1e-4 * ((highest - lowest).mean() or highest.mean())
    unit = np.maximum(rounding, least)
    creator, traffic = history.creator[usable], history.traffic[usable]
    # A block ends with its creator, and at a row that cannot be used.
    opens = ~np.roll(usable, 1)[usable]
    moved = history.total(np.abs(gain), usable) if has_churn else highest - lowest
    limits = (2 * _FEWEST, None) if has_churn else (_FEWEST, _MOST)
    allowed = np.clip(moved / (_STEPS_A_BLOCK * unit), *limits) if is_counted else 1e12 + 0 * moved
    measure = _fractions(creator, traffic)
    if has_churn:
        measure = (measure + _fractions(creator, history.elapsed[usable])) / 2
    opens |= _crosses_mark(creator, measure, allowed)
    edges = np.flatnonzero(opens)
    gains, views, days = (
        np.add.reduceat(values, edges)
        for values in (gain[usable], traffic, history.elapsed[usable])
    )
    kept = (views > 0) | has_churn
    all_traffic = history.total(history.traffic, usable)
    won = history.total(np.maximum(gain, 0) if has_churn else gain, usable).clip(0) + unit / 2
    typical = np.exp(np.log((won / all_traffic.clip(1e-300))[all_traffic > 0]).mean())
    rate = np.where(all_traffic > 0, won / all_traffic.clip(1e-300), typical)
    start = np.roll(_unrounded(history, rounding), 1)[usable][edges]
    columns = (creator[edges][kept], start[kept], gains[kept], views[kept], days[kept])
    return Blocks(*columns, lowest, highest, rate, unit, rounding, is_counted)


def _fractions(creator: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    return amounts / np.bincount(creator, amounts).clip(1e-300)[creator]


def _crosses_mark(creator: np.ndarray, fraction: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """Whether each row opens a block, if a creator's history is cut into so many equal parts."""
    before = np.cumsum(fraction) - fraction
    before -= before[np.searchsorted(creator, creator)]
    # Rows without traffic stay with the block before them.
    served = np.flatnonzero(fraction > 0)
    part = np.floor(before[served] * np.floor(blocks[creator[served]]) + 1e-6)
    crosses = np.zeros(len(creator), bool)
    crosses[served[1:]] = (np.diff(part) > 0) & (np.diff(creator[served]) == 0)
    return crosses


def _unrounded(history: History, rounding: np.ndarray) -> np.ndarray:
    """Followers moved, within their rounding, towards a straight line in traffic.

    A count that was rounded up is followed by a small gain, which would pass for saturation.
    """
    owner, everywhere = history.creator, np.ones(len(history.creator), bool)

    def centred(values: np.ndarray) -> np.ndarray:
        return values - (history.total(values, everywhere) / np.bincount(owner))[owner]

    exposure = centred(np.cumsum(np.where(history.usable, history.traffic, 0)))
    level = centred(history.followers)
    cross, square = (history.total(exposure * other, everywhere) for other in (level, exposure))
    off_line = (cross / square.clip(1e-300))[owner] * exposure - level
    return history.followers + off_line.clip(-rounding[owner] / 2, rounding[owner] / 2)


def _rounding(followers: np.ndarray, highest: np.ndarray) -> np.ndarray:
    """Platforms round to a fixed step, or to a few significant figures."""
    seen = np.unique(followers[followers > 0]).astype(np.int64)
    if len(seen) < 2:
        return np.zeros_like(highest)
    zeros = np.sum([seen % 10**power == 0 for power in range(1, 16)], axis=0)
    figures = max(2, (np.floor(np.log10(seen)) + 1 - zeros).max())
    power = np.maximum(np.floor(np.log10(highest.clip(1))) + 1 - figures, zeros.min())
    return np.where(power > 0, 10.0**power, 0.0)

"""Join a history's rows into blocks: intervals that are long enough to show growth.

Without churn only the sum of traffic matters, so joining rows is exact. It lets rounded counts, and
follows on a day without traffic, be ordinary data. With churn it is approximate, so only rows with
few followers won or lost are joined.
"""

from dataclasses import dataclass

import numpy as np

from jaxalloc._core.numerics import TINY
from jaxalloc._io.history.read import History
from jaxalloc.solvers._calibration.curve.plateau import on_a_plateau
from jaxalloc.solvers._calibration.curve.tuning import NOISE
from jaxalloc.solvers._calibration.rounding import Counting, counting_of

_EVERY_ROW = 1e12
# Keeps round-off from moving a row that starts exactly on a boundary into the block before.
_ROUND_OFF = 1e-6


@dataclass(frozen=True)
class Blocks:
    """Intervals sorted by creator, and what is known of each creator before any fit.

    Attributes:
        creator, start, gain, traffic, elapsed: one value a block; `start` is followers.
        is_still: whether a block lies on a plateau. With churn that may be a balance, and is none.
        rate: each creator's mean followers won per unit of traffic, above zero even if it won none.
        counting: the range and resolution of its followers.
    """

    creator: np.ndarray
    start: np.ndarray
    gain: np.ndarray
    traffic: np.ndarray
    elapsed: np.ndarray
    is_still: np.ndarray
    rate: np.ndarray
    counting: Counting

    def total(self, values: np.ndarray) -> np.ndarray:
        """Each creator's sum over its blocks."""
        return np.bincount(self.creator, values, len(self.rate)).astype(float)

    @property
    def count(self) -> np.ndarray:
        """Each creator's number of blocks."""
        return self.total(np.ones_like(self.gain))

    @property
    def centre(self) -> np.ndarray:
        """The middle of each creator's range of followers."""
        return (self.counting.lowest + self.counting.highest) / 2

    @property
    def width(self) -> np.ndarray:
        """Half that range, kept above zero."""
        return (self.counting.highest - self.counting.lowest) / 2 + self.counting.unit


def make_blocks(history: History, has_churn: bool) -> Blocks:
    """Cut each creator's rows into blocks of about equal traffic."""
    usable = history.usable
    counting = counting_of(history)
    creator = history.creator[usable]

    progress = _fractions(creator, history.traffic[usable])
    if has_churn:
        progress = (progress + _fractions(creator, history.elapsed[usable])) / 2
    follows_a_gap = ~np.roll(usable, 1)[usable]
    starts_a_part = _starts_a_part(creator, progress, _block_counts(history, counting, has_churn))
    first_rows = np.flatnonzero(follows_a_gap | starts_a_part)

    def summed(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values[usable], first_rows)

    traffic = summed(history.traffic)
    followers_before = np.roll(_unrounded(history, counting.rounding), 1)
    kept = (traffic > 0) | has_churn
    return Blocks(
        creator=creator[first_rows][kept],
        start=followers_before[usable][first_rows][kept],
        gain=summed(history.gain)[kept],
        traffic=traffic[kept],
        elapsed=summed(history.elapsed)[kept],
        is_still=on_a_plateau(history, counting)[usable][first_rows][kept] & (not has_churn),
        rate=_mean_rates(history, counting, has_churn),
        counting=counting,
    )


def _block_counts(history: History, counting: Counting, has_churn: bool) -> np.ndarray:
    """Into how many blocks each creator's history is cut."""
    if not counting.is_counted:
        return np.full(len(history.names), _EVERY_ROW)
    size = NOISE.changes_a_block * counting.unit
    if has_churn:
        turnover = history.total(np.abs(history.gain), history.usable)
        return np.maximum(turnover / size, NOISE.fewest_blocks_with_churn)
    wanted = (counting.highest - counting.lowest) / size
    return np.clip(wanted, NOISE.fewest_blocks, NOISE.most_blocks)


def _mean_rates(history: History, counting: Counting, has_churn: bool) -> np.ndarray:
    """Followers per view with half a change added; the panel's for a creator without traffic."""
    gains = np.maximum(history.gain, 0) if has_churn else history.gain
    won = history.total(gains, history.usable).clip(0) + counting.unit / 2
    traffic = history.total(history.traffic, history.usable)
    rates = won / traffic.clip(TINY)
    geometric_mean = np.exp(np.log(rates[traffic > 0]).mean())
    return np.where(traffic > 0, rates, geometric_mean)


def _fractions(creator: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    """Each row's part of its creator's total."""
    return amounts / np.bincount(creator, amounts).clip(TINY)[creator]


def _starts_a_part(creator: np.ndarray, fraction: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Whether each row starts a new part, if a creator's history is cut into so many equal ones."""
    before = np.cumsum(fraction) - fraction
    before -= before[np.searchsorted(creator, creator)]
    # Rows without traffic stay with the block before them.
    served = np.flatnonzero(fraction > 0)
    part = np.floor(before[served] * np.floor(parts[creator[served]]) + _ROUND_OFF)
    is_same_creator = np.diff(creator[served]) == 0
    starts = np.zeros(len(creator), bool)
    starts[served[1:]] = (np.diff(part) > 0) & is_same_creator
    return starts


def _unrounded(history: History, rounding: np.ndarray) -> np.ndarray:
    """Followers moved, within their rounding, towards their regression line on total traffic.

    A count that was rounded up is followed by a small gain, which would pass for saturation.
    """
    creator = history.creator

    def centred(values: np.ndarray) -> np.ndarray:
        return values - (np.bincount(creator, values) / np.bincount(creator))[creator]

    exposure = centred(np.cumsum(np.where(history.usable, history.traffic, 0)))
    followers = centred(history.followers)
    covariance = np.bincount(creator, exposure * followers)
    slope = covariance / np.bincount(creator, exposure**2).clip(TINY)
    to_the_line = slope[creator] * exposure - followers
    half_step = rounding[creator] / 2
    return history.followers + to_the_line.clip(-half_step, half_step)

"""Each creator's usual traffic: a forecast of the coming days, from the end of a history.

It is a weighted mean of the last four weeks, with bursts winsorised:

1. Cut each row back to twice the highest row of a typical week. A creator who peaks every week
   keeps its peaks, and so does a level that has held for more than the last week.
2. Weight each week twice as much as the one before. Whole weeks keep weekdays from biasing it.
"""

import numpy as np
from jaxtyping import Bool, Float

from jaxalloc._io.history.absent_days import ABSENT_DAYS
from jaxalloc._io.history.moments import moment_text
from jaxalloc._io.history.read import History

RECENT_DAYS = 28.0
# From the last week back. On real panels, equal weights forecast a week about 15 % worse.
_WEEK_WEIGHTS = np.array([8.0, 4.0, 2.0, 1.0])
# A row above this many times a typical week's peak is a burst. Ordinary swings stay below it.
_BURST = 2.0
# A level that has held for so many weeks and rows is no burst. A short burst can touch two rows.
_LASTING_WEEKS = 8 / 7
_LASTING_ROWS = 3
# A creator has left if it has no row for more than `ABSENT_DAYS`, and for more than this many of
# the usual gaps between rows.
_ABSENT_GAPS = 2.0


def usual_traffic(history: History, until: float | None = None) -> Float[np.ndarray, " creators"]:
    """The traffic a day to expect after the history's end, or after its day `until`.

    It is zero for a creator who has left. One who is still there, but whose traffic is unknown for
    all four weeks, gets the rate of its last known interval.
    """
    end = history.time.max() if until is None else until
    size = len(history.names)
    rows = history.usable & (history.elapsed > 0) & (history.time <= end)
    if not rows.any():
        return np.zeros(size)
    creator, days = history.creator[rows], history.elapsed[rows]
    rate = history.traffic[rows] / days
    age = end - history.time[rows]
    latest = np.zeros(size)
    latest[creator] = rate

    # Rows that are months apart lengthen the weeks, so that together they hold one.
    week = max(RECENT_DAYS, float(np.median(days))) / len(_WEEK_WEIGHTS)
    is_recent = age < week * len(_WEEK_WEIGHTS)
    creator, rate = creator[is_recent], rate[is_recent]
    newest, oldest = age[is_recent] / week, (age + days)[is_recent] / week
    weeks = np.arange(len(_WEEK_WEIGHTS))[:, None]
    overlap = (np.minimum(oldest, weeks + 1) - np.maximum(newest, weeks)).clip(0)

    peak = _typical_peak(creator, rate, overlap > 0, size)
    lasting = _lasting_rate(creator, rate, newest, oldest, size)
    winsorised = np.minimum(rate, _BURST * np.maximum(peak, lasting)[creator])
    weight = _WEEK_WEIGHTS @ overlap
    weights = np.bincount(creator, weight, size)
    sums = np.bincount(creator, weight * winsorised, size)
    usual = np.divide(sums, weights, out=latest, where=weights > 0)
    return np.where(has_left(history, end), 0.0, usual)


def _typical_peak(
    creator: np.ndarray, rate: np.ndarray, is_in_week: Bool[np.ndarray, "weeks rows"], size: int
) -> np.ndarray:
    """The lower median of the highest rates of the weeks with traffic. A burst may span two."""
    peaks = np.zeros((len(is_in_week), size))
    for peak, rows in zip(peaks, is_in_week, strict=True):
        np.maximum.at(peak, creator[rows], rate[rows])
    falling = -np.sort(-peaks, axis=0)
    return falling[(peaks > 0).sum(axis=0) // 2, np.arange(size)]


def _lasting_rate(
    creator: np.ndarray, rate: np.ndarray, newest: np.ndarray, oldest: np.ndarray, size: int
) -> np.ndarray:
    """The lowest rate of late; zero for a creator whose rows are too few to show that it lasts.

    `newest` and `oldest` are the ends of each row, in weeks before the history's end.
    """
    rows = newest < _LASTING_WEEKS
    lowest = np.full(size, np.inf)
    np.minimum.at(lowest, creator[rows], rate[rows])
    reaches_back = np.bincount(creator[rows & (oldest >= _LASTING_WEEKS)], minlength=size) > 0
    has_enough_rows = np.bincount(creator[rows], minlength=size) >= _LASTING_ROWS
    return np.where(reaches_back & has_enough_rows, lowest, 0.0)


def in_a_burst(history: History) -> Bool[np.ndarray, " creators"]:
    """Whether each creator's last week lay far above the usual traffic that is forecast for it."""
    is_last_week = history.time > history.time.max() - RECENT_DAYS / len(_WEEK_WEIGHTS)
    rows = history.usable & (history.elapsed > 0) & is_last_week
    expected = usual_traffic(history) * history.total(history.elapsed, rows)
    return history.total(history.traffic, rows) > _BURST * expected


def has_left(history: History, until: float | None = None) -> Bool[np.ndarray, " creators"]:
    """Whether each creator's rows stop well before the history's end, or its day `until`."""
    end = history.time.max() if until is None else until
    is_known = history.time <= end
    intervals = is_known & ~history.first
    if not intervals.any():
        return np.zeros(len(history.names), bool)
    last_seen = np.full(len(history.names), -np.inf)
    last_seen[history.creator[is_known]] = history.time[is_known]
    elapsed = history.elapsed
    own_gap = history.total(elapsed, intervals) / history.total(intervals, intervals).clip(1)
    gap = np.maximum(own_gap, np.median(elapsed[intervals]))
    return end - last_seen > np.maximum(ABSENT_DAYS, _ABSENT_GAPS * gap)


def last_date(history: History) -> str | None:
    """The date of the history's last row, if the rows have dates."""
    return None if history.origin is None else moment_text(history.origin + history.time.max())

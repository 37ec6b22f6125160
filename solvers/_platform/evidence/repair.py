"""Leave out of a history what says nothing of usual traffic: stray dates, outages and breaks."""

from dataclasses import replace

import numpy as np

from jaxalloc._io.history.moments import moment_text
from jaxalloc._io.history.read import History
from jaxalloc._io.history.usual import RECENT_DAYS
from jaxalloc._results.notices import Notices
from jaxalloc.solvers._platform.evidence.tuning import REPAIR


def without_late_strays(history: History, notices: Notices) -> History:
    """A plan starts on the history's last date, so a few rows must not move that."""
    last_seen = history.time[history.last]
    if len(last_seen) < REPAIR.fewest or history.origin is None:
        return history
    end = np.quantile(last_seen, 1 - REPAIR.few_creators, method="lower")
    step = np.median(history.elapsed[~history.first])
    is_stray = history.time > end + max(step / 2, 1 - 1 / 24)
    is_whole_creator = is_stray[history.first].any()
    dates = np.unique(history.time[is_stray] // 1)
    if not is_stray.any() or len(dates) > REPAIR.most_stray_dates:
        return history
    notices.add(
        "stray_date",
        f"{is_stray.sum():,} row(s), such as that of "
        f"{history.names[history.creator[is_stray][0]]!r} on "
        f"{moment_text(history.origin + history.time[is_stray][0])}, are dated after nearly all "
        f"others end, on {moment_text(history.origin + end)}, and are left out. Correct the dates.",
    )
    if not is_whole_creator:
        return history.keep(~is_stray)
    # A creator with no other row stays, as one who has just joined.
    moved = replace(history, time=np.where(is_stray, end, history.time))
    return moved.keep(~is_stray | history.first)


def without_outages(history: History, notices: Notices) -> History:
    """Take traffic as unknown on the dates when the whole platform had next to none."""
    rows = history.usable & (history.elapsed > 0)
    dates, date = np.unique(history.time[rows] // 1, return_inverse=True)
    if len(dates) < REPAIR.fewest or history.origin is None:
        return history
    creator, rate = history.creator[rows], history.traffic[rows] / history.elapsed[rows]
    is_recent = dates > dates[-1] - 3 * RECENT_DAYS
    # Each date is judged by its own creators, since not all have a row on every one.
    counted = is_recent[date]
    size = len(history.names)
    mean = np.bincount(creator, rate * counted, size) / np.bincount(creator, counted, size).clip(1)
    found, expected = np.bincount(date, rate), np.bincount(date, mean[creator])
    level = found / np.where(expected > 0, expected, np.nan)
    is_judged = is_recent & (np.bincount(date) >= REPAIR.fewest) & (expected > 0)
    if not is_judged.any():
        return history
    is_outage = is_judged & (level < REPAIR.outage * np.median(level[is_judged]))
    if is_outage[-1]:
        notices.add(
            "traffic_far_off",
            f"The rows of {moment_text(history.origin + history.time.max())} have next to no "
            "traffic, as after an outage or in a partial export. They are left out of the "
            "forecast.",
        )
    return _unknown(history, np.flatnonzero(rows)[is_outage[date]])


def without_breaks(history: History) -> History:
    """Take traffic as unknown during a break from which a creator is back."""
    rows = np.flatnonzero(history.usable & (history.elapsed > 0))
    creator, days, views = history.creator[rows], history.elapsed[rows], history.traffic[rows]
    if not len(rows):
        return history
    size = len(history.names)
    mean = (np.bincount(creator, views, size) / np.bincount(creator, days, size).clip(1))[creator]
    is_idle = views < REPAIR.break_part * mean * days
    # Runs of idle rows, numbered. One is a break only between two busy rows of its creator.
    is_first = np.diff(creator, prepend=-1) > 0
    run = np.cumsum(is_first | ~is_idle | ~np.roll(is_idle, 1)) - 1
    at_an_end = np.bincount(run, is_first | np.roll(is_first, -1)) > 0
    missed_views = np.bincount(run, mean * days)
    is_long = (np.bincount(run, days) >= REPAIR.break_days) & (missed_views >= REPAIR.break_views)
    is_break = is_idle & (is_long & ~at_an_end)[run]
    # A row after a long gap spreads a few days' views over all of it.
    is_gap = days >= np.maximum(REPAIR.break_days, 3 * np.median(days))
    has_other_rows = (np.bincount(creator, ~is_gap, size) > 0)[creator]
    is_after_a_gap = (
        is_gap & has_other_rows & (views < mean * days / 2) & (mean * days >= REPAIR.break_views)
    )
    return _unknown(history, rows[is_break | is_after_a_gap])


def _unknown(history: History, rows: np.ndarray) -> History:
    traffic = history.traffic.copy()
    traffic[rows] = np.nan
    return replace(history, traffic=traffic)

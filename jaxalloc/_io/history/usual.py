"""Each creator's usual traffic, from the end of a history."""

import numpy as np

from jaxalloc._io.history.moments import moment_text
from jaxalloc._io.history.read import History

RECENT_DAYS = 28.0


def usual_traffic(history: History) -> np.ndarray:
    """Traffic a day over the last four weeks; zero for a creator whose rows end before them.

    Whole weeks keep weekdays from biasing it. A creator who is still there, but whose traffic is
    unknown for all that time, gets the rate of its last known interval.
    """
    elapsed, usable = history.elapsed, history.usable & (history.elapsed > 0)
    if not usable.any():
        return np.zeros(len(history.names))
    # Rows that are months apart widen the window, so that it holds one.
    opens = history.time.max() - max(RECENT_DAYS, float(np.median(elapsed[usable])))
    rate = history.traffic / np.where(usable, elapsed, 1.0)
    overlap = np.clip(history.time - opens, 0, elapsed)
    traffic, days = (history.total(amount, usable) for amount in (rate * overlap, overlap))
    latest = np.zeros(len(history.names))
    latest[history.creator[usable]] = rate[usable]
    is_present = history.time[history.last] > opens
    return np.where(days > 0, traffic / np.where(days > 0, days, 1.0), latest * is_present)


def last_date(history: History) -> str | None:
    """The date up to which that is known, if the rows have dates."""
    return None if history.origin is None else moment_text(history.origin + history.time.max())

"""The history that a log gives, where there is no other."""

import numpy as np
import polars as pl

from jaxalloc._core.errors import InputError
from jaxalloc._io.history.notes import Notes
from jaxalloc._io.history.read import History
from jaxalloc.solvers._platform.evidence.logs import LoggedDays

_HOURS_IN_A_DAY = 24


def history_of(logged: LoggedDays) -> tuple[History, Notes]:
    """A row for each creator and date, from its first view on. Followers are counted from zero.

    A row stands at the end of its date. Where dates are missing, traffic is unknown.
    """
    date_of_day = np.array([day.header.first // 1 for day in logged.days])
    dates = np.unique(date_of_day)
    # A log may give all of a week's requests one date.
    step = float(np.diff(dates).min()) if len(dates) > 1 else 1.0
    ends = dates + 1
    opens = ends - step
    first, last = logged.days[0].header.first, max(day.header.last for day in logged.days)
    if any(day.header.first != day.header.last for day in logged.days):
        opens[0] = np.floor(first * _HOURS_IN_A_DAY) / _HOURS_IN_A_DAY
        ends[-1] = (np.floor(last * _HOURS_IN_A_DAY) + 1) / _HOURS_IN_A_DAY
    times = np.union1d(opens, ends)
    size = len(logged.creators)

    def table(column: str) -> np.ndarray:
        """Creators × times."""
        amounts = np.full((size, len(times)), np.nan)
        for date, end in zip(dates, ends, strict=True):
            numbers = np.flatnonzero(date_of_day == date).tolist()
            if all(column in logged.totals[number] for number in numbers):
                amounts[:, np.searchsorted(times, end)] = logged.total(numbers, column)[:-1]
        return amounts

    views = table("views")
    if not np.nansum(views) > 0:
        raise InputError("The log shows nothing: no row has shown set to true. Export it again.")
    has_begun = np.cumsum(np.nan_to_num(views) + np.nan_to_num(table("usual")), axis=1) > 0
    is_row = np.column_stack([has_begun[:, 1:], has_begun[:, -1]])
    creator, place = np.nonzero(is_row)
    has_revenue = any("revenue" in totals for totals in logged.totals)
    history = History(
        names=_distinct_names(logged),
        creator=creator,
        time=times[place] - times[0],
        followers=np.nancumsum(table("followed"), axis=1)[is_row],
        traffic=views[is_row],
        revenue={"ad_revenue": table("revenue")[is_row]} if has_revenue else {},
        origin=float(times[0]),
        ids=logged.creators.ids,
        former_names=logged.creators.former,
    )
    notes = Notes(kinds={"followers": "counts", "traffic": "counts"})
    notes.tell(f"history: the views and follows of {len(dates):,} date(s) of the log")
    return history, notes


def _distinct_names(logged: LoggedDays) -> tuple[str, ...]:
    """Creators who share a name are told apart by their ids, as in any history."""
    creators = logged.creators
    is_shared = pl.Series(creators.names).is_duplicated()
    ids = creators.ids or creators.names
    rows = zip(creators.names, ids, is_shared, strict=True)
    return tuple(f"{name} ({own})" if shared and own else name for name, own, shared in rows)

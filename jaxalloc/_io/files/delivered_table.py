"""The views that a period has delivered so far."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxalloc._core.errors import InputError
from jaxalloc._io.files.paced_plan import PlannedTraffic, is_amount, no_match, required
from jaxalloc._io.history.columns import best_column, candidates, creator_columns
from jaxalloc._io.history.meaning import KnownHeadings
from jaxalloc._io.history.options import HistoryOptions
from jaxalloc._io.tables.dates import read_dates
from jaxalloc._io.tables.headings import heading_key
from jaxalloc._io.tables.numbers import read_numbers
from jaxalloc._io.tables.read import read_table
from jaxalloc._io.tables.table import Table
from jaxalloc._io.tables.totals import without_totals
from jaxalloc._results.notices import Notices

_VIEWS = ("views", "traffic", "delivered", "impressions")
_USUAL = ("usual", "usual_views")
_CLOCK = ("hour", "minute")
# Numbers under such headings say what a row is about. Other numbers are measures, such as clicks.
_KEY_ENDINGS = ("id", "slot", "position", "shard", "batch", "step", "update", "run")
# Rows are taken for running totals once so many in a row have never fallen, for every creator.
_FEWEST_RISING = 3


class Counts(NamedTuple):
    """Each creator's views so far, and those that the same requests give with no boosts, if known.

    A count is NaN where it is missing.
    """

    views: np.ndarray
    usual: np.ndarray | None = None


def read_delivered(
    source: Any, plan: PlannedTraffic, options: HistoryOptions, notices: Notices
) -> Counts:
    """Each creator's counts: 0 if it has no row, and NaN if one of its cells is empty.

    Rows for different times add up. Of several rows for one creator and time, the last counts.
    """
    table = read_table(source, KnownHeadings(options), options, notices.of_reading)
    key, name = creator_columns(table, options)
    if key is None or name is None:
        key = name = required(table, ("creator", "creator_id", "name"))
    views = required(table, (*filter(None, [options.traffic_column]), *_VIEWS))
    counted = [views, *(column for column in [table.find(*_USUAL)] if column is not None)]
    size = len(plan.creators)
    table = _of_the_period(without_totals(table, name, counted), plan, options, notices)
    if not len(table):
        return Counts(*[np.zeros(size)] * len(counted))
    numbers = read_numbers(table, counted, counts=counted)
    for column, values in numbers.items():
        table.refuse(
            column, values.is_not_null() & ~is_amount(values), "give a count of zero or more"
        )

    names, ids = table.keys(name), table.keys(key)
    table.refuse(name, names.is_null() & ids.is_null(), "name the creator in every row")
    place = plan.creators.find(names, None if key == name else ids)
    if (place < 0).all():
        raise no_match(table.source, plan.creators, options)
    if (place < 0).any():
        notices.add(
            "new_creators",
            f"{table.source}: {(place < 0).sum():,} row(s) are for creators outside the plan, such "
            f"as {names.fill_null(ids)[int(place.argmin())]!r}, and are ignored.",
        )
    creator = pl.Series("creator", place)
    times = _time_columns(table, options)
    is_kept = _is_last_report(table, creator, times, {key, name, *counted}, notices) & (
        creator >= 0
    )
    if times and _are_running_totals(creator, numbers[views], is_kept, options, table, notices):
        is_kept &= (
            pl.DataFrame([creator, is_kept.alias("kept")])
            .select(pl.struct(pl.all()).is_last_distinct())
            .to_series()
        )
    rows = is_kept.to_numpy()
    return Counts(*(np.bincount(place[rows], numbers[n].to_numpy()[rows], size) for n in counted))


def _of_the_period(
    table: Table, plan: PlannedTraffic, options: HistoryOptions, notices: Notices
) -> Table:
    """Leave out the rows that are dated before the day on which the plan began."""
    column = best_column(table, "date", options)
    if plan.period is None or column is None or not len(table):
        return table
    with suppress(InputError):
        dates = read_dates(table, column)
        is_old = dates["time"] < plan.period[0] // 1
        if "numbered" not in dates and "yearless" not in dates and is_old.any():
            notices.add(
                "counts_ignored" if is_old.all() else "rows_left_out",
                f"{table.source}: {is_old.sum():,} row(s) are dated before the plan began, and are "
                "left out.",
            )
            return table.without(is_old, "of an earlier period")
    return table


def _time_columns(table: Table, options: HistoryOptions) -> list[int]:
    """Those that say which time a row is of: a date, an hour, or both."""
    clock = [column for heading in _CLOCK if (column := table.find(heading)) is not None]
    date = best_column(table, "date", options)
    # Such a column as "updated_at" says when a row was written, and changes when it is restated.
    is_of_writing = (
        date is not None
        and clock
        and not any(
            one.has("date", "day") and heading_key(table.headings[n]) in ("date", "day")
            for n, one in candidates(table, "date", options).items()
            if n == date
        )
    )
    return clock if date is None or is_of_writing else [date, *clock]


def _is_last_report(
    table: Table, creator: pl.Series, times: list[int], used: set[int], notices: Notices
) -> pl.Series:
    """Which rows no later row restates. A row is about its creator, its time and any breakdown."""
    dates = candidates(table, "date", replace(HistoryOptions(), style=table.options.style))
    others = [n for n in range(len(table.headings)) if n not in {*times, *used}]
    if times:
        others = [n for n in others if n not in dates]
    breakdowns = [n for n in others if _is_a_key(table, n) or not times]

    def is_last(columns: list[int]) -> pl.Series:
        keys = pl.DataFrame([creator, *(table.column(column) for column in columns)])
        return keys.select(pl.struct(pl.all()).is_last_distinct()).to_series()

    kept = is_last([*times, *breakdowns])
    if not (times or breakdowns):
        is_rival = ~kept & is_last(sorted(used)) & (creator >= 0)
        table.refuse(
            min(used), is_rival, "a later row gives it other views. Add a time column, or sum them"
        )
    elif (is_restated := ~kept & is_last([*times, *others]) & (creator >= 0)).any():
        notices.add(
            "rows_left_out",
            f"{table.source}: {is_restated.sum():,} row(s) are restated by later ones for the same "
            "creator and time. If they should add up, sum them.",
        )
    return kept


def _is_a_key(table: Table, column: int) -> bool:
    cells = table.column(column)
    is_text = cells.cast(pl.String).str.contains(r"\p{L}").any() and not cells.dtype.is_numeric()
    return is_text or heading_key(table.headings[column]).endswith(_KEY_ENDINGS)


def _are_running_totals(
    creator: pl.Series,
    views: pl.Series,
    is_kept: pl.Series,
    options: HistoryOptions,
    table: Table,
    notices: Notices,
) -> bool:
    """Whether each row holds all views so far. The n-th is then about n times the first."""
    if options.traffic_as is not None:
        return options.traffic_as == "totals"
    rows = pl.DataFrame([creator, views.alias("views")]).filter(is_kept).drop_nulls()
    series = rows.group_by("creator").agg(
        rows=pl.len(),
        falls=(pl.col("views").diff() < 0).any(),
        first=pl.first("views"),
        last=pl.last("views"),
    )
    longest = int(series["rows"].to_numpy().max(initial=0))
    has_grown = float(series["last"].sum()) > 2 / 3 * longest * float(series["first"].sum())
    if longest < _FEWEST_RISING or series["falls"].any() or not has_grown:
        return False
    notices.add(
        "wrong_kind_of_counts",
        f"{table.source}: every creator's views rise from row to row, so they are taken for "
        "running totals. Say which they are with "
        f"{options.spell('traffic_as', 'totals', 'counts')}.",
    )
    return True

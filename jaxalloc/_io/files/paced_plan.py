"""A plan as pacing reads it: from any table or JSON file that `plan` or `replan` wrote."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxalloc._core.errors import InputError
from jaxalloc._io.tables.dates import read_dates
from jaxalloc._io.tables.headings import heading_key
from jaxalloc._io.tables.identity import Directory
from jaxalloc._io.tables.numbers import read_numbers
from jaxalloc._io.tables.options import TableOptions
from jaxalloc._io.tables.read import read_table
from jaxalloc._io.tables.table import Table, listed
from jaxalloc._io.tables.totals import without_totals
from jaxalloc._limits.limits import ALL_LIMITS

# The headings that each column may have, in order of preference.
_CREATOR = ("creator", "name", "creator_id")
_ID = ("id", "creator_id")
_PLANNED = ("traffic", "share")
_AMOUNTS = ("usual_traffic", *ALL_LIMITS)
_WORDS = ("reason", "group", "category", "plan_id")
_DATES = ("from", "until")


class PlannedTraffic(NamedTuple):
    """A plan's creators and their traffic.

    Attributes:
        is_in_views: false if it gives only shares.
        columns: those that it has of usual_traffic, boost, the limits, reason, group, category and
            plan_id. An empty number is NaN.
        period: its start and end in days since 1970, if it has them.
    """

    creators: Directory
    traffic: np.ndarray
    is_in_views: bool
    columns: dict[str, np.ndarray]
    period: tuple[float, float] | None = None


def read_targets(source: Any, options: TableOptions, warn: Callable[[str], None]) -> PlannedTraffic:
    """Read and check a plan."""
    headings = (*_CREATOR, *_ID, *_PLANNED, *_AMOUNTS, *_WORDS, *_DATES, "boost")
    table = read_table(source, set(map(heading_key, headings)), options, warn)
    creator, planned = (required(table, wanted) for wanted in (_CREATOR, _PLANNED))
    table = without_totals(table, creator, [planned])
    if not len(table):
        raise InputError(f"{table.source}: has no rows below its header. Export it again.")
    names = table.keys(creator)
    table.refuse(creator, names.is_null(), "name the creator in every row")
    table.refuse(creator, ~names.is_first_distinct(), "list each creator once")
    identifier = table.find(*_ID)
    ids = () if identifier in (None, creator) else tuple(table.keys(identifier))  # type: ignore[arg-type]

    numeric = {key: n for key in (*_AMOUNTS, "boost") if (n := table.find(key)) is not None}
    numbers = read_numbers(table, [planned, *numeric.values()])
    traffic = numbers[planned]
    table.refuse(planned, ~is_amount(traffic), "give a number of zero or more")
    if not traffic.sum() > 0:
        raise InputError(f"{table.source}: plans no traffic. Give a plan that has some.")
    for key, column in numeric.items():
        values = numbers[column]
        if key == "boost":
            table.refuse(column, ~values.is_finite().fill_null(False), "give a number")
        else:
            table.refuse(column, (values < 0).fill_null(False), "give a number of zero or more")
    columns = {key: numbers[column].to_numpy() for key, column in numeric.items()}
    for key in _WORDS:
        if (found := table.find(key)) is not None:
            columns[key] = table.names(found).fill_null("").to_numpy()
    return PlannedTraffic(
        creators=Directory(tuple(names), ids),
        traffic=traffic.to_numpy(),
        is_in_views=planned == table.find("traffic"),
        columns=columns,
        period=_period(table),
    )


def required(table: Table, headings: tuple[str, ...]) -> int:
    """The column with the first of some headings, one of which the table must have."""
    if (column := table.find(*headings)) is None:
        raise InputError(
            f"{table.source}: has no column {headings[0]!r}, only {listed(table.headings)}. "
            f"Name one {' or '.join(headings)}."
        )
    return column


def is_amount(values: pl.Series) -> pl.Series:
    return (values.is_finite() & (values >= 0)).fill_null(False)


def no_match(source: str, creators: Directory, options: TableOptions) -> InputError:
    """The error for a table that has none of a plan's creators."""
    return InputError(
        f"{source}: has none of the plan's creators, such as {creators.names[0]!r}. Use the same "
        "ids or names in both, or choose its column with "
        f"{options.spell('creator_column', 'NAME')}."
    )


def _period(table: Table) -> tuple[float, float] | None:
    """The dates only add checks, so a plan whose dates a spreadsheet has mangled can do without."""
    columns = [table.find(heading) for heading in _DATES]
    try:
        dates = [read_dates(table, column) for column in columns if column is not None]
    except InputError:
        return None
    if len(dates) < len(_DATES) or any("numbered" in one or "yearless" in one for one in dates):
        return None
    start, end = (float(one["time"][0]) for one in dates)
    return (start, end) if start < end else None

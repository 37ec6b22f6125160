"""The tables that pacing reads: a plan, a log of requests, and the views delivered."""

import logging
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxalloc._errors import InputError
from jaxalloc._io.tables.headings import heading_key
from jaxalloc._io.tables.numbers import read_numbers
from jaxalloc._io.tables.options import TableOptions
from jaxalloc._io.tables.read import read_table
from jaxalloc._io.tables.table import Table, listed

# The headings that each column may have, in order of preference.
_CREATOR = ("creator", "creator_id", "name")
_PLANNED = ("traffic", "share")
_REQUEST = ("request", "request_id")
_SCORE = ("score",)
_VIEWS = ("views", "traffic", "delivered", "impressions")


class PlannedTraffic(NamedTuple):
    """A plan's creators and their traffic. `is_in_views` is false if it gives only shares."""

    names: tuple[str, ...]
    traffic: np.ndarray
    is_in_views: bool


class Candidates(NamedTuple):
    """A log's rows. A creator outside the plan has the number after the plan's last."""

    requests: np.ndarray
    creators: np.ndarray
    scores: np.ndarray


def read_targets(source: Any, options: TableOptions) -> PlannedTraffic:
    """The plan in a table or a JSON file, as `plan` and `replan` write them."""
    table, (creator, planned) = _open(source, options, _CREATOR, _PLANNED)
    names = _names(table, creator)
    table.refuse(creator, ~names.is_first_distinct(), "list each creator once")
    traffic = read_numbers(table, [planned])[planned]
    table.refuse(planned, ~_is_amount(traffic), "give a number of zero or more")
    if not traffic.sum() > 0:
        raise InputError(f"{table.source}: plans no traffic. Give a plan that has some.")
    return PlannedTraffic(tuple(names), traffic.to_numpy(), planned == table.find("traffic"))


def read_candidates(source: Any, names: tuple[str, ...], options: TableOptions) -> Candidates:
    """A log with a row for each candidate of each request."""
    table, (request, creator, score) = _open(source, options, _REQUEST, _CREATOR, _SCORE)
    table.refuse(request, table.column(request).is_null(), "name the request in every row")
    scores = read_numbers(table, [score])[score]
    table.refuse(score, ~scores.is_finite().fill_null(False), "give a number, or remove the row")
    creators = _numbered(table, creator, names)
    if (creators == len(names)).all():
        raise _no_match(table, names)
    requests = table.column(request).rank("dense").cast(pl.Int64) - 1
    return Candidates(requests.to_numpy(), creators, scores.to_numpy())


def read_delivered(source: Any, names: tuple[str, ...], options: TableOptions) -> np.ndarray:
    """Each creator's views: 0 if it has no row, and NaN if one of its counts is empty.

    Rows for different times add up. Of several rows for one creator and time, the last counts.
    """
    table, (creator, column) = _open(source, options, _CREATOR, _VIEWS, may_be_empty=True)
    if not len(table):
        return np.zeros(len(names))
    views = read_numbers(table, [column], counts=[column])[column]
    table.refuse(column, views.is_not_null() & ~_is_amount(views), "give a count of zero or more")
    creators = _numbered(table, creator, names)
    is_unknown = creators == len(names)
    if is_unknown.all():
        raise _no_match(table, names)
    if is_unknown.any():
        logging.getLogger("jaxalloc").warning(
            "%s: %d row(s) are for creators outside the plan, such as %r, and are ignored.",
            table.source,
            is_unknown.sum(),
            table.names(creator)[int(is_unknown.argmax())],
        )
    is_kept = _is_last_report(table, creator, column).to_numpy()
    return np.bincount(creators[is_kept], views.to_numpy()[is_kept], len(names) + 1)[:-1]


def _is_last_report(table: Table, creator: int, views: int) -> pl.Series:
    """Which rows no later row restates. All columns but the views say what a row is about."""
    keys = table.cells.drop(table.cells.columns[views])
    is_last = keys.select(pl.struct(pl.all()).is_last_distinct()).to_series()
    if keys.width == 1:
        is_rival = ~is_last & table.cells.select(pl.struct(pl.all()).is_last_distinct()).to_series()
        table.refuse(
            creator, is_rival, "a later row gives it other views. Add a time column, or sum them"
        )
    return is_last


def _open(
    source: Any, options: TableOptions, *wanted: tuple[str, ...], may_be_empty: bool = False
) -> tuple[Table, list[int]]:
    """The table, and the column for each group of headings."""
    known = {heading_key(heading) for headings in wanted for heading in headings}
    table = read_table(source, known, options)
    columns = []
    for headings in wanted:
        if (column := table.find(*headings)) is None:
            raise InputError(
                f"{table.source}: has no column {headings[0]!r}, only {listed(table.headings)}. "
                f"Name one {' or '.join(headings)}."
            )
        columns.append(column)
    if not (len(table) or may_be_empty):
        raise InputError(f"{table.source}: has no rows below its header. Export it again.")
    return table, columns


def _names(table: Table, column: int) -> pl.Series:
    names = table.names(column)
    table.refuse(column, names.is_null(), "name the creator in every row")
    return names


def _numbered(table: Table, column: int, names: tuple[str, ...]) -> np.ndarray:
    """Each row's creator by its place in the plan."""
    places = _names(table, column).replace_strict(
        list(names), range(len(names)), default=len(names), return_dtype=pl.Int32
    )
    return places.to_numpy()


def _is_amount(values: pl.Series) -> pl.Series:
    return (values.is_finite() & (values >= 0)).fill_null(False)


def _no_match(table: Table, names: tuple[str, ...]) -> InputError:
    return InputError(
        f"{table.source}: has none of the plan's creators, such as {names[0]!r}. "
        "Use the same names in both."
    )

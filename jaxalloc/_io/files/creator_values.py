"""Read what a table says of each creator: its category, or whether it is on the platform."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import polars as pl

from jaxalloc._core.errors import InputError
from jaxalloc._io.history.columns import best_column, creator_columns
from jaxalloc._io.history.options import HistoryOptions
from jaxalloc._io.tables.dates import read_dates
from jaxalloc._io.tables.headings import heading_key
from jaxalloc._io.tables.read import read_table
from jaxalloc._io.tables.table import Table, listed

STATUSES = ("active", "left", "banned")


def read_categories(
    path: Path, heading: str, options: HistoryOptions, warn: Callable[[str], None]
) -> pl.DataFrame:
    """Each creator's `id` and `name`, and as `value` its latest category."""
    table = read_table(path, {heading_key(heading), "name", "creator"}, options, warn)
    return creator_values(table, heading, "the one that category_column names", options)


def read_roster(source: Any, options: HistoryOptions, warn: Callable[[str], None]) -> pl.DataFrame:
    """Each creator's `id` and `name`, and as `value` its latest status."""
    table = read_table(source, {"status", "name", "creator"}, options, warn)
    if (column := table.find("status")) is not None:
        is_known = table.names(column).str.to_lowercase().is_in(STATUSES).fill_null(False)
        table.refuse(column, ~is_known, f"give one of {', '.join(STATUSES)}")
    key, name = creator_columns(table, options)
    if key is not None and name is not None:
        is_nobody = table.keys(key).is_null() & table.keys(name).is_null()
        table.refuse(name, is_nobody, "name the creator in every row")
    rows = creator_values(table, "status", "one named status", options)
    return rows.with_columns(pl.col("value").str.to_lowercase())


def creator_values(
    table: Table, heading: str, wanted: str, options: HistoryOptions
) -> pl.DataFrame:
    """Each creator's value in a column: that of its latest row, or with no dates of its last."""
    (key, name), column = creator_columns(table, options), table.find(heading)
    if key is None or name is None or column is None:
        missing = "of creators" if key is None else repr(heading)
        raise InputError(
            f"{table.source}: has no column {missing}, only {listed(table.headings)}. It needs one "
            f"named creator, and {wanted}."
        )
    rows = pl.DataFrame(
        {"id": table.keys(key), "name": table.keys(name), "value": table.names(column)}
    )
    if (
        not rows["id"].is_unique().all()
        and (date := best_column(table, "date", options)) is not None
    ):
        # A date that cannot be read may be anything, such as the day on which a creator joined.
        with suppress(InputError):
            rows = rows.sort(pl.lit(read_dates(table, date)["time"]), maintain_order=True)
    rows = rows.with_columns(id=pl.coalesce("id", "name"), name=pl.coalesce("name", "id"))
    rows = rows.drop_nulls().unique("id", keep="last", maintain_order=True)
    return rows.with_columns(id=pl.when(pl.col("id") != pl.col("name")).then("id"))

"""Leave out the rows that sum up the others."""

from collections.abc import Collection

import polars as pl

from jaxalloc._io.tables.numbers import read_numbers
from jaxalloc._io.tables.table import Table

_TOTAL = r"(?i)^((grand |sub-?)?totals?|totale|sum|summe|gesamt|итого|合計|合计)( ?\(.*\))?:?$"


def total_labels(table: Table) -> dict[int, pl.Series]:
    """For each column that has a word for "total", the rows in which it does."""
    texts = [n for n, dtype in enumerate(table.cells.dtypes) if dtype == pl.String]
    marks = {n: table.column(n).str.contains(_TOTAL).fill_null(False) for n in texts}
    return {n: mark for n, mark in marks.items() if mark.any()}


def without_totals(
    table: Table, name: int | None, numeric: Collection[int], date: int | None = None
) -> Table:
    """Drop rows labelled as totals, but keep a creator who is merely called "Total"."""
    label = total_labels(table)
    if not label:
        return table
    labelled = pl.select(pl.any_horizontal(label.values())).to_series()
    keys = [column for column in (name, date) if column is not None]
    certain = labelled & (not keys)
    for column in keys:
        certain |= labelled & table.column(column).is_null()
    for column, is_label in label.items():
        certain |= is_label & (column in (*numeric, date))
    table, doubtful = table.keep(~certain), labelled.filter(~certain)
    if not doubtful.any():
        return table
    for values in read_numbers(table, numeric, numeric).values():
        stated, summed = float(values.filter(doubtful).sum()), float(values.filter(~doubtful).sum())
        if (~doubtful).sum() > doubtful.sum() and abs(stated - summed) < 1e-4 * abs(summed):
            return table.keep(~doubtful)
    return table

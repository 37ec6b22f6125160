"""Leave out the rows that sum up the others."""

from collections.abc import Collection

import polars as pl

from jaxalloc._tables.numbers import read_numbers
from jaxalloc._tables.table import Table

_TOTAL = r"(?i)^((grand |sub-?)?totals?|totale|sum|summe|gesamt|итого|合計|合计)( ?\(.*\))?:?$"


def without_totals(
    table: Table, name: int | None, numeric: Collection[int], date: int | None = None
) -> Table:
    """Drop rows labelled as totals, but keep a creator who is merely called "Total"."""
    texts = [n for n, dtype in enumerate(table.cells.dtypes) if dtype == pl.String]
    if not texts:
        return table
    marks = table.cells.select(pl.nth(texts).str.contains(_TOTAL).fill_null(False))
    labelled = marks.select(pl.any_horizontal(pl.all())).to_series()
    if not labelled.any():
        return table
    label = dict(zip(texts, marks, strict=True))
    keys = [column for column in (name, date) if column is not None]
    certain = labelled & (not keys)
    for column in keys:
        certain |= labelled & table.column(column).is_null()
    for column in (*numeric, date):
        if column in label:
            certain |= label[column]
    table, doubtful = table.keep(~certain), labelled.filter(~certain)
    if not doubtful.any():
        return table
    for values in read_numbers(table, numeric, numeric).values():
        stated, summed = float(values.filter(doubtful).sum()), float(values.filter(~doubtful).sum())
        if (~doubtful).sum() > doubtful.sum() and abs(stated - summed) < 1e-4 * abs(summed):
            return table.keep(~doubtful)
    return table

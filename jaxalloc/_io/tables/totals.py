"""Leave out the rows that sum up the others."""

import re
from collections.abc import Collection

import polars as pl

from jaxalloc._io.tables.numbers import read_numbers
from jaxalloc._io.tables.table import Table
from jaxalloc._io.tables.words import words_for

_SUMMARY = "a total or mean of other rows"
_TOTAL = rf"(?i)^({'|'.join(words_for('summary'))})s?( ?[(（].*[)）])? ?[:：]?$"
_MEAN = rf"(?i)^({'|'.join(words_for('mean'))}) ?[:：]?$"


def is_total_word(text: str) -> bool:
    """Whether a heading or name only says "total"."""
    return bool(re.match(_TOTAL, text))


def total_labels(table: Table) -> dict[int, pl.Series]:
    """For each column that has a word for "total", the rows in which it does."""
    marks = table.cells.select(pl.col(pl.String).str.contains(_TOTAL).fill_null(False))
    numbers = {name: number for number, name in enumerate(table.cells.columns)}
    return {numbers[mark.name]: mark for mark in marks if mark.any()}


def without_totals(
    table: Table, name: int | None, numeric: Collection[int], date: int | None = None
) -> Table:
    """Drop rows labelled as totals, but keep a creator who is merely called "Total"."""
    table = _without_labelled(table, name, numeric, date)
    if date is None or table.column(date).dtype != pl.String and not table.column(date).has_nulls():
        return table
    is_mean = table.column(date).cast(pl.String).str.contains(_MEAN).fill_null(False)
    return _without_end_sums(table.without(is_mean, _SUMMARY), numeric, date)


def _without_end_sums(table: Table, numeric: Collection[int], date: int) -> Table:
    """Drop a first or last row, under any label, that is not dated like the rest and sums them."""
    if len(table) < 3:
        return table
    dates = table.column(date).cast(pl.String).fill_null("")
    ends = pl.concat([dates.head(4), dates.tail(4)]) if len(table) > 8 else dates
    digit_groups = ends.str.count_matches(r"\d+")
    odd = digit_groups != digit_groups.median()
    suspects = [row for row, is_odd in ((0, odd[0]), (len(table) - 1, odd[-1])) if is_odd]
    if not suspects:
        return table
    rest = ~pl.int_range(len(table), eager=True).is_in(suspects)
    for values in read_numbers(table, numeric, numeric).values():
        summed = float(values.filter(rest).sum())
        sums = [row for row in suspects if abs((values[row] or 0) - summed) < 2e-3 * abs(summed)]
        if sums:
            return table.without(pl.int_range(len(table), eager=True).is_in(sums), _SUMMARY)
    return table


def _without_labelled(
    table: Table, name: int | None, numeric: Collection[int], date: int | None
) -> Table:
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
    table, doubtful = table.without(certain, _SUMMARY), labelled.filter(~certain)
    if not doubtful.any():
        return table
    for values in read_numbers(table, numeric, numeric).values():
        stated, summed = float(values.filter(doubtful).sum()), float(values.filter(~doubtful).sum())
        if (~doubtful).sum() > doubtful.sum() and abs(stated - summed) < 1e-4 * abs(summed):
            return table.without(doubtful, _SUMMARY)
    return table

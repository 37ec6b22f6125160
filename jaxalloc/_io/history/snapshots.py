"""Date tables that have no date column by the name of their sheet, file or folder."""

import re
from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from jaxalloc._io.history.columns import metric_columns
from jaxalloc._io.history.layout import is_dated
from jaxalloc._io.history.notes import Notes
from jaxalloc._io.history.options import HistoryOptions
from jaxalloc._io.tables.dates import read_dates
from jaxalloc._io.tables.dates.fields import spellings
from jaxalloc._io.tables.dates.patterns import dates_by_pattern
from jaxalloc._io.tables.table import Table, tidy_table

HEADING = "date (in the name)"
_YEAR, _WORD = r"(?:19|20)\d\d", r"[^\W\d_]{3,}\.?"
_PERIOD = rf"{_YEAR}[-. ]?(?:[Ww]\d\d?|[Qq]\d)|[Qq]\d[-. ]{_YEAR}"
# The fullest spellings come first.
_SPELLINGS = (
    rf"{_YEAR}[-. /]\d\d?[-. /]\d\d?|\d\d?[-. ]\d\d?[-. ]{_YEAR}|{_YEAR}年\d\d?月(?:\d\d?日)?",
    r"\d{8}|\d\d[-.]\d\d[-.]\d\d",
    rf"\d\d?\.?[- ]?{_WORD}[- ]?{_YEAR}|{_WORD}[- ]\d\d?,?[- ]{_YEAR}",
    _PERIOD,
    rf"{_YEAR}[-. /]\d\d|\d\d[-. ]{_YEAR}|\d{{6}}",
    rf"{_WORD}[- ]?{_YEAR}",
    rf"{_YEAR}[- ]{_WORD}",
)


def dated_by_name(
    inputs: Sequence[list[Table]], options: HistoryOptions, notes: Notes
) -> list[list[Table]]:
    """Give undated tables a column of dates, if their names hold at least two different ones.

    One such table is no history, but may state totals. Those beside dated tables in one input are
    an export's summaries.
    """
    if sum(map(len, inputs)) < 2:
        return list(inputs)
    undated = [
        table
        for tables in inputs
        if not any(is_dated(table, options) for table in tables)
        for table in tables
        if len(table) and metric_columns(table, options)
    ]
    for place in range(len(_places(undated[0])) if len(undated) > 1 else 0):
        found = {id(table): _date_in(_places(table)[place]) for table in undated}
        texts = {key: text for key, text in found.items() if text}
        if len(set(texts.values())) > 1:
            break
    else:
        return list(inputs)
    source = f"the names of {undated[0].source} and the other files"
    names = tidy_table(source, ["the date"], pl.DataFrame([list(texts.values())]), 1, options)
    days = dict(zip(texts, read_dates(names, 0, tell=notes.tell)["day"], strict=True))
    notes.tell(f"dates: taken from the names of {len(days):,} files or sheets")
    return [
        [_with_date(table, days[id(table)]) if id(table) in days else table for table in tables]
        for tables in inputs
    ]


def _places(table: Table) -> list[str]:
    """The texts that may hold a table's date, the nearest first."""
    folders = table.path.parent.parts
    return [table.sheet or "", table.path.name, "/".join(folders[-1:]), "/".join(folders[-3:])]


def _date_in(name: str) -> str | None:
    """The one date in a name. Two are the ends of a period, which may overlap another file's."""
    for spelling in _SPELLINGS:
        found = re.findall(rf"(?<!\d)(?:{spelling})(?!\d)", name.replace("_", "-"))
        dates = {t for t in found if spelling == _PERIOD or dates_by_pattern(spellings(t))}
        if dates:
            return dates.pop() if len(dates) == 1 else None
    return None


def _with_date(table: Table, day: float) -> Table:
    date = pl.lit(int(day), pl.Int32).cast(pl.Date).alias(HEADING)
    return replace(table, headings=(*table.headings, HEADING), cells=table.cells.with_columns(date))

"""Turn wide and long tables into plain ones, with a column for each metric."""

import re
from dataclasses import replace

import polars as pl

from jaxalloc._io.history.columns import best_column, creator_columns, metric_columns
from jaxalloc._io.history.meaning import label_meaning, meaning
from jaxalloc._io.history.options import HistoryOptions
from jaxalloc._io.tables.cells import exact_text, text_bytes
from jaxalloc._io.tables.numbers import FIGURE
from jaxalloc._io.tables.table import Table
from jaxalloc._io.tables.totals import is_total_word
from jaxalloc._io.tables.words import mentions

OTHER_METRIC = "of a metric that is not used"
_LONGEST_DATE = 100
_DATE = r"\d+[./-]\d+[./-]\d|\d{4}[-/年]\s?[WQ]?\d|^\d\d?[./月]\d\d?\D?$|^(\d{5}|(19|20)\d{2,6})$"


def plain_tables(table: Table, is_alone: bool, options: HistoryOptions) -> list[Table]:
    """The table itself if it is plain or of no known layout; otherwise one for each metric.

    Only a table that `is_alone` in its file may be named by the file.
    """
    if metric_columns(table, options) and not _date_headings(table) or not len(table):
        return [table]
    labels = [*reversed(table.titles), table.sheet or "", *table.headings[:1]]
    labels += [table.path.stem] * is_alone
    named = next((text for text in labels if label_meaning(text, options)[0]), None)
    metric = named and _metric_words(named, options)
    date = best_column(table, "date", options)
    if dates := _date_headings(table):
        return _by_date(table, dates, metric, options) or [table]
    if (
        date is None
        and re.search(_DATE, str(table.column(0)[-1])[:_LONGEST_DATE])
        and (not table.headings[0] or named == table.headings[0])
    ):
        table, date = replace(table, headings=("date", *table.headings[1:])), 0
    if date is None:
        return [table]
    values = [n for n in range(len(table.headings)) if n != date and _is_numeric(table, n)]
    values = [
        n
        for n in values
        if not (own := meaning(table.headings[n])) or own.role not in ("id", "date")
    ]
    if (value := best_column(table, "value", options)) is not None or len(values) == 1:
        value = values[0] if value is None else value
        return _by_metric(table, date, value, metric, options) or [table]
    if creator_columns(table, options)[0] is not None:
        return [table]
    return _by_creator(table, date, values, metric, options) or [table]


def is_dated(table: Table, options: HistoryOptions) -> bool:
    """Whether a table has a column of dates, or a column for each date."""
    return best_column(table, "date", options) is not None or bool(_date_headings(table))


def _metric_words(label: str, options: HistoryOptions) -> str:
    """A label without the words that do not name its metric."""
    _, rest = label_meaning(label, options)
    for word in rest.split():
        label = label.replace(word, " ", 1)
    return label.strip(" _-–—:.,") if meaning(label) or not rest else ""


def _date_headings(table: Table) -> list[int]:
    """The columns headed by dates, if most are."""

    def is_date(heading: str) -> bool:
        if len(heading) > _LONGEST_DATE or not re.search(r"\d", heading):
            return False
        words = re.sub(r"\d", " ", heading)
        named = len(heading) < 30 and mentions(words, "month_name", "week", "month", "day")
        return bool(re.search(_DATE, heading) or named or re.fullmatch(r"W\d+", heading))

    found = [n for n, heading in enumerate(table.headings) if is_date(heading)]
    is_dated = any((own := meaning(h)) and own.role == "date" for h in table.headings[:1])
    is_dated = is_dated and bool(table.column(0).cast(pl.String).str.contains(r"\d").all())
    return (
        found if len(found) > 1 and 2 * len(found) >= len(table.headings) and not is_dated else []
    )


def _is_numeric(table: Table, column: int) -> bool:
    cells = table.column(column).drop_nulls()
    if cells.dtype != pl.String:
        return cells.dtype.is_numeric()
    fits = cells.head(200).str.contains(FIGURE)
    return 2 * fits.sum() > len(fits)


def _by_date(
    table: Table, dates: list[int], metric: str | None, options: HistoryOptions
) -> list[Table]:
    """Columns headed by dates. The first column names the creator, or else the metric."""
    others = [n for n in range(len(table.headings)) if n not in dates]
    kept = {n: table.headings[n] for n in others if n == 0 or not _is_numeric(table, n)}
    is_named = creator_columns(table, options)[0] is not None
    if 0 in kept and not is_named and not _metric_names(table, [0], options):
        kept[0] = "creator"
    long = _unpivot(table, kept, "date", {n: table.headings[n] for n in dates}, "value")
    return _by_metric(long, len(kept), len(kept) + 1, metric, options)


def _by_creator(
    table: Table, date: int, values: list[int], metric: str | None, options: HistoryOptions
) -> list[Table]:
    """Columns headed by a creator's name, or by that and a metric."""
    values = [n for n in values if table.headings[n] and not is_total_word(table.headings[n])]
    groups: dict[str, dict[int, str]] = {}
    for n in values:
        heading = table.headings[n]
        own, name = label_meaning(heading, options)
        groups.setdefault(_metric_words(heading, options) if own else "", {})[n] = name
    groups.pop("", None)
    names = {frozenset(group.values()) for group in groups.values()}
    if len(names) != 1 or len(names.pop()) < 2 or (len(groups) < 2 and not metric):
        groups = {metric: {n: table.headings[n] for n in values}} if metric and values else {}
    return [
        _unpivot(table, {date: table.headings[date]}, "creator", group, heading)
        for heading, group in groups.items()
    ]


def _unpivot(
    table: Table, kept: dict[int, str], heading: str, labels: dict[int, str], value: str
) -> Table:
    """A row for each filled cell of the columns in `labels`, whose label goes under `heading`."""
    columns = [table.column(n) for n in labels]
    is_typed = all(c.dtype.is_numeric() or c.null_count() == len(c) for c in columns)
    table.allowance.spend(table.source, "rows", sum(column.count() for column in columns))
    values = pl.concat(c.cast(pl.Float64) if is_typed else exact_text(c) for c in columns)
    filled = values.is_not_null().arg_true()
    row, label = filled % len(table), pl.Series(list(labels.values())).gather(filled // len(table))
    table.allowance.spend(table.source, "cells", len(filled) * len(kept))
    series = [*(table.column(n).gather(row) for n in kept), label, values.gather(filled)]
    table.allowance.spend(table.source, "bytes of text", sum(map(text_bytes, series)))
    cells = pl.DataFrame({str(n): column for n, column in enumerate(series)})
    rows = table.rows.gather(row)
    table.account.leave_out(table.rows.filter(~table.rows.is_in(rows.implode())), "no figures")
    return replace(table, headings=(*kept.values(), heading, value), cells=cells, rows=rows)


def _metric_names(
    table: Table, columns: list[int], options: HistoryOptions
) -> tuple[int, list[str]] | None:
    """A column whose cells name metrics, and those names."""
    for n in (n for n in columns if table.column(n).dtype == pl.String):
        names = table.column(n).drop_nulls().unique(maintain_order=True).head(200)
        found = [name for name in names if label_meaning(name, options)[1] == "" and name]
        is_headed = (own := meaning(table.headings[n])) and own.role == "metric"
        if len(found) > 1 or (found and (is_headed or len(names) == 1)):
            return n, found
    return None


def _by_metric(
    table: Table, date: int, value: int, metric: str | None, options: HistoryOptions
) -> list[Table]:
    """One column of values, whose metric is named in each row, or else by `metric`."""
    others = [n for n in range(len(table.headings)) if n not in (date, value)]
    headings = list(table.headings)
    if (named := _metric_names(table, others, options)) is None:
        headings[value] = metric or ""
        return [replace(table, headings=tuple(headings))] if metric else []
    column, names = named
    labels = table.column(column)
    table = table.without(~labels.is_in(names).fill_null(False), OTHER_METRIC)
    tables = []
    for name in names:
        headings[column], headings[value] = "metric", name
        is_own = table.column(column) == name
        cells, rows = table.cells.filter(is_own), table.rows.filter(is_own)
        tables.append(replace(table, headings=tuple(headings), cells=cells, rows=rows))
    return tables

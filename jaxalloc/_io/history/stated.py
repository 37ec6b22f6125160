"""Follower totals that are stated apart from the dated rows."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import polars as pl

from jaxalloc._core.errors import InputError
from jaxalloc._io.history.columns import candidates, creator_columns
from jaxalloc._io.history.meaning import Meaning, label_meaning, meaning
from jaxalloc._io.history.notes import TableUse
from jaxalloc._io.history.options import HistoryOptions
from jaxalloc._io.history.source import Source, creator_names
from jaxalloc._io.tables.dates import read_dates
from jaxalloc._io.tables.numbers import read_numbers
from jaxalloc._io.tables.table import Table, tidy_table
from jaxalloc._io.tables.totals import without_totals
from jaxalloc._io.tables.words import mentions

# Where a total is looked for: at the end of a dated table, and at the top of any other.
_LAST_ROWS, _FIRST_ROWS = 3, 30
# A longer line is prose, and slow to search.
_LONGEST_LINE = 200
_DATE = re.compile(
    r"\d{4} ?年 ?\d+ ?月 ?\d+ ?日|(\d{4}([./-])\d\d?\2\d\d?|\d\d?([./-])\d\d?\3\d\d(\d\d)?)"
    r"(?!\d)([ T]\d\d?:[\d:]+)?"
    r"|\b\d\d?\.? (de )?[^\W\d]{3,}\.? (de )?\d{4}|[^\W\d]{3,}\.? \d\d?(st|nd|rd|th)?,? \d{4}"
)
_NUMBER = re.compile(r"\d+([.,'\s]\d{3})*(?![.,]?\d)(?![kKMw万])|(?P<rounded>[\d.,]+[kKMw万])")


def listed_totals(table: Table, options: HistoryOptions) -> Source | None:
    """An undated table of each creator's followers; `None` if it is not one."""
    found = {
        n: own for n, own in candidates(table, "followers", options).items() if not own.is_gain
    }
    if not found or not len(table):
        return None
    column, (key, label) = next(iter(found)), creator_columns(table, options)
    is_named = table.column(0).cast(pl.String).str.contains(r"\p{L}").all() and column > 0
    if (
        key is None
        and len(table) > 1
        and is_named
        and not mentions(table.headings[0], "content", "breakdown")
    ):
        key = label = 0
    table = without_totals(table, key, [column])
    if len(table) > 1 and key is None:
        return None
    followers = read_numbers(table, [column], [column])[column]
    table.refuse(column, ~followers.is_finite() | (followers < 0), "give a number, zero or more")
    rows = pl.DataFrame({"followers": followers}).with_columns(
        row=table.rows, day=pl.lit(None, pl.Float64), **creator_names(table, key, label)
    )
    if key is not None:
        table.refuse(key, rows["key"].is_null(), "say whose row it is")
        table.refuse(
            key, ~rows["key"].is_first_distinct(), "that is repeated. Keep one row a creator"
        )
    roles = {n: "creator" for n in (key, label) if n is not None} | {column: "followers at the end"}
    used = {table.headings[n]: role for n, role in sorted(roles.items())}
    use = TableUse(
        table.source, len(table), used, [h for h in table.headings if h and h not in used]
    )
    return Source(
        table, rows, {"followers": table.headings[column]}, {"followers": found[column]}, use
    )


def noted_totals(
    table: Table, dated: Source | None, near: Source | None, options: HistoryOptions
) -> Iterator[Source]:
    """Lines such as "Total followers on 4/19/2025: 5194" around a table, or in one of no use.

    `dated` is the table's own source, if any, and `near` one from the same file.
    """
    if dated and dated.rows["key"].n_unique() > 1:
        return
    part = slice(-_LAST_ROWS, None) if dated else slice(_FIRST_ROWS)
    lines: list[tuple[str, int | None]] = [(title, None) for title in table.titles]
    lines += [] if dated else [(_line(table.headings), None)]
    lines += zip(map(_line, table.cells[part].rows()), table.rows[part], strict=True)
    for line, row in lines:
        if len(line) > _LONGEST_LINE:
            continue
        date = _DATE.search(line)
        rest = line.replace(date[0], " ") if date else line
        if len(numbers := list(_NUMBER.finditer(rest))) != 1:
            continue
        words = rest.replace(numbers[0][0], " ").strip(" :：")
        own = meaning(words) or (label_meaning(words, options)[0] if date else None)
        if (
            not own
            or own.role != "followers"
            or own.is_gain
            or not (own.is_total or own.has("followers", "subscribers"))
        ):
            continue
        digits = numbers[0]["rounded"] or re.sub(r"\D", "", numbers[0][0])
        followers = read_numbers(_cell(table, words, digits), [0])[0]
        owner = (
            dated.rows.select("key", "label")[:1]
            if dated
            else pl.select(**creator_names(table, None, None))
        )
        day = _day(table, date[0], dated or near) if date else None
        found = owner.with_columns(
            followers=followers, day=pl.lit(day, pl.Float64), row=pl.lit(row, pl.Int64)
        )
        use = TableUse(table.source, 1, {line: "stated total"})
        yield Source(
            table,
            found,
            {"followers": line},
            {"followers": Meaning("followers")},
            use,
            constant=dated.constant if dated else None,
        )


def _line(cells: Sequence[object]) -> str:
    return " : ".join(str(cell).removesuffix(".0") for cell in cells if cell not in (None, ""))


def _cell(table: Table, heading: str, text: str) -> Table:
    return tidy_table(table.source, [heading], pl.DataFrame({"0": [text]}), 1, table.options)


def _day(table: Table, text: str, dated: Source | None) -> float | None:
    """Where day and month could be either way round, the date nearer to the dated rows."""
    if dated and ("yearless" in dated.rows or "numbered" in dated.rows):
        return None
    days = []
    for order in [table.options.date_order] if table.options.date_order else ["dmy", "mdy"]:
        with suppress(InputError):
            cell = _cell(table, "date", text)
            days.append(
                read_dates(replace(cell, options=replace(cell.options, date_order=order)), 0)[
                    "day"
                ][0]
            )
    if not dated:
        return days[0] if len(set(days)) == 1 else None
    first, last = dated.rows["day"].sort().gather([0, -1])
    return min(days, key=lambda day: (max(first - day, day - last, 0), last - day), default=None)

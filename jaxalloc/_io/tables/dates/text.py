"""Read dates that are written as text, by one pattern for the whole column."""

import datetime
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxalloc._io.tables.dates.clock import split_clock
from jaxalloc._io.tables.dates.days import REMEDY
from jaxalloc._io.tables.dates.fields import Spelling, spellings
from jaxalloc._io.tables.dates.patterns import PATTERNS, dates_by_pattern, has_short_year
from jaxalloc._io.tables.dates.spacing import likeliest
from jaxalloc._io.tables.dates.yearless import FULL_YEAR, in_one_run
from jaxalloc._io.tables.table import Table

# The patterns that each value of the option `date_order` allows, the likeliest first.
_ALLOWED = {
    "dmy": ("dmy", "dm", "my", "m", "y"),
    "mdy": ("mdy", "md", "my", "m", "y"),
    "ymd": ("ymd", "md", "ym", "m", "y"),
}
_ROLE_WORDS = {"d": "day", "m": "month", "y": "year"}
# More than a century of days. Each text costs some 30 microseconds.
_MOST_TEXTS = 50_000
_HALF_CONVERTED = (
    "beside the other rows its day and month look swapped, as a spreadsheet does to dates from "
    "another country. Give the file as it was exported"
)
_EPOCH = datetime.date(1970, 1, 1)


class _Text(NamedTuple):
    """One distinct text of a column without its time, and the date that it is by each pattern."""

    ends: tuple[Spelling, ...]
    dates: dict[str, datetime.date]


def mostly_dates(texts: pl.Series) -> bool:
    """Whether some pattern fits most of a sample of distinct texts."""
    dates = split_clock(texts, tell=lambda _: None)["date"]
    fits = Counter(pattern for text in dates for pattern in dates_by_pattern(spellings(text)))
    return 2 * max(fits.values(), default=0) > len(texts)


def from_text(
    table: Table, column: int, cells: pl.Series, unit: str, tell: Callable[[str], None]
) -> pl.DataFrame:
    """The `time` and `day` of a column, whose `cells` are given as text."""
    distinct = cells.unique(maintain_order=True)
    split = split_clock(distinct, tell)[_positions(cells, distinct)]
    written = split["date"].unique(maintain_order=True)
    text_of_row = _positions(split["date"], written)
    too_many = f"the column has over {_MOST_TEXTS:,} different dates. Keep fewer"
    table.refuse(column, text_of_row >= _MOST_TEXTS, too_many)
    texts = [_Text(ends, dates_by_pattern(ends)) for ends in map(spellings, written)]

    def refuse(is_bad: Sequence[bool] | pl.Series, remedy: str) -> None:
        table.refuse(column, pl.Series(is_bad).gather(text_of_row), remedy)

    refuse([not text.dates for text in texts], REMEDY)
    table.refuse(column, split["clock"].is_null(), "write a time such as 14:30 or 14:30+01:00")
    allowed = _ALLOWED.get(table.options.date_order or "", PATTERNS)
    fits = {pattern: sum(pattern in text.dates for text in texts) for pattern in allowed}
    best = max(fits, key=fits.__getitem__)
    misfit = f"that is no date in the column's order, {_in_words(best)}. Write all dates one way"
    refuse([best not in text.dates for text in texts], misfit)

    readings = _readings(texts, [pattern for pattern in allowed if fits[pattern] == len(texts)])
    pattern, *rivals = _likeliest(readings, texts, unit, table.options.date_order)
    days = readings[pattern]
    if rivals:
        refuse(days != readings[rivals[0]], _which_order([pattern, *rivals], table))
    refuse(_swapped(texts, pattern, days), _HALF_CONVERTED)
    if len(readings) > 1:
        tell(f"dates: {table.headings[column]!r}, read as {_in_words(pattern)}")
    has_ranges = any(len(text.ends) == 2 for text in texts)
    if has_ranges:
        tell(f"dates: {table.headings[column]!r} holds ranges, each dated by its first day")
    if "y" not in pattern and in_one_run(days) is None:
        table.refuse(column, cells.is_not_null(), FULL_YEAR)
    day = _placed(pattern, days).gather(text_of_row)
    found = pl.DataFrame({"time": day + split["clock"], "day": day})
    found = found.with_columns(ranged=True) if has_ranges else found
    return found if "y" in pattern else found.with_columns(yearless=True)


def _positions(values: pl.Series, distinct: pl.Series) -> pl.Series:
    return values.replace_strict(distinct, pl.int_range(len(distinct), eager=True))


def _in_words(pattern: str) -> str:
    return "/".join(_ROLE_WORDS[role] for role in pattern)


def _readings(texts: list[_Text], patterns: list[str]) -> dict[str, pl.Series]:
    """Each text's day by each pattern that gives other days than the patterns before it."""
    readings: dict[str, pl.Series] = {}
    for pattern in patterns:
        days = pl.Series([(text.dates[pattern] - _EPOCH).days for text in texts], dtype=pl.Float64)
        if not any(days.equals(other) for other in readings.values()):
            readings[pattern] = days
    return readings


def _placed(pattern: str, days: pl.Series) -> pl.Series:
    run = None if "y" in pattern else in_one_run(days)
    return days if run is None else run


def _likeliest(
    readings: dict[str, pl.Series], texts: list[_Text], unit: str, order: str | None
) -> list[str]:
    """Narrow the patterns down by one sign after another. A sign that none shows is passed over."""
    left = list(readings)

    def prefer(is_likely: Callable[[str], bool]) -> None:
        left[:] = [pattern for pattern in left if is_likely(pattern)] or left

    def fits_weekdays(pattern: str) -> bool:
        named = [text for text in texts if text.ends[0].weekdays]
        if named and "y" not in pattern:
            return "d" in pattern
        return all(text.dates[pattern].weekday() in text.ends[0].weekdays for text in named)

    def hides_a_year(pattern: str) -> bool:
        """Whether every date has the same day, as Jan-24 and Feb-24 would. Firsts are usual."""
        days = {text.dates[pattern].day for text in texts}
        return pattern in ("dm", "md") and len(texts) > 1 and len(days) == 1 and days != {1}

    prefer(fits_weekdays)
    if unit in ("month", "quarter"):
        prefer(lambda pattern: all(text.dates[pattern].day == 1 for text in texts))
    prefer(lambda pattern: pattern == order)
    if len(left) == 1:
        return left
    days = {pattern: np.asarray(_placed(pattern, readings[pattern]), int) for pattern in left}
    has_short_years = any(has_short_year(text.ends) for text in texts)
    prefer(likeliest(days, has_short_years).__contains__)
    if not {"my", "ym"}.isdisjoint(left):
        prefer(lambda pattern: not hides_a_year(pattern))
    if not {"dm", "md"}.isdisjoint(left):
        prefer(lambda pattern: "d" in pattern)
    return left


def _swapped(texts: list[_Text], pattern: str, days: pl.Series) -> pl.Series:
    """The dates that a spreadsheet converted in the wrong order, leaving the others as text.

    They come as 2025-01-31, and the column is far more regular with their day and month swapped.
    """
    converted = [text.dates[pattern] if _is_iso(text) else None for text in texts]
    if len(pattern) < 3 or all(converted) or any(date and date.day > 12 for date in converted):
        return pl.repeat(False, len(days), eager=True)
    swapped = [date and date.replace(month=date.day, day=date.month) for date in converted]
    others = pl.Series([date and (date - _EPOCH).days for date in swapped], dtype=pl.Float64)
    others = others.fill_null(days)
    ways = {"day as read": np.asarray(days, int), "day swapped": np.asarray(others, int)}
    return (days != others) & (likeliest(ways, has_short_years=False) == ["day swapped"])


def _is_iso(text: _Text) -> bool:
    return [field.digits for end in text.ends for field in end.fields] == [4, 2, 2]


def _which_order(patterns: list[str], table: Table) -> str:
    orders = [next(o for o, allowed in _ALLOWED.items() if p in allowed) for p in patterns]
    choice = table.options.spell("date_order", *dict.fromkeys(orders))
    ways = " or ".join(map(_in_words, patterns))
    remedy = f"that could be {ways}. Say which with {choice}"
    has_months = not {"my", "ym"}.isdisjoint(patterns)
    return f"{remedy}, or write the dates as 2025-01-31" if has_months else remedy

"""Read weeks and quarters with their year, and periods that are only numbered."""

import re

import numpy as np
import polars as pl

from jaxalloc._io.tables.dates.days import UNIT_DAYS, as_days
from jaxalloc._io.tables.words import segmented

_WORDS = {
    "week": "w|wk|kw|cw|s|sem|week|woche|semaine|semana|settimana|周|週|주차?",
    "quarter": "q|t|qtr|quarter|quartal|kwartaal|trim|trimestre|кв|квартал|季度?|四半期|분기",
}
_YEAR = r"(?<year>(?:19|20)[0-9]{2})(?: ?[年년])?"
_SHORT_YEAR = r"['’]?(?<year>[0-9]{2})"
_NUMBER = r"(?<number>[0-9]{1,2})"
_ORDINAL = r"(?:\.|st|nd|rd|th|er|e|ème|\.?o|°)?"
_GAP = r"(?:[-/.,_ ]| de | of )*"
_CHINESE_QUARTERS = {"一季": "1季", "二季": "2季", "三季": "3季", "四季": "4季"}
_LETTER_UNITS = {"w": "week", "q": "quarter"}
# The numbers after which each unit starts again.
_LAST_NUMBERS = {"week": (52, 53), "month": (12,), "quarter": (4,)}


def period_starts(cells: pl.Series, unit: str) -> pl.Series | None:
    """The first days of weeks or quarters such as 2025-W07 or Q1 2025; `None` for other cells.

    Under a heading of that `unit`, the word for it may be left out.
    """
    first = _plain(cells[:1])
    for period in _WORDS:
        for pattern in _patterns(period, is_headed=period == unit):
            if first.str.contains(pattern).all() and _plain(cells).str.contains(pattern).all():
                parts = _plain(cells).str.extract_groups(pattern).struct.unnest().cast(pl.Int32)
                return as_days(parts.select(_first_day(period)).to_series())
    return None


def _plain(cells: pl.Series) -> pl.Series:
    if cells.dtype.is_float() and (cells == cells.floor()).all():
        cells = cells.cast(pl.Int64, strict=False)
    text = cells.cast(pl.String).fill_null("").str.normalize("NFKC").str.to_lowercase()
    return text.str.replace_many(_CHINESE_QUARTERS)


def _patterns(period: str, is_headed: bool) -> list[str]:
    word = rf"(?:{_WORDS[period]})\.?"
    word_first, word_last = f"{word} ?{_NUMBER}", f"(?:第|제)? ?{_NUMBER}{_ORDINAL} ?{word}"
    patterns = [
        f"{_YEAR}{_GAP}{word_first}",
        f"{_YEAR}{_GAP}{word_last}",
        rf"{word_first}\b{_GAP}{_YEAR}",
        f"{word_last}{_GAP}{_YEAR}",
    ]
    if period == "quarter":
        patterns += [
            rf"{word_first}\b{_GAP}{_SHORT_YEAR}",
            f"{_SHORT_YEAR}{_GAP}{word_first}",
            f"{word_last}{_GAP}{_SHORT_YEAR}",
        ]
    if is_headed:
        patterns += [f"{_YEAR}{_GAP}第?{_NUMBER}", rf"{_NUMBER}\b{_GAP}{_YEAR}"]
    return [f"^{pattern}$" for pattern in patterns]


def _first_day(period: str) -> pl.Expr:
    year = pl.when(pl.col("year") < 100).then(pl.col("year") + 2000).otherwise("year")
    if period == "week":
        return pl.format("{}-{}-1", year, "number").str.to_date("%G-%V-%u", strict=False)
    month = 3 * pl.col("number") - 2
    return pl.format("{}-{}-1", year, month).str.to_date("%Y-%m-%d", strict=False)


def counted(cells: pl.Series) -> tuple[pl.Series, str] | None:
    """The numbers and unit of text such as "Week 3" or "第3周"."""
    cells = cells.str.replace_many(_CHINESE_QUARTERS)
    label = re.sub(r"\d+", "", cells[0], count=1)
    if letter_unit := _LETTER_UNITS.get(label.strip().lower()):
        units = {letter_unit}
    else:
        units = {concept for word in segmented(label) for concept in word} & UNIT_DAYS.keys()
    if len(units) != 1 or not (cells.str.replace(r"\d+", "") == label).all():
        return None
    return cells.str.extract(r"(\d+)").cast(pl.Float64, strict=False), units.pop()


def unwrapped(numbers: pl.Series, unit: str) -> pl.Series:
    """Calendar weeks such as 51, 52, 1, 2, or months likewise, as one run across New Year."""
    seen = np.unique(numbers.to_numpy())
    last = seen[-1]
    if len(seen) < 2 or seen[0] != 1 or last not in _LAST_NUMBERS.get(unit, ()):
        return numbers
    starts_again = (numbers.diff().abs() == last - 1).any()
    # Rows in the order of their numbers only have a gap in the middle of the year.
    is_sorted = numbers[0] == 1 or (numbers[0] == last and numbers[-1] == 1)
    gap = np.argmax(np.diff(seen))
    has_gap = seen[gap + 1] - seen[gap] >= 2
    if not starts_again or is_sorted or not has_gap:
        return numbers
    return numbers + (numbers <= seen[gap]).cast(pl.Float64) * last

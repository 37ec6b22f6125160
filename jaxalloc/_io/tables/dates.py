"""Read dates in any usual spelling."""

import re
from itertools import compress

import numpy as np
import polars as pl

from jaxalloc._errors import InputError
from jaxalloc._io.tables.table import Table
from jaxalloc._io.tables.words import segmented

UNIT_DAYS = {"day": 1.0, "week": 7.0, "month": 365.25 / 12, "quarter": 365.25 / 4, "year": 365.25}
_DAY = 86_400
_SERIAL_OF_1970 = 25_569
_MONTHS = (
    "jan|ene|gen",
    "feb|f[eé]v",
    "mar|mär|mrz",
    "apr|avr|abr",
    "ma[iy]|mag",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|ao[uû]|ago",
    "se[pt]",
    "o[ck]t|out|ott",
    "nov",
    "d[eé][cz]|dic",
)
_WEEKDAY = r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*\b\.?|\b(at|of|de)\b"
# In other languages a weekday is told by the whole date after it: "mar. 7 janv." is not in March.
_OTHER_WEEKDAY = r"^[\p{L}-]+[.,\s]+(\d+[./-]\d+[./-]\d|\d{1,2}\.?\s+(" + "|".join(_MONTHS) + "))"
_CLOCK = (
    r"(?:t|\b)(?<hour>\d{1,2}):(?<minute>\d\d)(?::(?<second>\d\d(?:\.\d+)?))?\s*(?<half>[ap]\.?m\.?)?"
    r"\s*(?<zone>[a-z]{1,5}\b)?\s*(?:(?<sign>[-+])(?<hours>\d\d?):?(?<minutes>\d\d)?)?"
    r"(?:\s*[(\[].*[)\]]|\s*[a-z]*/[a-z_/]+)?"
)
_ZONES = {"pst": -8, "pdt": -7, "mst": -7, "mdt": -6, "est": -5, "edt": -4, "cet": 1, "cest": 2}
_REMEDY = "write a date such as 2025-01-31"
_FULL_YEAR = "the dates fill a year and name none, so their order is unknown. Add the year"


def read_dates(table: Table, column: int, unit: str = "day") -> pl.DataFrame:
    """Each row's `time`, in days since 1970 UTC, and its `day` on the calendar as written.

    Plain numbers that are no dates count so many of `unit`, and are marked `numbered`. Dates
    without a year are put in the shortest run of days that holds them, which may cross New Year,
    and marked `yearless`.
    """
    cells = table.column(column)
    table.refuse(column, cells.is_null(), _REMEDY)
    if cells.dtype == pl.String and cells.str.contains(r"^[12]\d{3}-\d\d-\d\d$").all():
        # The usual spelling needs none of the costly search below.
        cells = cells.str.to_date("%Y-%m-%d", strict=False)
        table.refuse(column, cells.is_null(), _REMEDY)
    if cells.dtype in (pl.Date, pl.Datetime):
        moments = cells.cast(pl.Datetime("us")) if cells.dtype == pl.Date else cells
        day = _as_days(moments.dt.date())
        return pl.DataFrame({"time": moments.dt.epoch("ms") / (1000 * _DAY), "day": day})
    if not (cells.dtype.is_numeric() or cells.dtype == pl.String):
        table.refuse(column, cells.is_not_null(), _REMEDY)
    if (periods := _from_periods(cells, unit)) is not None:
        table.refuse(column, periods.is_null(), _REMEDY)
        return pl.DataFrame({"time": periods, "day": periods})
    numbers = cells.cast(pl.Float64, strict=False)
    if numbers.null_count() and (counted := _counted(cells)):
        numbers, unit = counted
    if not numbers.null_count() and not _day_and_month(cells):
        time = _from_numbers(numbers)
        table.refuse(column, ~time.is_finite().fill_null(False), _REMEDY)
        if not time.equals(numbers):
            return pl.DataFrame({"time": time, "day": time.floor()})
        time = _unwrapped(numbers, unit) * UNIT_DAYS[unit]
        return pl.DataFrame({"time": time, "day": time.floor()}).with_columns(numbered=True)
    return _from_text(table, column)


def _from_periods(cells: pl.Series, unit: str) -> pl.Series | None:
    """The first days of weeks or quarters with their year, such as 2025-W07 or Q1 2025."""
    year, number, gap = r"(?<year>(?:19|20)\d\d)", r"(?<number>\d\d?)", r"[-/. 年]*"
    for period, letters in (("week", "w|kw|cw|s|week|第"), ("quarter", "q|t")):
        mark = f"(?:{letters}) ?" if period != unit else f"(?:{letters})? ?"
        for pattern in (f"{year}{gap}{mark}{number}[周週]?", f"{mark}{number}[-/. ]+{year}"):
            pattern = f"(?i)^{pattern}$"
            if all(part.cast(pl.String).str.contains(pattern).all() for part in (cells[:1], cells)):
                parts = (
                    cells.cast(pl.String).str.extract_groups(pattern).struct.unnest().cast(pl.Int32)
                )
                if period == "week":
                    first = pl.format("{}-{}-1", "year", "number").str.to_date(
                        "%G-%V-%u", strict=False
                    )
                else:
                    first = pl.format("{}-{}-1", "year", 3 * pl.col("number") - 2).str.to_date(
                        "%Y-%m-%d", strict=False
                    )
                return _as_days(parts.select(first).to_series())
    return None


def _counted(cells: pl.Series) -> tuple[pl.Series, str] | None:
    """The numbers and unit of text such as "Week 3" or "第3周"."""
    label = re.sub(r"\d+", "", cells[0], count=1)
    concepts = {"week"} if label.strip() in ("W", "w") else {c for w in segmented(label) for c in w}
    units = concepts & UNIT_DAYS.keys()
    if len(units) != 1 or not (cells.str.replace(r"\d+", "") == label).all():
        return None
    return cells.str.extract(r"(\d+)").cast(pl.Float64, strict=False), units.pop()


def _unwrapped(numbers: pl.Series, unit: str) -> pl.Series:
    """Calendar weeks such as 51, 52, 1, 2, or months likewise, as one run across New Year."""
    seen = np.unique(numbers.to_numpy())
    if (
        len(seen) < 2
        or seen[0] != 1
        or seen[-1] not in {"week": (52, 53), "month": (12,)}.get(unit, ())
    ):
        return numbers
    gap = np.argmax(np.diff(seen))
    # Rows in the order of their numbers only have a gap in the middle of the year.
    if (
        seen[gap + 1] - seen[gap] < 2
        or numbers[0] == 1
        or not (numbers.diff().abs() == seen[-1] - 1).any()
        or numbers[0] == seen[-1]
        and numbers[-1] == 1
    ):
        return numbers
    return numbers + (numbers <= seen[gap]).cast(pl.Float64) * seen[-1]


def _day_and_month(cells: pl.Series) -> bool:
    """Whether text such as 01.02 is a date rather than a number."""
    return cells.dtype == pl.String and cells.str.contains(r"^\d\d\.\d\d\.?$").all()


def _from_numbers(numbers: pl.Series) -> pl.Series:
    low, high = numbers.to_numpy().min(), numbers.to_numpy().max()
    whole = (numbers == numbers.floor()).all()
    for first, last, suffix in ((1800, 2200, "0101"), (180001, 220012, "01"), (18e6, 22e6, "")):
        if whole and first <= low and high <= last:
            text = numbers.cast(pl.Int64).cast(pl.String) + suffix
            return _as_days(text.str.to_date("%Y%m%d", strict=False))
    if low >= 20_000 and high <= 80_000:
        return numbers - _SERIAL_OF_1970
    for per_second in (1, 1e3, 1e6, 1e9):
        if 1e8 * per_second <= low and high < 1e10 * per_second:
            return numbers / (per_second * _DAY)
    return numbers


def _from_text(table: Table, column: int) -> pl.DataFrame:
    cells = table.column(column)
    spellings = cells.unique(maintain_order=True)
    parts = _parts(spellings)

    def spread(values: pl.Series) -> pl.Series:
        return cells.replace_strict(spellings, values)

    has_year = (parts["numbers"].list.len() + parts["month"].is_not_null() > 2) | parts["long"]
    yearless = not has_year.any()
    orders = [table.options.date_order] if table.options.date_order else ["dmy", "mdy", "ymd"]
    if spellings.str.contains(r"月.*日").all():
        orders = ["mdy"] if yearless else ["ymd"]
    readings = {order: _days(parts, order, yearless) for order in orders}
    fewest = min(days.null_count() for days in readings.values())
    readings = {order: days for order, days in readings.items() if days.null_count() == fewest}
    # A two-digit year comes last unless nothing else fits.
    if "ymd" in readings and len(readings) > 1:
        del readings["ymd"]
    days, *others = readings.values()
    if fewest:
        table.refuse(column, spread(days.is_null()), _REMEDY)
    if others and not days.equals(others[0]):
        choice = table.options.spell("date_order", "dmy", "mdy")
        remedy = f"either the day or the month could come first. Say which with {choice}"
        table.refuse(column, spread(days != others[0]), remedy)
    start = None
    if yearless and days.n_unique() > 364:
        # No gap shows where the year starts, but rows that run day by day do.
        run = days.unique(maintain_order=True)
        steps = run.diff() % 366
        if not (steps <= 2).all() and not (steps >= 364).all():
            table.refuse(column, cells.is_not_null(), _FULL_YEAR)
        start = run[0 if steps[1] <= 2 else -1]
    day = spread(_across_new_year(days, start) if yearless else days)
    found = pl.DataFrame({"time": day + spread(parts["clock"]), "day": day})
    return found.with_columns(yearless=True) if yearless else found


def on_one_calendar(frames: list[pl.DataFrame], place: str) -> list[pl.DataFrame]:
    """Give the `yearless` among several tables' dates the years that keep all closest together."""
    is_loose = ["yearless" in frame and frame["day"].n_unique() < 365 for frame in frames]
    if len(frames) == 1 or not any(is_loose):
        return frames
    loose = pl.concat(frame["day"] for frame in compress(frames, is_loose)).unique()
    in_2000 = _as_days(_as_dates(loose).dt.replace(year=2000))
    if in_2000.n_unique() > 364:
        raise InputError(f"{place}: {_FULL_YEAR}.")
    placed = _across_new_year(in_2000)
    if ends := [
        f["day"].to_numpy().max() for f, free in zip(frames, is_loose, strict=True) if not free
    ]:
        years = round((max(ends) - placed.to_numpy().max()) / 365.25)
        placed = _as_days(_as_dates(placed).dt.offset_by(f"{years}y"))
    move = pl.col("day").replace_strict(loose, placed - loose)
    return [
        frame.with_columns(pl.col("time", "day") + move) if free else frame
        for frame, free in zip(frames, is_loose, strict=True)
    ]


def _as_dates(days: pl.Series) -> pl.Series:
    return days.cast(pl.Int32).cast(pl.Date)


def _as_days(dates: pl.Series) -> pl.Series:
    return dates.cast(pl.Int32).cast(pl.Float64)


def _parts(spellings: pl.Series) -> pl.DataFrame:
    """The numbers of each date, its month if that is a word, and its time of day in UTC."""
    text = pl.col("text").str.normalize("NFKC").str.to_lowercase().str.replace_all(_WEEKDAY, " ")
    frame = pl.DataFrame({"text": spellings}).with_columns(
        text.str.replace(_OTHER_WEEKDAY, "$1").str.replace(r"(\d)t(\d)", "$1 $2")
    )
    frame = frame.with_columns(
        pl.col("text").str.extract_groups(_CLOCK).struct.unnest(),
        date=pl.col("text").str.replace(_CLOCK, " ").str.replace(r"(\d)(st|nd|rd|th)\b", "$1"),
    )

    def number(name: str) -> pl.Expr:
        return pl.col(name).cast(pl.Float64).fill_null(0)

    afternoon = pl.col("half").str.starts_with("p").cast(pl.Float64)
    hour = pl.coalesce(number("hour") % 12 + 12 * afternoon, number("hour"))
    sign = pl.col("sign").replace_strict({"+": 1, "-": -1}, default=0)
    offset = sign * (number("hours") + number("minutes") / 60)
    offset = offset + pl.col("zone").replace_strict(_ZONES, default=0)
    date = pl.col("date").str.replace(r"\b(utc|gmt)\b|z$", "")
    named = [
        pl.when(date.str.contains(rf"(\b|\d)({m})")).then(n + 1) for n, m in enumerate(_MONTHS)
    ]
    month = pl.coalesce(named)
    numbers = date.str.extract_all(r"[0-9]+").cast(pl.List(pl.Int32), strict=False)
    return frame.select(
        numbers=pl.when(month.is_not_null() | ~date.str.contains("[a-z]")).then(numbers),
        month=month,
        long=date.str.contains(r"\d{4}"),
        clock=(hour - offset + number("minute") / 60 + number("second") / 3600) / 24,
    )


def _days(parts: pl.DataFrame, order: str, yearless: bool) -> pl.Series:
    """Days since 1970 under one order of day, month and year; null where that gives no date."""
    first, second, third = (pl.col("numbers").list.get(n, null_on_oob=True) for n in range(3))
    size, month, one = pl.col("numbers").list.len(), pl.col("month"), pl.lit(1)
    named, leap_year = month.is_not_null(), pl.lit(2000)
    year_first = (first > 31) | (order == "ymd")
    shapes = [
        (named & (size == 2) & year_first & (second <= 31), (first, month, second)),
        (named & (size == 2), (second, month, first)),
        (named & (size == 1) & (first > 31), (first, month, one)),
        (named & (size == 1) & yearless, (leap_year, month, first)),
        (named & (size == 0) & yearless, (leap_year, month, one)),
        (~named & (size == 3) & year_first, (first, second, third)),
        (
            ~named & (size == 3),
            (third, second, first) if order == "dmy" else (third, first, second),
        ),
        (~named & (size == 2) & (first > 999), (first, second, one)),
        (~named & (size == 2) & (second > 999), (second, first, one)),
        (
            ~named & (size == 2) & yearless,
            (leap_year, second, first) if order == "dmy" else (leap_year, first, second),
        ),
    ]
    year, month, day = (
        pl.coalesce(pl.when(applies).then(fields[n]) for applies, fields in shapes)
        for n in range(3)
    )
    year = pl.when(year < 69).then(year + 2000).when(year < 100).then(year + 1900).otherwise(year)
    date = pl.format("{}-{}-{}", year, month, day).str.to_date("%Y-%m-%d", strict=False)
    return _as_days(parts.select(date).to_series())


def _across_new_year(days: pl.Series, first: float | None = None) -> pl.Series:
    """Days of the leap year 2000, as a run that starts at `first` or after its longest gap."""
    new_year, leap_day = 10_957, 59
    ordinal = days.to_numpy() - new_year
    is_leap = (ordinal == leap_day).any()
    length = 366 if is_leap else 365
    ordinal = ordinal if is_leap else ordinal - (ordinal > leap_day)
    seen = np.unique(ordinal)
    start = seen[np.argmax(np.diff(seen, prepend=seen[-1] - length))]
    start = start if first is None else ordinal[days.to_numpy() == first][0]
    # The year is unknown; any will do that puts February in a year of the right length.
    february_follows = start > leap_day
    origin = (new_year if is_leap else new_year + 731) - length * february_follows
    return pl.Series(origin + ordinal + length * (ordinal < start))

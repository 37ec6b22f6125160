"""Read a column of dates by what its cells are: dates, periods, numbers or text."""

from collections.abc import Callable

import polars as pl

from jaxalloc._io.tables.dates.days import REMEDY, SECONDS_A_DAY, UNIT_DAYS, as_days
from jaxalloc._io.tables.dates.periods import counted, period_starts, unwrapped
from jaxalloc._io.tables.dates.text import from_text, mostly_dates
from jaxalloc._io.tables.table import Table

_SERIAL_OF_1970 = 25_569
# A spreadsheet's numbers for 1954 to 2119.
_SERIALS = (20_000, 80_000)
_YEARS = (1800, 2200)
# Unix times of 1973 to 2286.
_UNIX_SECONDS = (1e8, 1e10)
# The days of the years 1 to 9999, which Python can show.
_CALENDAR = (-719_162, 2_932_896)
# 250304, 20250304, or that with an hour, minute and second. As a Unix time it would be past 2033.
_PACKED = r"^([0-9]{5,8}|(199|20[0-9])[0-9]{5}([0-9]{2}){1,3})$"
# Days and months, or months and years, that look like numbers with a fraction.
_DOTTED = r"^(\d\d\.\d\d\.?|(19|20)\d\d\.(0[1-9]|1[0-2])|\d\d?\.(19|20)\d\d)$"
_SAMPLE = 100


def read_dates(
    table: Table, column: int, unit: str = "day", tell: Callable[[str], None] = lambda _: None
) -> pl.DataFrame:
    """Each row's `time`, in days since 1970 UTC, and its `day` on the calendar as written.

    Plain numbers that are no dates count so many of `unit`, and are marked `numbered`. Dates
    without a year are put in the shortest run of days that holds them, which may cross New Year,
    and marked `yearless`. A range of days is dated by its first, and marked `ranged`. `tell` takes
    a line for each choice that was made.
    """
    found = _read(table, column, unit, tell)
    is_possible = found["time"].is_between(*_CALENDAR).fill_null(False)
    table.refuse(column, ~is_possible, REMEDY)
    return found


def _read(table: Table, column: int, unit: str, tell: Callable[[str], None]) -> pl.DataFrame:
    cells = table.column(column)
    table.refuse(column, cells.is_null(), REMEDY)
    if cells.dtype == pl.String and cells.str.contains(r"^[12]\d{3}-\d\d-\d\d$").all():
        # The usual spelling needs none of the costly search below.
        cells = cells.str.to_date("%Y-%m-%d", strict=False)
    if cells.dtype == pl.Date:
        return _at(as_days(cells))
    if cells.dtype == pl.Datetime:
        time = cells.dt.epoch("ms") / (1000 * SECONDS_A_DAY)
        return pl.DataFrame({"time": time, "day": as_days(cells.dt.date())})
    if not (cells.dtype.is_numeric() or cells.dtype == pl.String):
        table.refuse(column, cells.is_not_null(), REMEDY)
    if (starts := period_starts(cells, unit)) is not None:
        return _at(starts)

    numbers = cells.cast(pl.Float64, strict=False)
    if numbers.has_nulls() and (labelled := counted(cells)):
        numbers, unit = labelled
        table.refuse(column, numbers.is_null(), REMEDY)
        cells = numbers
    is_dotted = cells.dtype == pl.String and cells.str.contains(_DOTTED).all()
    if numbers.has_nulls() or is_dotted:
        return from_text(table, column, cells, unit, tell)
    table.refuse(column, ~numbers.is_finite(), REMEDY)
    has_leading_zero = cells.dtype == pl.String and cells.str.contains(r"^0\d{5}").any()
    if numbers.is_between(*_SERIALS).all() and not has_leading_zero:
        return _at(numbers - _SERIAL_OF_1970)
    if (digits := _packed_dates(numbers)) is not None:
        return from_text(table, column, digits, unit, tell)
    return _from_numbers(numbers, unit)


def _at(time: pl.Series) -> pl.DataFrame:
    return pl.DataFrame({"time": time, "day": time.floor()})


def _packed_dates(numbers: pl.Series) -> pl.Series | None:
    """The digits of numbers that are dates without separators."""
    if not (numbers == numbers.floor()).all():
        return None
    digits = numbers.cast(pl.Int64, strict=False).cast(pl.String).fill_null("")
    if not digits.str.contains(_PACKED).all():
        return None
    return digits if mostly_dates(digits.unique(maintain_order=True).head(_SAMPLE)) else None


def _from_numbers(numbers: pl.Series, unit: str) -> pl.DataFrame:
    """Years, Unix times, or else so many of `unit`."""
    if numbers.is_between(*_YEARS).all() and (numbers == numbers.floor()).all():
        return _at(as_days(pl.select(pl.date(pl.lit(numbers).cast(pl.Int32), 1, 1)).to_series()))
    for per_second in (1, 1e3, 1e6, 1e9):
        if (numbers / per_second).is_between(*_UNIX_SECONDS, closed="left").all():
            return _at(numbers / (per_second * SECONDS_A_DAY))
    return _at(unwrapped(numbers, unit) * UNIT_DAYS[unit]).with_columns(numbered=True)

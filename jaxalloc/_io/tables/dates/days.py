"""Dates as days since 1970."""

import polars as pl

UNIT_DAYS = {"day": 1.0, "week": 7.0, "month": 365.25 / 12, "quarter": 365.25 / 4, "year": 365.25}
SECONDS_A_DAY = 86_400
REMEDY = "write a date such as 2025-01-31"


def as_dates(days: pl.Series) -> pl.Series:
    """The dates of whole days."""
    return days.cast(pl.Int32).cast(pl.Date)


def as_days(dates: pl.Series) -> pl.Series:
    """The days of dates, as floats."""
    return dates.cast(pl.Int32).cast(pl.Float64)

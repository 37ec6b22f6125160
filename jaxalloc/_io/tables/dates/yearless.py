"""Put dates that name no year on the calendar."""

from itertools import compress

import numpy as np
import polars as pl

from jaxalloc._core.errors import InputError
from jaxalloc._io.tables.dates.days import as_dates, as_days

FULL_YEAR = "the dates fill a year and name none, so their order is unknown. Add the year"


def in_one_run(days: pl.Series) -> pl.Series | None:
    """Days of the leap year 2000 as the shortest run that holds them; `None` if that is unclear."""
    if days.n_unique() < 365:
        return _across_new_year(days)
    # No gap shows where the year starts, but rows that run day by day do.
    run = days.unique(maintain_order=True)
    steps = run.diff() % 366
    if (steps <= 2).all():
        return _across_new_year(days, run[0])
    return _across_new_year(days, run[-1]) if (steps >= 364).all() else None


def on_one_calendar(frames: list[pl.DataFrame], place: str) -> list[pl.DataFrame]:
    """Give the `yearless` among several tables' dates the years that keep all closest together."""
    is_loose = ["yearless" in frame and frame["day"].n_unique() < 365 for frame in frames]
    if len(frames) == 1 or not any(is_loose):
        return frames
    loose = pl.concat(frame["day"] for frame in compress(frames, is_loose)).unique()
    in_2000 = as_days(as_dates(loose).dt.replace(year=2000))
    if in_2000.n_unique() > 364:
        raise InputError(f"{place}: {FULL_YEAR}.")
    placed = _across_new_year(in_2000)
    if ends := [
        f["day"].to_numpy().max() for f, free in zip(frames, is_loose, strict=True) if not free
    ]:
        years = round((max(ends) - placed.to_numpy().max()) / 365.25)
        placed = as_days(as_dates(placed).dt.offset_by(f"{years}y"))
    move = pl.col("day").replace_strict(loose, placed - loose)
    return [
        frame.with_columns(pl.col("time", "day") + move) if free else frame
        for frame, free in zip(frames, is_loose, strict=True)
    ]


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

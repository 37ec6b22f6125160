"""A history as read, for the user to look at."""

import os
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import polars as pl

from jaxalloc._core.errors import InputError, suggestion
from jaxalloc._core.printing import Printable
from jaxalloc._core.words import printable
from jaxalloc._io.history import read
from jaxalloc._io.history.notes import Notes
from jaxalloc._io.history.options import HistoryOptions
from jaxalloc._io.tables.options import KEYWORD

_MILLISECONDS_A_DAY = 86_400_000


@dataclass(frozen=True, repr=False)
class Reading(Printable):
    """A history as `calibrate` would read it."""

    _history: read.History
    _notes: Notes

    def _headline(self) -> str:
        size = f"{len(self._history.names):,} creator(s), {len(self._history.time):,} rows"
        return "\n  ".join(map(printable, [f"Reading of {size}", *self.readings, *self.warnings]))

    @property
    def readings(self) -> tuple[str, ...]:
        """Each choice that was made, in words."""
        return tuple(self._notes.readings)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What was odd or left out."""
        return tuple(self._notes.warnings)

    def to_frame(self) -> pl.DataFrame:
        """A row for each creator and time; null where an amount is unknown.

        The columns are `creator`, `day` (from the first row), `date` (if the files have dates),
        `traffic` (since the row before), `followers` (totals), and any `ad_revenue` and
        `follower_revenue`.
        """
        history = self._history
        columns: dict[str, Any] = {
            "creator": pl.Series(history.names).gather(history.creator),
            "day": history.time,
        }
        if history.origin is not None:
            moments = np.round((history.origin + history.time) * _MILLISECONDS_A_DAY).astype(
                np.int64
            )
            dates = pl.Series(moments).cast(pl.Datetime("ms"))
            columns["date"] = (
                dates if (moments % _MILLISECONDS_A_DAY).any() else dates.cast(pl.Date)
            )
        columns |= {"traffic": history.traffic, "followers": history.followers} | history.revenue
        return pl.DataFrame(columns).fill_nan(None)

    def totals(self) -> pl.DataFrame:
        """A row for each creator, to hold against the platform's own figures.

        Amounts are summed from the second row on, since those of the first precede the history.
        """
        rows = self.to_frame()
        when = pl.col("date" if "date" in rows else "day")
        return (
            rows.group_by("creator", maintain_order=True)
            .agg(
                pl.len().alias("rows"),
                when.first().alias("start"),
                when.last().alias("end"),
                pl.col("followers").first().alias("first_followers"),
                pl.col("followers").last().alias("last_followers"),
                pl.col("traffic", *self._history.revenue).slice(1).sum(),
            )
            .rename({"creator": "name"})
        )


def read_history(files: Any, **options: Any) -> Reading:
    """Read analytics exports as `calibrate` does, without the fit.

    Args:
        files: a path, a pandas or polars frame, a dict of columns, or a list of these.
        **options: the reading options of `calibrate`, such as `traffic_as="totals"`.

    Raises:
        InputError: with the place and the remedy, if the files cannot be read in just one way.
    """
    known = [option.name for option in fields(HistoryOptions) if option.name != "style"]
    for key in options.keys() - known:
        raise InputError(f"The option {key!r} is unknown. {suggestion(key, known)}")
    is_one = (
        isinstance(files, str | os.PathLike)
        or hasattr(files, "columns")
        or hasattr(files, "keys")
        or not hasattr(files, "__iter__")
    )
    return Reading(
        *read.read_history(
            [files] if is_one else list(files), HistoryOptions(**options, style=KEYWORD)
        )
    )

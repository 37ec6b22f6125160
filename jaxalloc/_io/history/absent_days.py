"""Put back the days with no views, which a table grouped by date and creator leaves out.

Such a table has rows of one view, skips some creators' days, and never shows a zero. Only dates on
which some creator has a row are put back: one that all lack is more likely lost from the export.
"""

import polars as pl

from jaxalloc._io.history.notes import Notes
from jaxalloc._io.history.options import HistoryOptions
from jaxalloc._io.history.source import Source
from jaxalloc._io.tables.table import MAX_ROWS

# A shorter absence is no sign of having left. Exports that end a few days apart must lose nobody.
ABSENT_DAYS = 14.0
# If a creator's views would all miss the first or last dates with a lesser chance, it joined late,
# or has left.
_LEAST_CHANCE = 1e-3
# A table may grow to this many times its rows, so that a small file cannot exhaust the memory.
_MOST_GROWTH = 100

_WHEN = ["creator", "time"]


def with_days_without_views(
    rows: pl.DataFrame, sources: list[Source], options: HistoryOptions, notes: Notes
) -> pl.DataFrame:
    """Merged rows, with no traffic and no new followers on the days that were left out."""
    holders = [source for source in sources if "traffic" in source.headings]
    if not holders or "traffic_total" in rows or options.traffic_as == "daily":
        return rows
    is_log = all(source.is_view_log for source in holders)
    if not (is_log or _could_hide_zeros(rows)):
        return rows
    listed = pl.concat(source.rows.select("creator", time="day") for source in holders).unique()
    dates = listed.select(pl.col("time").unique().sort()).with_row_index("place")
    spans = _spans(rows.join(listed, on=_WHEN, how="semi").join(dates, on="time"))
    if not (is_log or spans["has_gap"].any()):
        return rows
    if len(spans) * len(dates) > min(_MOST_GROWTH * len(rows), MAX_ROWS):
        notes.warn(
            "Days with no views seem to be left out, but are too many to put back, so small "
            "creators' usual traffic is too high. Sum the rows by the week, or export fewer dates."
        )
        return rows

    places = _places(spans, dates, has_gains="gain" in rows)
    absent = places.join(dates, on="place").select(_WHEN).join(listed, on=_WHEN, how="anti")
    if not len(absent):
        return rows
    notes.tell(f"absent days: {len(absent):,}, taken to have had no views")
    return _filled(rows, absent)


def _could_hide_zeros(rows: pl.DataFrame) -> bool:
    """Whether rows are dated by the day, and their counts of views come down to one."""
    traffic, time = pl.col("traffic"), pl.col("time")
    # A day with follows but no views has a row, and a zero.
    is_empty = (traffic == 0) & (pl.col("gain").fill_null(0) == 0 if "gain" in rows else True)
    are_counts = (traffic == traffic.round()).all() & (traffic == 1).any() & (traffic > 1).any()
    return bool(rows.select(are_counts & ~is_empty.any() & (time == time.floor()).all()).item())


def _spans(rows: pl.DataFrame) -> pl.DataFrame:
    """Each creator's first and last place among the dates, its last date, and its views."""
    place = pl.col("place").cast(pl.Int64)
    return rows.group_by("creator").agg(
        first=place.min(),
        last=place.max(),
        ends=pl.col("time").max(),
        views=pl.col("traffic").sum(),
        has_gap=place.max() - place.min() >= pl.len(),
    )


def _places(spans: pl.DataFrame, dates: pl.DataFrame, has_gains: bool) -> pl.DataFrame:
    """A row for each creator and each date on which it was there."""
    first, last, count = pl.col("first"), pl.col("last"), len(dates)

    def is_chance(missed: pl.Expr) -> pl.Expr:
        return (1 - missed / count) ** pl.col("views") > _LEAST_CHANCE

    # A first total of followers does not say what the total was before it.
    starts = pl.when(is_chance(first) & has_gains).then(0).otherwise(first)
    is_recent = dates["time"][-1] - pl.col("ends") <= ABSENT_DAYS
    stops = pl.when(is_recent | is_chance(count - 1 - last)).then(count).otherwise(last + 1)
    return spans.select("creator", place=pl.int_ranges(starts, stops, dtype=pl.UInt32)).explode(
        "place"
    )


def _filled(rows: pl.DataFrame, absent: pl.DataFrame) -> pl.DataFrame:
    """The rows with the absent ones. Another table may have given those their followers."""
    marked = absent.with_columns(is_absent=True)
    rows = rows.join(marked, on=_WHEN, how="full", coalesce=True).sort(_WHEN)

    def where_absent(name: str, value: pl.Expr) -> pl.Expr:
        return pl.coalesce(name, pl.when("is_absent").then(value))

    rows = rows.with_columns(where_absent("traffic", pl.lit(0.0)))
    if "gain" in rows:
        rows = rows.with_columns(where_absent("gain", pl.lit(0.0)))
    elif "followers" in rows:
        before = pl.col("followers").forward_fill().over("creator")
        rows = rows.with_columns(where_absent("followers", before))
    return rows.drop("is_absent")

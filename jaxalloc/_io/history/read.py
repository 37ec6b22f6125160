"""Read a history."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from jaxalloc._errors import InputError
from jaxalloc._io.history.columns import (
    Source,
    has_column,
    known_headings,
    missing_column,
    read_source,
)
from jaxalloc._io.history.merge import Notes, merge
from jaxalloc._io.history.options import HistoryOptions
from jaxalloc._io.history.readings import revenue_reading
from jaxalloc._io.tables.dates import on_one_calendar
from jaxalloc._io.tables.read import read_tables
from jaxalloc._io.tables.table import Table

_REVENUES = ("ad_revenue", "follower_revenue")


@dataclass(frozen=True)
class History:
    """Rows sorted by creator and time. Amounts are since the creator's row before; NaN if unknown.

    Attributes:
        names: the creators, in order of appearance.
        creator: each row's, by number.
        time: in days from the first row of all.
        followers: the total at that time.
        traffic: on a creator's first row, all that is recorded up to then.
        revenue: "ad_revenue" and "follower_revenue", where there is a column.
    """

    names: tuple[str, ...]
    creator: np.ndarray
    time: np.ndarray
    followers: np.ndarray
    traffic: np.ndarray
    revenue: dict[str, np.ndarray]

    @property
    def first(self) -> np.ndarray:
        """Whether each row is its creator's first."""
        return np.diff(self.creator, prepend=-1) > 0

    @property
    def last(self) -> np.ndarray:
        return np.roll(self.first, -1)

    @property
    def usable(self) -> np.ndarray:
        """Whether each row ends an interval whose traffic is known."""
        return ~self.first & np.isfinite(self.traffic)

    @property
    def elapsed(self) -> np.ndarray:
        return np.where(self.first, 0.0, np.diff(self.time, prepend=0.0))

    @property
    def gain(self) -> np.ndarray:
        return np.where(self.first, 0.0, np.diff(self.followers, prepend=0.0))

    def total(self, values: np.ndarray, where: np.ndarray) -> np.ndarray:
        """Each creator's sum over some rows."""
        return np.bincount(self.creator[where], values[where], len(self.names)).astype(float)

    def keep(self, rows: np.ndarray) -> "History":
        arrays = {
            key: getattr(self, key)[rows] for key in ("creator", "time", "followers", "traffic")
        }
        return replace(self, revenue={k: v[rows] for k, v in self.revenue.items()}, **arrays)


def read_history(inputs: Sequence[Any], options: HistoryOptions) -> tuple[History, Notes]:
    """The history in some files or frames, and how it was read."""
    known = known_headings(options)
    tables = [read_tables(source, known, options) for source in inputs]
    needed = ["followers"] + ["traffic"] * (options.constant_traffic is None)
    needed += [metric for metric in _REVENUES if getattr(options, f"{metric}_column")]
    sources, notes = dated_sources(tables, needed, options), Notes()
    rows, names = merge(sources, options, notes)
    if options.constant_traffic is not None:
        rows = rows.with_columns(traffic=pl.lit(float(options.constant_traffic)))
        notes.kinds["traffic"] = "counts"
        notes.readings.append(f"traffic: {options.constant_traffic:g} a row, as given")
    rows = _with_follower_totals(rows, options, notes)
    rows = _with_traffic_counts(rows, notes)
    for metric in _REVENUES:
        if metric in rows.columns:
            heading = next(s.headings[metric] for s in sources if metric in s.headings)
            rows = _with_revenue_counts(rows, metric, heading, options, notes)
    history = _as_history(_between_follower_counts(rows, notes), names, notes)
    if not history.total(history.traffic, history.usable).any():
        raise InputError(
            f"{', '.join(source.name for source in sources)}: no creator has traffic between two "
            "dates with followers. Give at least two dates, with both figures on the same ones."
        )
    return history, notes


def dated_sources(
    inputs: list[list[Table]], needed: list[str], options: HistoryOptions
) -> list[Source]:
    """The sources in each input's tables. Sheets may be idle, but a whole input may not."""
    found = [[read_source(table, options) for table in tables] for tables in inputs]
    sources = [source for sheets in found for source in sheets if source is not None]
    absent = [role for role in needed if not any(role in source.headings for source in sources)]
    for tables, sheets in zip(inputs, found, strict=True):
        if not any(sheets):
            is_dated = any(has_column(table, "date", options) for table in tables)
            raise missing_column(tables, (absent or needed)[0] if is_dated else "date", options)
    if absent:
        raise missing_column([table for tables in inputs for table in tables], absent[0], options)
    place = ", ".join(source.name for source in sources)
    dated = on_one_calendar([source.rows for source in sources], place)
    return [replace(source, rows=rows) for source, rows in zip(sources, dated, strict=True)]


def _own(expression: pl.Expr) -> pl.Expr:
    return expression.over("creator")


def _with_follower_totals(
    rows: pl.DataFrame, options: HistoryOptions, notes: Notes
) -> pl.DataFrame:
    """Followers as totals; `blind` marks a row whose change in followers is unknown."""
    if notes.kinds["followers"] == "totals":
        return rows.with_columns(blind=False)
    change = pl.col("followers")
    if "lost" in rows.columns and not notes.headings["followers"].lower().startswith("net"):
        change = change - pl.col("lost").abs().fill_null(0)
        notes.readings.append("followers lost: taken off those gained")
    start = options.start_followers or 0.0
    if options.start_followers is None:
        notes.warnings.append(
            "The history has new followers but no totals, so followers are counted from zero, "
            "and conversion and capacity cannot be told. "
            f"Give the number at the start with {options.spell('start_followers', 'N')}."
        )
    rows = rows.with_columns(blind=change.is_null(), followers=change.fill_null(0))
    # A row one step before the first lets the first count be used like any other.
    step = rows.select(_own(pl.col("time").diff()).median()).item() or 1.0
    opening = rows.group_by("creator").agg(time=pl.col("time").min() - step)
    opening = opening.with_columns(followers=pl.lit(0.0), blind=False)
    if notes.kinds["traffic"] != "totals":
        opening = opening.with_columns(traffic=pl.lit(0.0))
    rows = pl.concat([opening, rows], how="diagonal").sort("creator", "time")
    running = pl.col("followers").cum_sum()
    return rows.with_columns(_own(running + pl.max_horizontal(start, -running.min())))


def _with_traffic_counts(rows: pl.DataFrame, notes: Notes) -> pl.DataFrame:
    """Traffic since the row before, null where it is unknown."""
    traffic = pl.col("traffic")
    if notes.kinds["traffic"] == "daily" and notes.kinds["followers"] == "totals":
        gap = _own(pl.col("time").diff())
        follows_gap = (gap > 1.5 * gap.median()).fill_null(False)
        return rows.with_columns(traffic=pl.when(~follows_gap).then(traffic))
    if notes.kinds["traffic"] != "totals":
        return rows
    # A total that is absent, or dips for one row, only joins two intervals into one.
    dips = (traffic < traffic.shift()) & (traffic.shift(-1) >= traffic.shift())
    total = pl.when(~_own(dips).fill_null(False)).then(traffic)
    rows = rows.with_columns(traffic=total)
    inside = _own(traffic.forward_fill().is_not_null() & traffic.backward_fill().is_not_null())
    bridged = inside & traffic.is_null()
    step = _own(traffic.forward_fill().diff())
    opens = _own(pl.int_range(pl.len()) == 0)
    return rows.with_columns(
        traffic=pl.when(opens).then(traffic).when(inside & (step >= 0)).then(step),
        followers=pl.when(~bridged).then("followers"),
    )


def _with_revenue_counts(
    rows: pl.DataFrame, metric: str, heading: str, options: HistoryOptions, notes: Notes
) -> pl.DataFrame:
    follower_days = pl.col("followers") * _own(pl.col("time").diff())
    driver = pl.col("traffic") if metric == "ad_revenue" else follower_days
    kind = revenue_reading(rows.with_columns(driver=driver), metric, options)
    notes.read(metric, heading, kind)
    return rows.with_columns(_own(pl.col(metric).diff())) if kind == "totals" else rows


def _between_follower_counts(rows: pl.DataFrame, notes: Notes) -> pl.DataFrame:
    """Carry the amounts of a row without followers on to the next row that has them."""
    rows = rows.with_columns(traffic=pl.when(~pl.col("blind")).then("traffic"))
    if not rows["followers"].has_nulls():
        return rows
    amounts = [name for name in ("traffic", *_REVENUES) if name in rows.columns]
    closes = pl.col("followers").is_not_null()
    merged = rows.group_by(
        "creator", closes.cum_sum().sub(closes).alias("run"), maintain_order=True
    )
    sums = (pl.when(~pl.col(name).has_nulls()).then(pl.col(name).sum()) for name in amounts)
    kept = merged.agg(pl.col("time", "followers").last(), *sums).drop_nulls("followers")
    notes.readings.append(f"incomplete rows: {len(rows) - len(kept):,}, joined to the next")
    return kept


def _as_history(rows: pl.DataFrame, names: tuple[str, ...], notes: Notes) -> History:
    present, creator = np.unique(rows["creator"].to_numpy(), return_inverse=True)
    if absent := sorted(set(range(len(names))) - set(present.tolist())):
        notes.warnings.append(
            f"{len(absent):,} of the creators, such as {names[absent[0]]!r}, have no count of "
            "followers and are left out."
        )
    columns = {name: rows[name].to_numpy() for name in rows.columns}
    history = History(
        tuple(names[number] for number in present),
        creator,
        columns["time"] - columns["time"].min(initial=np.inf),
        columns["followers"],
        columns["traffic"],
        {name: columns[name] for name in _REVENUES if name in columns},
    )
    if unknown := int((~history.first & ~history.usable).sum()):
        notes.warnings.append(
            f"{unknown:,} of {len(creator):,} rows are left out of the fit: a value or a day is "
            "missing there, or the running total of traffic falls."
        )
    return history

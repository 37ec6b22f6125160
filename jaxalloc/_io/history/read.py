"""Read a history."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxalloc._core.errors import InputError
from jaxalloc._io.history.absent_days import with_days_without_views
from jaxalloc._io.history.accounts import close_accounts
from jaxalloc._io.history.followers import with_follower_totals
from jaxalloc._io.history.gather import gather
from jaxalloc._io.history.interpret import interpret
from jaxalloc._io.history.meaning import REVENUES, KnownHeadings
from jaxalloc._io.history.merge import merge
from jaxalloc._io.history.names import numbered
from jaxalloc._io.history.notes import Notes
from jaxalloc._io.history.options import HistoryOptions
from jaxalloc._io.history.owners import with_owners
from jaxalloc._io.history.source import Source
from jaxalloc._io.history.strays import without_stray_dates
from jaxalloc._io.history.totals_or_counts import failed_zeros, revenue_reading
from jaxalloc._io.history.traffic import with_traffic_counts
from jaxalloc._io.history.view_log import summed_by_day
from jaxalloc._io.tables.identity import Directory
from jaxalloc._io.tables.read import read_tables
from jaxalloc._io.tables.table import Table

_MOST_CAUSES = 2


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
        origin: the time of the first row in days since 1970, if the rows have calendar dates.
        ids, former_names: what else the creators are known by, as in a `Directory`.
    """

    names: tuple[str, ...]
    creator: np.ndarray
    time: np.ndarray
    followers: np.ndarray
    traffic: np.ndarray
    revenue: dict[str, np.ndarray]
    origin: float | None = None
    ids: tuple[str | None, ...] = ()
    former_names: tuple[tuple[str, int], ...] = ()

    @property
    def directory(self) -> Directory:
        return Directory(self.names, self.ids, self.former_names)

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


class FollowerRows(NamedTuple):
    """Merged rows with followers as totals. `origins` says which source's row went into which."""

    rows: pl.DataFrame
    creators: Directory
    sources: list[Source]
    origins: pl.DataFrame


def read_history(inputs: Sequence[Any], options: HistoryOptions) -> tuple[History, Notes]:
    """The history in some files or frames, and how it was read."""
    if not len(inputs):
        raise InputError("No history is given. Name at least one file.")
    known, notes = KnownHeadings(options), Notes()
    tables = [read_tables(source, known, options, pass_over=notes.pass_over) for source in inputs]
    try:
        return _history(tables, options, notes), notes
    except InputError as error:
        # What was odd about a file may be why nothing could be made of it.
        causes = [warning for own in tables for table in own for warning in table.warnings]
        causes += [f"{name} was passed over ({why})." for name, why in notes.passed_over]
        raise InputError(" ".join([str(error), *causes[:_MOST_CAUSES]])) from None


def _history(tables: list[list[Table]], options: HistoryOptions, notes: Notes) -> History:
    needed = ["followers"] + ["traffic"] * (options.constant_traffic is None)
    rows, creators, sources, origins = follower_rows(tables, needed, options, notes)
    rows = with_traffic_counts(rows, notes)
    for metric in REVENUES:
        rows = _with_revenue_counts(rows, metric, sources, options, notes)
    rows = _between_follower_counts(rows, notes)
    history = _as_history(rows, creators, has_calendar_dates(sources), notes)
    if not history.total(history.traffic, history.usable).any():
        raise InputError(
            f"{', '.join(source.name for source in sources)}: no creator has traffic between two "
            "dates with followers. Give at least two dates, with both figures on the same ones."
        )
    close_accounts(sources, origins, rows, notes)
    return history


def follower_rows(
    inputs: list[list[Table]], needed: list[str], options: HistoryOptions, notes: Notes
) -> FollowerRows:
    """Merge the tables of each input, which must hold the `needed` metrics between them."""
    sources, apart = gather(inputs, needed, options, notes)
    if "traffic" not in needed and options.constant_traffic is None:
        for metric in ("traffic", *REVENUES):
            sources = [s.without(metric) if metric in s.headings else s for s in sources]
    sources, apart, creators = numbered(*with_owners(sources, apart, options, notes))
    # One creator may have been spelt in several ways.
    sources = [summed_by_day(s, "creator") if s.is_view_log else s for s in sources]
    if has_calendar_dates(sources):
        sources = without_stray_dates(sources, notes)
    schema = {"creator": pl.Int64, "day": pl.Float64, "followers": pl.Float64}
    stated = pl.concat([pl.DataFrame(schema=schema), *(s.rows.select(*schema) for s in apart)])
    sources = interpret(sources, stated, options, notes)
    rows, origins = merge(sources, options, notes)
    for source in apart:
        _account_for_totals(source, "gain" in rows, options, notes)
    if options.constant_traffic is None or any(source.is_view_log for source in sources):
        rows = with_days_without_views(rows, sources, options, notes)
    else:
        rows = rows.with_columns(traffic=pl.lit(float(options.constant_traffic)))
        notes.kinds["traffic"] = "counts"
        notes.tell(f"traffic: {options.constant_traffic:g} a row, as given")
    rows = with_follower_totals(rows, stated, creators.names, options, notes)
    return FollowerRows(rows=rows, creators=creators, sources=sources, origins=origins)


def _account_for_totals(
    stated: Source, has_gains: bool, options: HistoryOptions, notes: Notes
) -> None:
    """Totals that are stated apart from the history serve only to anchor its gains."""
    account, rows = stated.table.account, stated.rows
    strangers = rows.filter(pl.col("creator").is_null())
    if has_gains and len(strangers):
        account.leave_out(strangers["row"], "its creator is not in the history")
        notes.warn(
            f"{stated.name}: {len(strangers):,} total(s), such as that of "
            f"{strangers['label'][0]!r}, match no creator of the history."
        )
    if has_gains and options.start_followers is None:
        account.use(rows.drop_nulls("creator")["row"])
    else:
        account.leave_out(rows["row"], "a total that is not needed")


def has_calendar_dates(sources: list[Source]) -> bool:
    """Whether all rows' times are days since 1970: none is a plain number or lacks its year."""
    return not any("numbered" in s.rows or "yearless" in s.rows for s in sources)


def _own(expression: pl.Expr) -> pl.Expr:
    return expression.over("creator")


def _with_revenue_counts(
    rows: pl.DataFrame, metric: str, sources: list[Source], options: HistoryOptions, notes: Notes
) -> pl.DataFrame:
    """Revenue since the row before, summed over its kinds of income."""
    follower_days = pl.col("followers") * _own(pl.col("time").diff())
    driver = pl.col("traffic") if metric == "ad_revenue" else follower_days
    incomes: dict[str, list[str]] = {}
    for column in (name for name in rows.columns if name.startswith(f"{metric}:")):
        value = pl.col(column)
        intact = rows.with_columns(
            pl.when(~failed_zeros(column) | pl.col("followers").is_not_null()).then(value),
            driver=driver,
        )
        kind = revenue_reading(intact, column, options)
        for source in (source for source in sources if column in source.headings):
            notes.read(metric, source.headings[column], kind)
        if kind == "totals":
            rows = rows.with_columns(pl.when(~failed_zeros(column)).then(value))
            rows = rows.with_columns(
                _own(pl.when(value.backward_fill().is_not_null()).then(value.forward_fill().diff()))
            )
        incomes.setdefault(column.split(":")[1], []).append(column)
    if not incomes:
        return rows
    parts = [pl.coalesce(columns) for columns in incomes.values()]
    return rows.with_columns(
        pl.when(pl.coalesce(parts).is_not_null()).then(pl.sum_horizontal(parts)).alias(metric)
    )


def _between_follower_counts(rows: pl.DataFrame, notes: Notes) -> pl.DataFrame:
    """Carry the amounts of a row without followers on to the next row that has them."""
    rows = rows.with_columns(traffic=pl.when(~pl.col("gain_unknown")).then("traffic"))
    if not rows["followers"].has_nulls():
        return rows
    amounts = [name for name in ("traffic", *REVENUES) if name in rows.columns]
    closes = pl.col("followers").is_not_null()
    merged = rows.group_by(
        "creator", closes.cum_sum().sub(closes).alias("run"), maintain_order=True
    )
    sums = (pl.when(~pl.col(name).has_nulls()).then(pl.col(name).sum()) for name in amounts)
    kept = merged.agg(pl.col("time", "followers").last(), *sums).drop_nulls("followers")
    notes.readings.append(f"incomplete rows: {len(rows) - len(kept):,}, joined to the next")
    return kept


def _as_history(rows: pl.DataFrame, creators: Directory, is_dated: bool, notes: Notes) -> History:
    names = creators.names
    present, creator = np.unique(rows["creator"].to_numpy(), return_inverse=True)
    if absent := sorted(set(range(len(names))) - set(present.tolist())):
        notes.warnings.append(
            f"{len(absent):,} of the creators, such as {names[absent[0]]!r}, have no count of "
            "followers and are left out."
        )
    columns = {name: rows[name].to_numpy() for name in rows.columns}
    origin = float(columns["time"].min(initial=np.inf))
    kept = creators.of(present)
    history = History(
        kept.names,
        creator,
        columns["time"] - origin,
        # Adding zero turns a negative zero into zero.
        columns["followers"] + 0.0,
        columns["traffic"] + 0.0,
        {name: columns[name] for name in REVENUES if name in columns},
        origin if is_dated else None,
        kept.ids,
        kept.former,
    )
    if unknown := int((~history.first & ~history.usable).sum()):
        notes.remark(
            f"{unknown:,} of {len(creator):,} rows are left out of the fit: a value or a day is "
            "missing there, or views were taken away or restored."
        )
    return history

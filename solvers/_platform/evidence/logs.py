"""What the ranker's logs show: this run's, and the sums that earlier runs stored."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from jaxalloc._io.files.day_file import CELL_KEYS, LogDay
from jaxalloc._io.files.plan_file import StoredPlan
from jaxalloc._io.log.read import directory_of
from jaxalloc._io.tables.identity import Directory
from jaxalloc._results.notices import Notices
from jaxalloc.solvers._platform.evidence import holdout
from jaxalloc.solvers._platform.evidence.boosts_in_force import changes_in_force
from jaxalloc.solvers._platform.evidence.days import (
    BUCKETS,
    NewDay,
    ServedLog,
    merged_days,
    with_buckets,
)
from jaxalloc.solvers._platform.evidence.rates import Rates, fit_rates
from jaxalloc.solvers._platform.evidence.tuning import RATES

_REMEMBERED_DAYS = 4 * RATES.half_life
# So many days' cells are held at a time.
_DAYS_AT_ONCE = 14


@dataclass(frozen=True)
class LoggedDays:
    """Days of the log, in order of time.

    Attributes:
        creators: all who were shown on any, or would have been.
        totals: for each day a row for each `creator`, with its `views`, `usual` views and outcomes,
            scaled up from any sample.
    """

    days: tuple[LogDay, ...] = ()
    creators: Directory = Directory(())
    totals: tuple[pl.DataFrame, ...] = ()

    @staticmethod
    def of(days: Sequence[LogDay]) -> "LoggedDays":
        if not days:
            return LoggedDays()
        days = sorted(days, key=lambda day: (day.header.first, day.name))
        tables = []
        for day in days:
            amounts = pl.col("views", "usual", *day.header.outcomes).cast(pl.Float64)
            by_creator = day.cells().group_by("key", "name", maintain_order=True)
            tables.append(by_creator.agg(amounts.sum() / day.header.sample))
        listed = pl.concat(table.select("key", "name") for table in tables)
        spellings = listed.unique(keep="last", maintain_order=True)
        creators, numbers = directory_of(spellings)
        numbered = spellings.with_columns(creator=numbers)
        totals = (table.join(numbered, ["key", "name"], maintain_order="left") for table in tables)
        return LoggedDays(tuple(days), creators, tuple(totals))

    def between(self, start: float, end: float) -> list[int]:
        """The numbers of the days whose middle lies in a stretch of time."""
        headers = enumerate(day.header for day in self.days)
        return [number for number, one in headers if start <= (one.first + one.last) / 2 < end]

    def total(self, numbers: Sequence[int], column: str) -> np.ndarray:
        """Each creator's sum over some days, and a last entry of 0 for a stranger."""
        size = len(self.creators) + 1
        tables = (self.totals[number] for number in numbers)
        sums = (np.bincount(one["creator"], one[column], size) for one in tables if column in one)
        return sum(sums, np.zeros(size))

    def places_of(self, others: Directory) -> np.ndarray:
        """The number here of each of some creators, or that of a stranger."""
        place = self.creators.find(others.names, others.ids)
        return np.where(place >= 0, place, len(self.creators))


@dataclass(frozen=True)
class Margins:
    """What views win, by outcome.

    Attributes:
        rates: fitted to all viewers.
        halves: fitted to either half of them.
        cells: each half's sums.
    """

    rates: dict[str, Rates]
    halves: tuple[dict[str, Rates], ...]
    cells: tuple[pl.DataFrame, ...]

    def usual_rate(self, outcome: str) -> float:
        """The outcome of an average view."""
        cells = pl.concat(self.cells)
        return float(cells[outcome].sum()) / float(cells["views"].sum())


@dataclass(frozen=True)
class LogEvidence:
    """All days, those of them that are yet to be stored, and the margins if the log shows them."""

    logged: LoggedDays
    to_store: tuple[LogDay, ...] = ()
    margins: Margins | None = None


def learn_from_log(
    served: ServedLog, stored: list[LogDay], plans: list[StoredPlan], notices: Notices
) -> LogEvidence:
    """Add a log to the stored days, fit the rates, and measure the boosts of its new days."""
    kept, new = merged_days(served, stored, notices)
    logged = LoggedDays.of([*kept, *(one.day for one in new)])
    if served.candidates is None:
        return LogEvidence(logged, tuple(one.day for one in new))
    margins = _fit_margins(logged, served.log.outcomes)
    measured = {day.name: day for day in _measured(served, new, logged, margins, plans, notices)}
    days = tuple(measured.get(day.name, day) for day in logged.days)
    logged = LoggedDays(days, logged.creators, logged.totals)
    return LogEvidence(logged, tuple(measured.values()), margins)


def _fit_margins(logged: LoggedDays, outcomes: tuple[str, ...]) -> Margins:
    """From the days that have all of these outcomes, with the older ones counting less."""
    usable = [
        (day, totals)
        for day, totals in zip(logged.days, logged.totals, strict=True)
        if day.header.has_candidates and set(outcomes) <= set(day.header.outcomes)
    ]
    now = usable[-1][0].header.last
    usable = [one for one in usable if now - one[0].header.last <= _REMEMBERED_DAYS]
    sums = ["views", *outcomes, *(f"{name}_squares" for name in outcomes)]

    def summed(tables: list[pl.DataFrame], keys: Sequence[str]) -> pl.DataFrame:
        return pl.concat(tables).group_by("creator", *keys, maintain_order=True).agg(pl.sum(*sums))

    tables: list[pl.DataFrame] = []
    for day, totals in usable:
        weight = 0.5 ** ((now - day.header.last) / RATES.half_life)
        cells = day.cells().filter(pl.col("views") > 0)
        numbers = totals.select("key", "name", "creator")
        cells = cells.join(numbers, ["key", "name"], maintain_order="left")
        tables.append(cells.select("creator", *CELL_KEYS, pl.col(sums).cast(pl.Float64) * weight))
        if len(tables) > _DAYS_AT_ONCE:
            tables = [summed(tables, CELL_KEYS)]
    cells, size = summed(tables, CELL_KEYS), len(logged.creators)
    halves = tuple(cells.filter(half=half) for half in (0, 1))
    return Margins(
        rates=fit_rates(summed([cells], CELL_KEYS[:-1]), outcomes, size),
        halves=tuple(fit_rates(half, outcomes, size) for half in halves),
        cells=halves,
    )


def _measured(
    served: ServedLog,
    new: list[NewDay],
    logged: LoggedDays,
    margins: Margins,
    plans: list[StoredPlan],
    notices: Notices,
) -> list[LogDay]:
    """The new days, each with the sums that measure its boosts where those are known."""
    changes, is_known = changes_in_force(served, plans, notices)
    if "holdout" in served.log.requests and (ways := holdout.imbalances(served)):
        notices.add(
            "holdout_not_random",
            f"{served.log.source}: held-out and boosted requests differ in {ways[0]} by more than "
            "chance, so what the boosts won may be misjudged. Draw the holdout by a hash of the "
            "viewer's id, keep its size, and log the column viewer.",
        )
    creator = logged.places_of(served.log.creators)
    sums = holdout.request_sums(served, changes, margins.halves, creator)
    days = []
    for one in new:
        own, bucket = sums[one.requests], served.bucket[one.requests]
        buckets = {
            key: tuple(np.bincount(bucket, own[key], BUCKETS).tolist()) for key in own.columns
        }
        days.append(with_buckets(one.day, buckets) if is_known[one.requests].all() else one.day)
    return days

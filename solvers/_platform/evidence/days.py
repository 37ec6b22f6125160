"""Sum a log by day, and set those days beside the ones that earlier runs stored."""

import hashlib
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from jaxalloc._io.files.day_file import CELL_KEYS, DayHeader, LogDay
from jaxalloc._io.history.moments import moment_text
from jaxalloc._io.log.hashing import mixed
from jaxalloc._io.log.read import RankerLog
from jaxalloc._results.notices import Notices
from jaxalloc.solvers._platform.ranker.candidates import Candidates
from jaxalloc.solvers._platform.ranker.requests import RequestLog, slots_of

# Viewers fall at random into so many buckets, whose sums give clustered errors to about 7 %.
BUCKETS = 100
# Views are summed in cells that are this wide in level and in margin.
CELL_WIDTH = 0.5
# So many of a day's lowest keys show an overlap of a few per cent of its requests.
_KEYS_KEPT = 64
# A day with less than this part of a typical day's requests, apart from all full days, is a slip.
_STRAY_PART = 0.01


@dataclass(frozen=True)
class ServedLog:
    """A log as its ranker served it.

    Attributes:
        candidates: its requests; `None` if it holds only what was shown.
        shown: a row for each view, with its request and its outcomes.
        usual: a row for each view that no boosts would have given.
        day: each request's, in days since 1970.
        bucket: each request's, by its viewer if that is known.
    """

    log: RankerLog
    candidates: Candidates | None
    shown: pl.DataFrame
    usual: pl.DataFrame
    day: np.ndarray
    bucket: np.ndarray

    @staticmethod
    def of(log: RankerLog, weights: np.ndarray) -> "ServedLog":
        """`weights` are the views that each slot brings. A request has as many as it showed."""
        rows = log.rows
        is_shown = rows.get("shown", np.ones(len(rows["request"]), bool))
        if log.has_candidates:
            slots = np.bincount(rows["request"][is_shown], minlength=len(log.requests))
            requests = RequestLog.from_rows(
                rows["request"], rows["creator"], rows["score"], len(log.creators), weights, slots
            )
            candidates = Candidates.of(requests, "position" in rows or bool(np.ptp(weights)))
            shown, usual = _slates(log, candidates)
        else:
            candidates, places = None, np.flatnonzero(is_shown)
            shown = pl.DataFrame({"row": places, "creator": rows["creator"][places]})
            zero = pl.lit(0, pl.Float32)
            shown = shown.with_columns(level=zero, margin=zero, slot=pl.lit(0, pl.Int8), views=1.0)
            usual = shown
        outcomes = {name: rows[name][shown["row"]].astype(float) for name in log.outcomes}
        drawn_by = log.requests.get_column("viewer", default=log.requests["key"]).to_numpy()
        return ServedLog(
            log=log,
            candidates=candidates,
            shown=shown.with_columns(request=rows["request"][shown["row"]], **outcomes),
            usual=usual.with_columns(request=rows["request"][usual["row"]]),
            day=np.floor(
                log.requests.get_column("time", default=0.0 * log.requests["key"]).to_numpy()
            ),
            # Mixed again, since a sample keeps the lowest keys.
            bucket=(mixed(drawn_by, drawn_by) % BUCKETS).astype(int),
        )


@dataclass(frozen=True)
class NewDay:
    """A day that no stored file holds as it is, and the numbers of its requests in the log."""

    day: LogDay
    requests: np.ndarray


def merged_days(
    served: ServedLog, stored: list[LogDay], notices: Notices
) -> tuple[list[LogDay], list[NewDay]]:
    """The stored days that still count, and the log's days that add to them or restate them.

    Requests that share no id with a stored day are new. Others restate it, unless the log begins
    partway through that day: then only its later requests are new.
    """
    log = served.log
    keys, times = log.requests["key"].to_numpy(), log.requests["time"].to_numpy()
    dates = full_days(served, notices)
    content = _content(served)
    kept, new = list(stored), []
    for date in dates:
        requests = np.flatnonzero(served.day == date)
        restated = []
        for old in (one for one in stored if one.header.first // 1 == date):
            known = np.array(old.header.lowest_keys, np.uint64)
            is_there = np.isin(known, keys[requests])
            if date == dates[0] and is_there.any() and not is_there.all():
                requests = requests[times[requests] > old.header.last]
            elif is_there.any():
                restated.append(old)
        if not len(requests):
            continue
        digest = _digest(content[requests])
        if [old.header.digest for old in restated] == [digest]:
            continue
        kept = [old for old in kept if all(old is not one for one in restated)]
        header = DayHeader(
            first=float(times[requests].min()),
            last=float(times[requests].max()),
            requests=len(requests),
            sample=log.sample,
            lowest_keys=tuple(np.sort(keys[requests])[:_KEYS_KEPT].tolist()),
            digest=digest,
            outcomes=log.outcomes,
            has_candidates=log.has_candidates,
            replaces=tuple(old.name for old in restated),
            buckets={},
        )
        new.append(NewDay(LogDay(header, _cells(served, requests)), requests))
    return kept, new


def full_days(served: ServedLog, notices: Notices) -> np.ndarray:
    """The log's days, without any stray ones."""
    dates, counts = np.unique(served.day, return_counts=True)
    typical = np.median(np.repeat(counts, counts))
    full = dates[counts >= _STRAY_PART * typical]
    is_stray = (dates > full[-1] + 1) | (dates < full[0] - 1)
    if is_stray.any():
        notices.add(
            "stray_date",
            f"{served.log.source}: {counts[is_stray].sum():,} request(s) are dated far from the "
            f"rest, such as on {moment_text(dates[is_stray][-1])}, and are left out. Correct them.",
        )
    return dates[~is_stray]


def in_cells(views: pl.DataFrame) -> pl.DataFrame:
    """Some views with their level and margin moved to the middle of their cell."""
    middle = ((pl.col("level", "margin") / CELL_WIDTH).floor() + 0.5) * CELL_WIDTH
    return views.with_columns(middle.cast(pl.Float32))


def with_buckets(day: LogDay, buckets: dict[str, tuple[float, ...]]) -> LogDay:
    """The day with the sums that measure its boosts."""
    return replace(day, header=replace(day.header, buckets=buckets))


def _slates(log: RankerLog, candidates: Candidates) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The views that were shown, and those that no boosts would have given."""
    shown, usual = [], []
    for part in candidates.parts:
        block, rows = part.block, part.block.rows
        if "position" in log.rows:
            order = -log.rows["position"][rows]
        else:
            order = block.scores + (log.rows["boost"][rows] if "boost" in log.rows else 0.0)
        is_shown = log.rows["shown"][rows] & np.isfinite(block.scores)
        count = len(block.weights)
        shown.append(candidates.views(part, slots_of(np.where(is_shown, order, -np.inf), count)))
        # Of equal scores, the ranker is taken to prefer the one that it showed.
        preferred = np.where(is_shown, np.nextafter(block.scores, np.inf), block.scores)
        usual.append(candidates.views(part, slots_of(preferred, count)))
    return pl.concat(shown), pl.concat(usual)


def _content(served: ServedLog) -> np.ndarray:
    """For each request, a number that changes with anything that later weeks use of it."""
    log, shown = served.log, served.shown
    size = len(log.requests)
    marks = [np.bincount(log.rows["request"], minlength=size), served.bucket]
    marks += [np.bincount(shown["request"], shown[key], size) for key in ("views", *log.outcomes)]
    for role in ("score", "boost"):
        if role in log.rows:
            marks.append(np.bincount(shown["request"], log.rows[role][shown["row"]], size))
    if "holdout" in log.requests:
        marks.append(log.requests["holdout"].to_numpy())
    content = log.requests["key"].to_numpy()
    for mark in marks:
        content = mixed(content, mark.astype(np.float32).view(np.uint32))
    return content


def _digest(content: np.ndarray) -> str:
    return hashlib.sha256(np.sort(content).astype("<u8").tobytes()).hexdigest()


def _cells(served: ServedLog, requests: np.ndarray) -> pl.DataFrame:
    """The sums over some requests."""
    is_included = np.zeros(len(served.day), bool)
    is_included[requests] = True

    def summed(views: pl.DataFrame, *sums: pl.Expr) -> pl.DataFrame:
        views = in_cells(views.filter(is_included[views["request"]]))
        half = (served.bucket[views["request"]] % 2).astype(np.int8)
        return views.with_columns(half=half).group_by("creator", *CELL_KEYS).agg(sums)

    outcomes = pl.col(served.log.outcomes)
    squares = (outcomes**2 / pl.col("views")).sum().name.suffix("_squares")
    shown = summed(served.shown, pl.sum("views"), outcomes.sum(), squares)
    usual = summed(served.usual, pl.sum("views").alias("usual"))
    cells = shown.join(usual, ["creator", *CELL_KEYS], "full", coalesce=True).fill_null(0)
    creators = served.log.creators
    names = pl.Series(creators.names, dtype=pl.String)
    ids = pl.Series(creators.ids or creators.names, dtype=pl.String).fill_null(names)
    cells = cells.with_columns(
        key=ids.gather(cells["creator"]), name=names.gather(cells["creator"])
    )
    # Single precision halves the file. The order makes every later sum the same in every run.
    amounts = pl.col(pl.Float64).cast(pl.Float32)
    return cells.drop("creator").with_columns(amounts).sort("key", *CELL_KEYS)

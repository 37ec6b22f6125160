"""Put the sources of a history together, one row for each creator and time."""

from dataclasses import replace

import polars as pl

from jaxalloc._core.errors import InputError
from jaxalloc._io.history.accounts import enter
from jaxalloc._io.history.notes import Notes
from jaxalloc._io.history.options import BY_FILE, HistoryOptions
from jaxalloc._io.history.parts import WHEN, collapse, summed
from jaxalloc._io.history.source import Source
from jaxalloc._io.history.totals_or_counts import failed_zeros

_TOTALS = ("followers", "traffic_total")


def merge(
    sources: list[Source], options: HistoryOptions, notes: Notes
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Sorted rows of `creator` (a number), `time` and metrics, and where they came from.

    The second frame has the `source` and `row`, and the `creator` and `time` that it went to, of
    each row that gave a value.
    """
    sources = _with_absent_days(sources, notes)
    groups: dict[tuple[int, ...], list[str]] = {}
    for metric in dict.fromkeys(metric for source in sources for metric in source.headings):
        holders = tuple(n for n, source in enumerate(sources) if metric in source.headings)
        groups.setdefault(holders, []).append(metric)
    parts, origins = [], []
    for holders, metrics in groups.items():
        wanted = [*WHEN, "day", "row", "part", *metrics]
        rows = pl.concat(sources[n].rows.select(*wanted, source=n) for n in holders)
        rows, givers = _one_row_a_time(rows, metrics, sources, options, notes)
        if len(groups) > 1:
            # Separate exports stamp one day with different hours, so they are joined on the day.
            amounts = [m for m in metrics if m not in _TOTALS and not m.endswith("True")]
            rows = collapse(rows, ["creator", "day"], metrics, amounts).with_columns(time="day")
            givers = givers.with_columns(time="day")
        parts.append(rows.select(*WHEN, *metrics))
        origins.append(givers.select("source", "row", *WHEN))
    merged, *others = parts
    for other in others:
        merged = merged.join(other, on=WHEN, how="full", coalesce=True)
    return merged.sort(WHEN), pl.concat(origins)


def _with_absent_days(sources: list[Source], notes: Notes) -> list[Source]:
    """A table of gains that never shows a zero leaves out the days that had none."""
    when, found = ["creator", "day"], []
    views = [
        s.rows.select(when) for s in sources if s.headings.keys() & {"traffic", "traffic_total"}
    ]
    counted = [s.rows.select(when) for s in sources if s.headings.keys() & {"gain", "followers"}]
    days = None
    for source in sources:
        if (
            views
            and "gain" in source.headings
            and not source.headings.keys() & {"traffic", "traffic_total"}
            and not source.rows.filter(pl.col("row").is_not_null())["gain"].eq(0).any()
        ):
            days = (
                pl.concat(views).unique().join(pl.concat(counted), on=when, how="anti")
                if days is None
                else days
            )
            absent = days.filter(_within_export(source.rows))
            if len(absent):
                notes.tell(
                    f"{source.name}: {len(absent):,} absent day(s), taken to have had no "
                    "new followers"
                )
                days = days.join(absent, on=when, how="anti")
                source = replace(
                    source,
                    rows=pl.concat(
                        [source.rows, absent.with_columns(time="day", gain=0.0)], how="diagonal"
                    ),
                )
        found.append(source)
    return found


def _within_export(rows: pl.DataFrame) -> pl.Expr:
    """The days of a table, and at each end a run no longer than it could have left out."""
    day = pl.col("day")
    gaps = rows.sort("day").select(day.diff().over("creator")).to_series().drop_nulls()
    is_daily = (
        len(gaps) and gaps.min() == 1 or rows.select(pl.col("gain").abs().median()).item() <= 3
    )
    longest, usual = (gaps.max() or 1, gaps.min() or 1)
    could_skip = longest > usual or rows.select(pl.col("gain").abs().min()).item() <= 3  # type: ignore[operator]
    reach = (2 * longest + 2) * could_skip  # type: ignore[operator]
    first, last = rows["day"].min(), rows["day"].max()
    starts = pl.when(day.min() >= first - reach).then(day.min()).otherwise(first)  # type: ignore[operator]
    ends = pl.when(day.max() <= last + reach).then(day.max()).otherwise(last)  # type: ignore[operator]
    # Weekly gains beside daily views leave no day out.
    on_grid = pl.lit(True) if is_daily else (day - first) % usual == 0
    creators = pl.col("creator").is_in(rows["creator"].implode()) | (rows["creator"].n_unique() > 1)
    return day.is_between(starts, ends) & on_grid & creators


def _one_row_a_time(
    rows: pl.DataFrame,
    metrics: list[str],
    sources: list[Source],
    options: HistoryOptions,
    notes: Notes,
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """One row for each creator and time, and the given rows whose values went into those."""
    rows = rows.sort(WHEN, maintain_order=True)
    repeat = pl.all_horizontal(pl.col(WHEN) == pl.col(WHEN).shift()).fill_null(False)
    repeats = rows.select(repeat.sum()).item()
    totals = [metric for metric in metrics if metric in _TOTALS]
    counts = [metric for metric in metrics if metric not in totals]
    has_figures = pl.any_horizontal(pl.col(name).is_not_null() for name in metrics)
    if repeats:
        taken = "summed" if options.repeats == "sum" else "counted once"
        notes.tell(f"repeated dates: {repeats:,}, {taken}")
    enter(sources, rows.filter(~has_figures), "no figures")
    if repeats and options.repeats == "sum":
        sums = _without_failed_zeros(summed(rows, counts, totals, notes), totals, notes)
        return sums, rows.filter(has_figures)
    given = rows
    rows = _without_failed_zeros(rows, totals, notes)
    enter(sources, rows.filter(~has_figures), "only zeros amid running totals")
    if not repeats:
        return rows, rows.filter(has_figures)

    rows = rows.unique([*WHEN, *metrics], keep="last", maintain_order=True)
    if options.repeats is None:
        _refuse_conflict(rows, repeat, counts, totals, sources, options)
        # Of two readings of a running total, the higher is the later.
        rows = rows.sort([*WHEN, *totals], maintain_order=True)
    last_values = (rows.drop_nulls(name).unique(WHEN, keep="last") for name in metrics)
    givers = pl.concat(last_values)
    replaced = given.join(givers, on=["source", "row"], how="anti")
    enter(sources, replaced, "another row has its creator and date")
    return collapse(rows, WHEN, ["day", *metrics], []), givers


def _without_failed_zeros(rows: pl.DataFrame, totals: list[str], notes: Notes) -> pl.DataFrame:
    for metric in totals:
        failed = rows.select(failed_zeros(metric)).to_series()
        if failed.any():
            notes.tell(
                f"zeros amid running totals of {metric.removesuffix('_total')}: "
                f"{failed.sum():,}, taken as missing"
            )
            rows = rows.with_columns(pl.when(~failed).then(metric).alias(metric))
    return rows


def _refuse_conflict(
    rows: pl.DataFrame,
    repeat: pl.Expr,
    counts: list[str],
    totals: list[str],
    sources: list[Source],
    options: HistoryOptions,
) -> None:
    """Rows of one date must agree, bar the drift of a running total within a day."""
    differs = [pl.col(name) != pl.col(name).shift() for name in counts if "revenue" not in name]
    differs += [
        (pl.col(name) - pl.col(name).shift()).abs() > 0.2 * pl.col(name).abs() + 5
        for name in totals
    ]
    differs = differs or [pl.col(name) != pl.col(name).shift() for name in counts]
    clashes = rows.select(repeat & pl.any_horizontal(differs)).to_series().arg_true()
    if len(clashes):
        pair = rows.slice(clashes[0] - 1, 2).rows(named=True)
        one, other = (sources[row["source"]] for row in pair)
        places = " and ".join(f"{sources[row['source']].name}, row {row['row']}" for row in pair)
        if one is other:
            named = options.spell("creator_column", one.breakdown or "NAME")
            apart = f"these are different creators, name their column with {named}"
        else:
            apart = f"each file is a creator, give {options.spell('creator_column', BY_FILE)}"
        raise InputError(
            f"{places}: one creator has different values on one date. If they are parts of its "
            f"figures, give {options.spell('repeats', 'sum')}; if the later corrects the earlier, "
            f"{options.spell('repeats', 'last')}; if {apart}."
        )

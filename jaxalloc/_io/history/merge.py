"""Put the sources of a history together, one row for each creator and time."""

from collections import Counter
from dataclasses import dataclass, field

import polars as pl

from jaxalloc._errors import InputError
from jaxalloc._io.history.columns import METRICS, Source
from jaxalloc._io.history.options import HistoryOptions
from jaxalloc._io.history.readings import followers_reading, traffic_reading

_WORDS = {
    "totals": "running totals",
    "counts": "the count since the row before",
    "daily": "each day's own count",
}


@dataclass
class Notes:
    """How the columns were read, and what was odd about them."""

    kinds: dict[str, str] = field(default_factory=dict)
    headings: dict[str, str] = field(default_factory=dict)
    readings: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def read(self, metric: str, heading: str, kind: str) -> None:
        self.kinds[metric], self.headings[metric] = kind, heading
        self.readings.append(f"{metric.replace('_', ' ')}: {heading!r}, read as {_WORDS[kind]}")


def merge(
    sources: list[Source], options: HistoryOptions, notes: Notes
) -> tuple[pl.DataFrame, tuple[str, ...]]:
    """Sorted rows of `creator` (a number), `time` and metrics, and the creators' names."""
    keys, names = _creators(sources)
    number = pl.col("key").fill_null("").cast(pl.Enum(keys)).to_physical().cast(pl.Int64)
    frames = [s.rows.with_columns(creator=number, source=pl.lit(n)) for n, s in enumerate(sources)]
    groups: dict[tuple[int, ...], list[str]] = {}
    for metric in METRICS:
        if holders := tuple(n for n, source in enumerate(sources) if metric in source.headings):
            groups.setdefault(holders, []).append(metric)
    parts = []
    for holders, metrics in groups.items():
        wanted = ["creator", "time", "day", "source", "row", *metrics]
        rows = pl.concat(frames[n].select(wanted) for n in holders)
        rows = _one_row_a_time(rows, metrics, sources, options, notes)
        parts.append(rows.drop("day") if len(groups) == 1 else _by_day(rows, metrics, notes))
    merged, *others = parts
    for other in others:
        merged = merged.join(other, on=["creator", "time"], how="full", coalesce=True)
    return merged.sort("creator", "time"), names


def _creators(sources: list[Source]) -> tuple[list[str], tuple[str, ...]]:
    """The creators' keys in order of appearance, and the latest name of each."""
    nameless = [source.name for source in sources if source.rows["key"].has_nulls()]
    if len(nameless) == len(sources):
        return [""], ("account",)
    if nameless:
        raise InputError(
            f"{nameless[0]}: has no creator column, unlike the other tables. Add one, or leave "
            "this table out."
        )
    rows = pl.concat(source.rows.select("key", "label", "time") for source in sources)
    latest = pl.col("label").get(pl.col("time").arg_max())
    found = rows.group_by("key", maintain_order=True).agg(latest)
    keys, labels = found["key"].to_list(), found["label"].fill_null(found["key"]).to_list()
    uses = Counter(labels)
    pairs = zip(keys, labels, strict=True)
    return keys, tuple(label if uses[label] == 1 else f"{label} ({key})" for key, label in pairs)


def _one_row_a_time(
    rows: pl.DataFrame,
    metrics: list[str],
    sources: list[Source],
    options: HistoryOptions,
    notes: Notes,
) -> pl.DataFrame:
    first, when = sources[rows["source"][0]], ["creator", "time"]
    rows = rows.sort(when, maintain_order=True)
    repeat = pl.all_horizontal(pl.col(when) == pl.col(when).shift()).fill_null(False)
    repeats = rows.select(repeat.sum()).item()
    if repeats and options.repeats != "sum":
        rows = rows.unique([*when, *metrics], keep="last", maintain_order=True)
    for metric, reading in (("traffic", traffic_reading), ("followers", followers_reading)):
        if metric in metrics:
            heading = first.headings[metric]
            kind = reading(rows.filter(~repeat), heading, first.name, options)
            notes.read(metric, heading, kind)
            if (metric, kind) != ("followers", "counts"):
                _refuse_negative(rows, metric, sources)
    if not repeats:
        return rows.drop("source", "row")
    totals = [metric for metric in metrics if notes.kinds.get(metric) == "totals"]
    counts = [metric for metric in metrics if metric not in totals]
    if options.repeats is None:
        _refuse_conflict(rows, repeat, counts, totals, sources, options)
        # Of two readings of a running total, the higher is the later.
        rows = rows.sort([*when, *totals], maintain_order=True)
    taken = "summed" if options.repeats == "sum" else "counted once"
    notes.readings.append(f"repeated dates: {repeats:,}, {taken}")
    summed = counts if options.repeats == "sum" else []
    return _collapse(rows, when, ["day", *metrics], summed)


def _collapse(
    rows: pl.DataFrame, by: list[str], columns: list[str], summed: list[str]
) -> pl.DataFrame:
    return rows.group_by(by, maintain_order=True).agg(
        pl.when(pl.col(name).count() > 0).then(pl.col(name).sum())
        if name in summed
        else pl.col(name).drop_nulls().last()
        for name in columns
    )


def _by_day(rows: pl.DataFrame, metrics: list[str], notes: Notes) -> pl.DataFrame:
    """Separate exports stamp one day with different hours, so they are joined on the day."""
    summed = [metric for metric in metrics if notes.kinds.get(metric) != "totals"]
    return _collapse(rows, ["creator", "day"], metrics, summed).rename({"day": "time"})


def _refuse_negative(rows: pl.DataFrame, metric: str, sources: list[Source]) -> None:
    for bad in rows.filter(pl.col(metric) < 0).head(1).iter_rows(named=True):
        source = sources[bad["source"]]
        raise InputError(
            f"{source.name}, row {bad['row']}: {source.headings[metric]} is {bad[metric]:g}; it "
            "cannot be negative. Correct it, or leave the cell empty."
        )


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
        pair = rows.slice(clashes[0] - 1, 2).iter_rows(named=True)
        places = " and ".join(f"{sources[row['source']].name}, row {row['row']}" for row in pair)
        raise InputError(
            f"{places}: one creator has different values on one date. If these are different "
            f"creators, name their column with {options.spell('creator_column', 'NAME')}; "
            f"otherwise choose {options.spell('repeats', 'sum', 'last')}."
        )

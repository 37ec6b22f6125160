"""One table's part of a history."""

from dataclasses import dataclass, field, replace
from typing import Any

import polars as pl

from jaxalloc._core.errors import InputError
from jaxalloc._io.history import columns as choose
from jaxalloc._io.history.followers import has_fixed_totals, with_last_totals
from jaxalloc._io.history.meaning import REVENUES, TIMES, Meaning, meaning
from jaxalloc._io.history.notes import Notes, TableUse
from jaxalloc._io.history.options import HistoryOptions
from jaxalloc._io.history.separate import (
    aliases,
    separating_column,
    with_gaps_filled,
    with_ids_filled,
)
from jaxalloc._io.tables.dates import read_dates
from jaxalloc._io.tables.dates.days import UNIT_DAYS
from jaxalloc._io.tables.numbers import read_numbers
from jaxalloc._io.tables.table import Table
from jaxalloc._io.tables.totals import without_totals
from jaxalloc._io.tables.words import mentions

# The sums and squares of larger figures could overflow.
_LARGEST = 1e100
HELD_ELSEWHERE = "other tables hold its figures"


@dataclass(frozen=True)
class Source:
    """The dated values of one table.

    Attributes:
        table: where they came from.
        rows: `row`, `key` and `label` (null without a creator column), `part` (null without a
            breakdown), `time`, `day`, and metrics.
        headings: the heading under which each metric was found.
        meanings: what each such heading says.
        use: the account of its columns for the user.
        breakdown: the heading of a column, such as "Country", that splits a creator's rows.
        constant: the text that fills an unused column, which may be the creator's name.
        aliases: where the creators' column was told by its values, each row's name in that and in
            every column that tells the same creators apart, by heading.
        is_view_log: whether the table has a row for each view, and `rows` are their daily sums.
    """

    table: Table
    rows: pl.DataFrame
    headings: dict[str, str]
    meanings: dict[str, Meaning]
    use: TableUse
    breakdown: str | None = None
    constant: str | None = None
    aliases: dict[str, pl.Series] = field(default_factory=dict)
    is_view_log: bool = False

    @property
    def name(self) -> str:
        return self.table.source

    @property
    def is_nameless(self) -> bool:
        return self.rows["key"].has_nulls()

    def named(self, name: str) -> "Source":
        return replace(self, rows=self.rows.with_columns(key=pl.lit(name), label=pl.lit(name)))

    def renamed(self, metric: str, name: str) -> "Source":
        headings = {name if key == metric else key: text for key, text in self.headings.items()}
        meanings = self.meanings | {name: self.meanings[metric]}
        rows = self.rows.rename({metric: name})
        return replace(self, rows=rows, headings=headings, meanings=meanings)

    def without(self, metric: str) -> "Source":
        """Leave a metric out, and list its heading as unused."""
        if self.use.used.pop(self.headings[metric], None):
            self.use.unused.append(self.headings[metric])
        headings = {key: value for key, value in self.headings.items() if key != metric}
        return replace(self, rows=self.rows.drop(metric), headings=headings)


def read_source(table: Table, options: HistoryOptions, notes: Notes) -> Source | None:
    """The dated metrics in a plain table; `None` if it has none."""
    date, found = choose.best_column(table, "date", options), choose.metric_columns(table, options)
    if date is None or not found:
        return None
    key, label = choose.creator_columns(table, options)
    whole = table
    table, numbers = _figures(table, found, date, key, label)
    dates, date_columns = _dates(table, date, options, notes)
    metrics = {m: _summed([numbers[n].fill_nan(None) for n in found[m]]) for m in found}
    rows = dates.with_columns(
        row=table.rows, part=pl.lit(None, pl.String), **creator_names(table, key, label), **metrics
    )
    meanings = _meanings(found)

    roles = dict.fromkeys(date_columns, "date")
    roles |= {n: "creator" for n in (key, label) if n is not None}
    roles |= {n: metric.replace("_", " ") for metric in found for n in found[metric]}
    unused = [n for n in range(len(table.headings)) if n not in roles]
    table = with_gaps_filled(table, unused)
    choose.check_unused(table, unused, found, options, notes)
    rows, splitter, is_creator = separating_column(table, rows, unused, meanings, options, notes)
    names, breakdown = {}, None
    if splitter is not None and is_creator:
        names = {table.headings[n]: table.names(n) for n in aliases(table, splitter, unused)}
        rows = rows.with_columns(**creator_names(table, splitter, splitter))
        roles = {n: role for n, role in roles.items() if role != "creator"} | {splitter: "creator"}
    elif splitter is not None:
        breakdown = table.headings[splitter]
        rows = rows.with_columns(part=table.column(splitter).cast(pl.String))

    if "followers" in found and not meanings["followers"].is_gain:
        rows, found = _with_gains_for_fixed_totals(table, rows, found, options, notes)
        roles |= dict.fromkeys(found.get("gain", ()), "gain")
        meanings = _meanings(found)
    headings = {m: " + ".join(table.headings[n] for n in found[m]) for m in found}
    use = TableUse(
        source=table.source,
        rows=len(table),
        used={table.headings[n]: role for n, role in sorted(roles.items())},
        unused=[heading for n, heading in enumerate(table.headings) if heading and n not in roles],
    )
    return Source(
        table=whole,
        rows=_without_follower_revenue(table, rows, headings, meanings, options, notes),
        headings=headings,
        meanings=meanings,
        use=use,
        breakdown=breakdown,
        constant=_constant(table, unused),
        aliases=names,
    )


def _meanings(found: dict[str, choose.Columns]) -> dict[str, Meaning]:
    return {metric: next(iter(columns.values())) for metric, columns in found.items()}


def _figures(
    table: Table, found: dict[str, choose.Columns], date: int, key: int | None, label: int | None
) -> tuple[Table, dict[int, pl.Series]]:
    """The table with only its rows of data, each with a creator, and the numbers in its metrics."""
    numeric = [column for columns in found.values() for column in columns]
    counts = [column for metric in found.keys() - REVENUES for column in found[metric]]
    table = without_totals(_without_footnotes(table, date), key, numeric, date)
    numbers = read_numbers(table, numeric, counts)
    is_blank = pl.select(pl.all_horizontal(v.fill_nan(None).is_null() for v in numbers.values()))
    is_unplaced = table.column(date).is_null()
    if key is not None:
        is_unplaced |= table.column(key).is_null()
    is_idle = is_blank.to_series() & is_unplaced
    table = table.without(is_idle, "no figures, and no date or creator")
    numbers = {column: values.filter(~is_idle) for column, values in numbers.items()}
    if not len(table):
        raise InputError(f"{table.source}: has no rows below its header. Export it again.")
    for column, values in numbers.items():
        table.refuse(column, values.is_infinite(), "give a finite number, or leave the cell empty")
        table.refuse(column, values.fill_nan(0).abs() > _LARGEST, f"give at most {_LARGEST:g}")
    if key is not None and label is not None:
        table = with_ids_filled(table, key, label)
        table.refuse(key, table.column(key).is_null(), "say whose row it is")
    return table, numbers


def _with_gains_for_fixed_totals(
    table: Table,
    rows: pl.DataFrame,
    found: dict[str, choose.Columns],
    options: HistoryOptions,
    notes: Notes,
) -> tuple[pl.DataFrame, dict[str, choose.Columns]]:
    """Where every row repeats the total of the day of export, use the table's gains too."""
    gain = choose.gain_column(table, options)
    if "gain" in found or not gain or options.followers_as == "counts":
        return rows, found
    series = pl.struct("key", "part").alias("series")
    if not has_fixed_totals(rows.with_columns(series, gain=1), "series"):
        return rows, found
    (column,) = gain["gain"]
    gains = read_numbers(table, [column], [column])[column]
    table.refuse(column, gains.is_infinite(), "give a finite number, or leave the cell empty")
    with_gains = rows.with_columns(series, gain=gains.fill_nan(None))
    if not has_fixed_totals(with_gains, "series"):
        return rows, found
    return with_last_totals(with_gains, "series", notes).drop("series"), found | gain


def creator_names(table: Table, key: int | None, label: int | None) -> dict[str, Any]:
    """The `key` and `label` of each row."""
    columns = {"key": key, "label": label}
    return {k: pl.lit(None, pl.String) if n is None else table.keys(n) for k, n in columns.items()}


def _summed(columns: list[pl.Series]) -> pl.Series:
    if len(columns) == 1:
        return columns[0]
    # Some exports list a total beside its parts, under a heading like theirs.
    total = pl.select(pl.sum_horizontal(columns)).to_series()
    for column in columns if sum(bool(c.sum()) for c in columns) > 2 else ():
        if ((2 * column - total).abs() < 0.011 * len(columns)).all():
            return column
    is_known = pl.any_horizontal(column.is_not_null() for column in columns)
    return pl.select(pl.when(is_known).then(total)).to_series()


def _without_follower_revenue(
    table: Table,
    rows: pl.DataFrame,
    headings: dict[str, str],
    meanings: dict[str, Meaning],
    options: HistoryOptions,
    notes: Notes,
) -> pl.DataFrame:
    """Revenue of no stated kind is from advertising, unless it may include that from followers."""
    if "ad_revenue" not in meanings or meanings["ad_revenue"].has("advertising"):
        return rows
    heading = headings["ad_revenue"]
    notes.tell(f"revenue: {heading!r} is taken to be from advertising")
    if "follower_revenue" not in meanings:
        return rows
    rest = rows["ad_revenue"] - rows["follower_revenue"].fill_null(0)
    if (rest < -0.011).any():
        return rows
    if not meanings["ad_revenue"].has("total") or meanings["follower_revenue"].has("total"):
        raise choose.unclear_revenue(table, heading, options)
    notes.tell(f"follower revenue: taken off {heading!r}")
    return rows.with_columns(ad_revenue=rest.clip(0))


def _dates(
    table: Table, date: int, options: HistoryOptions, notes: Notes
) -> tuple[pl.DataFrame, list[int]]:
    """Each row's time, and the columns that give it: a year may stand beside a month or week."""
    units = {
        unit: n
        for n, own in reversed(
            choose.candidates(table, "date", replace(options, date_column=None)).items()
        )
        for unit in TIMES
        if own.has(unit)
    }
    own = meaning(table.headings[date])
    unit = next((unit for unit in UNIT_DAYS if own and own.has(unit)), "day")
    parts = {"day": ["year", "month", "day"], "year": []}.get(unit, ["year", unit])
    if (
        parts
        and all(part in units for part in parts)
        and len(used := [units[part] for part in parts]) == len(set(used))
    ):
        texts = [table.names(n) for n in used]
        if texts[0].str.contains(r"^\d{4}$").all() and texts[-1].str.contains(r"^\D*\d?\d?$").all():
            joined = pl.select(pl.concat_str(texts, separator="-")).to_series()
            table = replace(
                table, cells=table.cells.with_columns(joined.alias(table.cells.columns[date]))
            )
            return read_dates(table, date, unit, notes.tell), used
    dates = read_dates(table, date, unit, notes.tell)
    if "numbered" in dates and unit != "day":
        notes.tell(f"dates: {table.headings[date]!r}, read as numbered {unit}s")
    return dates, [date]


def _without_footnotes(table: Table, date: int) -> Table:
    """Last rows such as YouTube's "Showing top 500 results", or a stated total, are not dated."""
    filled = table.cells.select(pl.sum_horizontal(pl.all().is_not_null())).to_series()
    for row, text in enumerate(table.column(date).tail(3), max(len(table) - 3, 0)):
        if isinstance(text, str) and mentions(text, "followers", "subscribers"):
            filled[row] = 1
    above_the_end = filled.cum_max(reverse=True) > 1
    return table.without(~above_the_end, "a footnote") if above_the_end.any() else table


def _constant(table: Table, unused: list[int]) -> str | None:
    for n in unused:
        cells = table.column(n)
        if (
            cells.dtype == pl.String
            and cells.str.contains(r"\p{L}\p{L}").any()
            and not cells.has_nulls()
            and (cells == cells[0]).all()
            and not mentions(table.headings[n], "breakdown", "metric", *TIMES)
        ):
            return cells[0]
    return None

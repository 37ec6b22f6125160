"""Find a history's columns under the names that analytics exports give them."""

from dataclasses import dataclass

import polars as pl

from jaxalloc._errors import InputError, suggestion
from jaxalloc._io.history.options import HistoryOptions
from jaxalloc._io.tables.dates import read_dates
from jaxalloc._io.tables.headings import heading_key
from jaxalloc._io.tables.numbers import read_numbers
from jaxalloc._io.tables.table import Table, listed
from jaxalloc._io.tables.totals import without_totals


def _each(patterns: str, words: str) -> tuple[str, ...]:
    return tuple(p.format(word) for p in patterns.split("|") for word in words.split("|"))


_OWNERS = "creator|channel|account|page|streamer|user|profile|author"
_FANS = "followers|subscribers|follows|subs|fans|page likes"
_VIEWS = "views|impressions|video views|live views|page views|post views|plays|reach"
# Within a role, the first heading that a table has is taken.
IDS = _each("{} id", _OWNERS)
LABELS = ("creator", "name", *_each("{} name|{} title|{}", _OWNERS), "handle")
GAINS = _each("new {}|net {}|{} gained|gained {}|daily new {}|{} change|difference in {}", _FANS)
GAINS += ("difference in followers from previous day", "net follower growth")
LEVELS = _each("total {}|lifetime {}|lifetime total {}|{} count|{} total", _FANS)
LEVELS += ("follower count", "subscriber count")
HEADINGS = {
    "date": ("date", "day", "date utc", "timestamp", "datetime", "time", "snapshot date")
    + ("report date", "end time", "week", "month", "year", "period", "datum", "fecha"),
    "traffic": ("traffic", *_each("{}|total {}|daily {}|facebook {}|instagram {}", _VIEWS))
    + ("view count", "daily total impressions", "daily total reach", "unique viewers"),
    "followers": ("followers", "subscribers", *LEVELS, *_each("{}|facebook {}|instagram {}", _FANS))
    + GAINS,
    "lost": ("unfollows", *_each("{} lost|lost {}", _FANS)),
    "ad_revenue": _each("{}|estimated {}|your estimated {}", "ad revenue|advertising revenue")
    + ("ads revenue",),
    "follower_revenue": _each(
        "{} revenue", "follower|subscription|sub|subs|membership|memberships"
    ),
}
METRICS = ("traffic", "followers", "lost", "ad_revenue", "follower_revenue")
# Meta exports one metric a file, named in a title line above a column called "Primary".
_UNNAMED = ("primary", "value")


def known_headings(options: HistoryOptions) -> set[str]:
    """The keys of every heading that a history may have."""
    chosen = [_chosen(options, role) for role in (*HEADINGS, "creator")]
    groups = (*HEADINGS.values(), IDS, LABELS, _UNNAMED, chosen)
    return {heading_key(heading) for group in groups for heading in group if heading}


@dataclass(frozen=True)
class Source:
    """One table's part of a history.

    Attributes:
        name: the file, for messages.
        rows: `row`, `key` and `label` (null without a creator column), `time`, `day`, and metrics.
        headings: the heading under which each metric was found.
    """

    name: str
    rows: pl.DataFrame
    headings: dict[str, str]


def read_source(table: Table, options: HistoryOptions) -> Source | None:
    """The dated metrics in a table; `None` if it has none."""
    date = _find(table, "date", options)
    found = {metric: _find(table, metric, options) for metric in METRICS}
    columns = {metric: column for metric, column in found.items() if column is not None}
    headings = {metric: table.headings[column] for metric, column in columns.items()}
    if not columns and (unnamed := table.find(*_UNNAMED)) is not None:
        headings = _named_by_title(table, options)
        columns = dict.fromkeys(headings, unnamed)
    if date is None or not columns:
        return None
    # In LinkedIn's export, "Total followers" is the day's sponsored and organic gains together.
    if "followers" in columns and table.find("organic followers") is not None:
        headings["followers"] = "new followers"
    key, label = creator_columns(table, options)
    table = without_totals(_without_footnotes(table), key, columns.values(), date)
    if not len(table):
        raise InputError(f"{table.source}: has no rows below its header. Export it again.")
    counts = [column for metric, column in columns.items() if "revenue" not in metric]
    numbers = read_numbers(table, columns.values(), counts)
    for column, values in numbers.items():
        table.refuse(column, values.is_infinite(), "give a finite number, or leave the cell empty")
    if key is not None:
        table.refuse(key, table.column(key).is_null(), "say whose row it is")
    rows = read_dates(table, date).with_columns(
        row=table.rows,
        key=pl.lit(None, pl.String) if key is None else table.names(key),
        label=pl.lit(None, pl.String) if label is None else table.names(label),
        **{metric: numbers[column].fill_nan(None) for metric, column in columns.items()},
    )
    return Source(table.source, rows, headings)


def _without_footnotes(table: Table) -> Table:
    """Last rows of one cell, such as YouTube's "Showing top 500 results", hold no dated value."""
    filled = table.cells.select(pl.sum_horizontal(pl.all().is_not_null())).to_series()
    above_the_end = filled.cum_max(reverse=True) > 1
    return table.keep(above_the_end) if above_the_end.any() else table


def creator_columns(table: Table, options: HistoryOptions) -> tuple[int | None, int | None]:
    """The column that tells creators apart, and the one that names them."""
    if options.creator_column is not None:
        chosen = table.find(options.creator_column)
        if chosen is None:
            raise missing_column([table], "creator", options)
        return chosen, chosen
    identifier, label = table.find("creator", *IDS), table.find(*LABELS)
    return (label if identifier is None else identifier, identifier if label is None else label)


def missing_column(tables: list[Table], role: str, options: HistoryOptions) -> InputError:
    """The error for a role that no table has a column for."""
    places = ", ".join(table.source for table in tables)
    headings = [heading for table in tables for heading in table.headings]
    if chosen := _chosen(options, role):
        return InputError(
            f"{places}: no column is called {chosen!r}. {suggestion(chosen, headings)}"
        )
    return InputError(
        f"{places}: no column holds the {role}; there are {listed(headings)}. Name it with "
        f"{options.spell(f'{role}_column', 'NAME')}, or add the file that has it."
    )


def has_column(table: Table, role: str, options: HistoryOptions) -> bool:
    return _find(table, role, options) is not None


def _chosen(options: HistoryOptions, role: str) -> str | None:
    return getattr(options, f"{role}_column", None)


def _find(table: Table, role: str, options: HistoryOptions) -> int | None:
    if role == "traffic" and options.constant_traffic is not None:
        return None
    if chosen := _chosen(options, role):
        return table.find(chosen)
    # LinkedIn splits a metric into "(organic)", "(sponsored)" and "(total)".
    whole = [h for h in table.headings if h.lower().endswith("(total)")]
    for heading in HEADINGS[role]:
        exact = [h for h in whole if heading_key(h) == heading_key(heading)]
        if exact:
            return table.headings.index(exact[0])
        if (column := table.find(heading)) is not None:
            return column
    return None


def _named_by_title(table: Table, options: HistoryOptions) -> dict[str, str]:
    for title in table.titles:
        for metric in METRICS:
            chosen = _chosen(options, metric)
            if heading_key(title) in map(heading_key, [chosen] if chosen else HEADINGS[metric]):
                return {metric: title}
    return {}

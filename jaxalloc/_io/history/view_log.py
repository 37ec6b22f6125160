"""A log with a row for each view, and a flag for whether it won a follower."""

import re
from dataclasses import replace

import polars as pl

from jaxalloc._core.errors import InputError
from jaxalloc._io.history.columns import best_column, candidates, creator_columns, metric_columns
from jaxalloc._io.history.meaning import FOLLOW_FLAG, REVENUES, meaning
from jaxalloc._io.history.notes import Notes
from jaxalloc._io.history.options import HistoryOptions
from jaxalloc._io.history.parts import collapse
from jaxalloc._io.history.source import Source, read_source
from jaxalloc._io.tables.headings import heading_key
from jaxalloc._io.tables.table import Table, listed

# In a log, a "user" is whoever watched.
_VIEWER = re.compile(r"(user|viewer|visitor|listener)(id|name)?")
_SHOWN = ("shown", "is_shown")
_WORDS = {"true": "1", "yes": "1", "false": "0", "no": "0"}
# The headings under which the rows are read.
_VIEWS, _FOLLOWS = "views", "new followers"


def read_view_log(table: Table, options: HistoryOptions, notes: Notes) -> Source | None:
    """Each creator's views and new followers by the day; `None` if the table is no such log."""
    flag = _flag_column(table, options)
    if flag is None:
        return None
    whole = table
    if (shown := table.find(*_SHOWN)) is not None:
        table = table.without(_checked_flags(table, shown) == 0, "not shown")
    # The views are counted here, whatever a row is said to be worth.
    own = replace(options, followers_column=_FOLLOWS, constant_traffic=None)
    source = read_source(_as_counts(table, flag, options), own, notes)
    assert source is not None

    views = pl.col("traffic") * (options.constant_traffic or 1)
    notes.tell(f"{table.source}: {len(table):,} rows, each read as one view")
    used = {heading: role for heading, role in source.use.used.items() if heading in whole.headings}
    used[table.headings[flag]] = "followers"
    unused = [heading for heading in whole.headings if heading and heading not in used]
    log = replace(
        source,
        table=whole,
        rows=source.rows.with_columns(views, time="day"),
        headings=source.headings | {"traffic": "the rows", "followers": table.headings[flag]},
        use=replace(source.use, used=used, unused=unused),
        is_view_log=True,
    )
    return summed_by_day(log, "key")


def summed_by_day(log: Source, creator: str) -> Source:
    """The log with one row for each day and each value of the column `creator`."""
    others = log.rows.drop(creator, "day").columns
    days = collapse(log.rows, [creator, "day"], others, summed=list(log.headings))
    # Each day goes on as its last row, which is entered later.
    log.table.account.use(log.rows.join(days, on="row", how="anti")["row"])
    return replace(log, rows=days)


def _flag_column(table: Table, options: HistoryOptions) -> int | None:
    """The column that says whether a view won a follower, if the table is a log of views."""
    if options.followers_as == "totals" or not len(table):
        return None
    keys = [heading_key(heading) for heading in table.headings]
    flagged = [n for n, key in enumerate(keys) if FOLLOW_FLAG.fullmatch(key)]
    chosen = table.find(options.followers_column) if options.followers_column else None
    if chosen is not None:
        flagged = [chosen] if chosen in flagged or options.constant_traffic else []
    if not flagged or options.traffic_column:
        return None
    date = best_column(table, "date", options)
    if date is None or best_column(table, "traffic", options) is not None:
        return None
    flag = flagged[0]
    flags = _flags(table, flag)
    if not (flags == 0).any():
        return None
    if chosen is None and meaning(table.headings[flag]) is None:
        return flag
    # Under a heading that may stand for gains, zeros and ones may be a small account's daily ones.
    return flag if not flags.has_nulls() and _has_many_a_date(table, date, options) else None


def _has_many_a_date(table: Table, date: int, options: HistoryOptions) -> bool:
    """Whether a creator has several rows of one date, or another column names each row's viewer."""
    creator, _ = creator_columns(table, options)
    if any(n != creator for n in _viewer_columns(table)):
        return True
    when = [table.cells.columns[n] for n in (date, creator) if n is not None]
    return table.cells.select(when).is_duplicated().any()


def _viewer_columns(table: Table) -> list[int]:
    return [
        n for n, heading in enumerate(table.headings) if _VIEWER.fullmatch(heading_key(heading))
    ]


def _flags(table: Table, column: int) -> pl.Series:
    """Ones and zeros; null for anything else. An empty cell is a zero."""
    words = table.column(column).cast(pl.String).fill_null("0").str.to_lowercase()
    numbers = words.replace(_WORDS).cast(pl.Float64, strict=False)
    return numbers.set(~numbers.is_in([0.0, 1.0]).fill_null(False), None)


def _checked_flags(table: Table, column: int) -> pl.Series:
    flags = _flags(table, column)
    table.refuse(column, flags.is_null(), "in a table with a row for each view, give 1 or 0")
    return flags


def _creator_columns(table: Table, options: HistoryOptions) -> tuple[int | None, int | None]:
    """Those of `creator_columns`, but never the viewer's unless the user names it."""
    if options.creator_column:
        return creator_columns(table, options)
    viewers = _viewer_columns(table)
    headings = tuple("" if n in viewers else heading for n, heading in enumerate(table.headings))
    key, label = creator_columns(replace(table, headings=headings), options)
    # Beside the date and the flag, any column might name the creator.
    if key is None and len(headings) > 2:
        raise InputError(
            f"{table.source}: has a row for each view, but it is unclear whose; there are "
            f"{listed(table.headings)}. Name the column of creators with "
            f"{options.spell('creator_column', 'NAME')}, or give "
            f"{options.spell('creator_column', 'none')} if all views are one creator's."
        )
    return key, label


def _as_counts(table: Table, flag: int, options: HistoryOptions) -> Table:
    """The dates, creators and revenue of a log, with one view and its follows in each row."""
    creators = _creator_columns(table, options)
    found = metric_columns(table, options)
    kept = {*creators, *candidates(table, "date", options)}
    kept |= {n for metric in REVENUES for n in found.get(metric, ())}
    numbers = [n for n in range(len(table.headings)) if n in kept]
    follows = _checked_flags(table, flag)
    columns = [*map(table.column, numbers), pl.repeat(1.0, len(table), eager=True), follows]
    return replace(
        table,
        headings=(*(table.headings[n] for n in numbers), _VIEWS, _FOLLOWS),
        cells=pl.DataFrame({str(n): column for n, column in enumerate(columns)}),
    )

"""Find a column that tells series apart, under whatever heading."""

from dataclasses import replace
from itertools import permutations

import polars as pl

from jaxalloc._core.errors import InputError
from jaxalloc._io.history.meaning import Meaning, meaning
from jaxalloc._io.history.notes import Notes
from jaxalloc._io.history.options import NO_COLUMN, HistoryOptions
from jaxalloc._io.tables.table import Table
from jaxalloc._io.tables.words import mentions

# Each unused column takes some milliseconds to try, and names stand to the left.
_MOST_TRIED = 300
# Pairs of columns are compared, so only so many are tried as names and IDs.
_MOST_NAME_COLUMNS = 8


def with_ids_filled(table: Table, identifier: int, name: int) -> Table:
    """Fill an empty ID from the other rows of its name, or with the name if that has none."""
    if identifier == name or not table.column(identifier).has_nulls():
        return table
    rows = pl.DataFrame({"id": table.names(identifier), "name": table.names(name)})
    known = pl.col("id").drop_nulls()
    ids = known.n_unique().over("name")
    implied = pl.when(ids == 1).then(known.first().over("name")).when(ids == 0).then("name")
    filled = pl.coalesce("id", pl.when(pl.col("name").is_not_null()).then(implied))
    column = rows.select(filled).to_series().alias(table.column(identifier).name)
    return replace(table, cells=table.cells.with_columns(column))


def with_gaps_filled(table: Table, unused: list[int]) -> Table:
    """Fill the empty cells of an unused column from another that pairs with it value for value."""
    if not any(table.column(column).has_nulls() for column in unused):
        return table
    for column, other in permutations(_repeating(table, unused), 2):
        if table.column(column).has_nulls() and _are_paired(table, column, other):
            table = with_ids_filled(table, column, other)
    return table


def aliases(table: Table, column: int, unused: list[int]) -> list[int]:
    """A column, and then the unused ones that split the rows just as it does."""
    others = [
        n for n in _repeating(table, unused) if n != column and not table.column(n).has_nulls()
    ]
    return [column, *(other for other in others if _are_paired(table, column, other))]


def _repeating(table: Table, columns: list[int]) -> list[int]:
    """The first columns that are mostly filled with a few values, as a column of names is."""
    found: list[int] = []
    for column in columns[:_MOST_TRIED]:
        cells = table.column(column).drop_nulls()
        if 2 * len(cells) > len(table) and 1 < cells.n_unique() <= len(table) / 2:
            found.append(column)
        if len(found) == _MOST_NAME_COLUMNS:
            break
    return found


def _are_paired(table: Table, one: int, other: int) -> bool:
    pairs = pl.DataFrame({"one": table.column(one), "other": table.column(other)})
    pairs = pairs.drop_nulls().unique()
    return 1 < len(pairs) == pairs["one"].n_unique() == pairs["other"].n_unique()


def separating_column(
    table: Table,
    rows: pl.DataFrame,
    unused: list[int],
    meanings: dict[str, Meaning],
    options: HistoryOptions,
    notes: Notes,
) -> tuple[pl.DataFrame, int | None, bool]:
    """The rows, an unused column that splits them into series, and whether those are creators."""
    has_totals = "followers" in meanings and not meanings["followers"].is_gain
    series = rows.select(
        "key", "time", "day", level="followers" if "followers" in rows else pl.lit(None, pl.Float64)
    )
    is_lone, found = series["key"].n_unique() == 1, []
    repeats = len(series) - series.n_unique(["key", "day"]) if unused else 0
    for column in unused[:_MOST_TRIED] if is_lone or repeats else ():
        heading, cells = table.headings[column], table.column(column)
        if cells.has_nulls() or not 1 < cells.n_unique() <= len(cells) / 2:
            continue
        is_text = cells.dtype == pl.String and cells.str.contains(r"\p{L}").any()
        if (own := meaning(heading)) and own.role not in ("id", "name") or not (is_text or repeats):
            continue
        parts = series.with_columns(part=cells)
        resolves = _resolves_repeats(parts, repeats, bool(is_text))
        jumps = bool(has_totals and (is_text or resolves) and _jumps_between(parts))
        if jumps or resolves:
            found.append(
                (
                    not is_text,
                    mentions(heading, "breakdown", "content"),
                    cells.n_unique(),
                    column,
                    jumps,
                )
            )
        elif (
            is_text
            and is_lone
            and not has_totals
            and not options.creator_column
            and not _follows_calendar(parts)
        ):
            notes.warn(
                f"The column {heading!r} is left unused. If it names creators, give "
                f"{options.spell('creator_column', heading)}."
            )
    if not found:
        return rows, None, False
    _, is_breakdown, _, column, jumps = min(found)
    heading = table.headings[column]
    # The videos of one account all show its one total.
    is_creator = is_lone and not is_breakdown and (jumps or not has_totals or not _agree(series))
    if is_creator and not options.creator_column and not (options.repeats and repeats):
        return rows, column, True
    if options.repeats == "sum":
        return rows.with_columns(time="day"), column, False
    if jumps and not options.repeats and options.creator_column != NO_COLUMN:
        raise InputError(
            f"{table.source}: followers differ by {heading!r} within one creator. To add them up "
            f"by day, give {options.spell('repeats', 'sum')}; if they are different creators, "
            f"give {options.spell('creator_column', heading)}."
        )
    return rows, column, False


def _resolves_repeats(parts: pl.DataFrame, repeats: int, is_text: bool) -> bool:
    """Whether many days are repeated, and hardly any within a part."""
    left = len(parts) - parts.n_unique(["key", "part", "day"])
    busiest = parts.group_by("day").len().select(pl.col("len").max()).item()
    # A column of counts may differ on each day's rows too, but it has many more values.
    fits = (
        left <= 0.1 * repeats if is_text else not left and parts["part"].n_unique() <= 1.5 * busiest
    )
    return repeats >= 0.2 * len(parts) and fits


def _jumps_between(parts: pl.DataFrame) -> bool:
    """Whether follower totals move far more from one part to the next than within any."""
    level, time = pl.col("level"), pl.col("time")
    parts = parts.drop_nulls("level").sort("key", "time")
    within = parts.select(
        (level.diff().abs() / time.diff().clip(1)).over("key", "part").quantile(0.9)
    ).item()
    changes = (pl.col("part") != pl.col("part").shift()) & (
        pl.col("key").eq_missing(pl.col("key").shift())
    )
    excess = level.diff().abs() - 5 * (within or 0) * time.diff().clip(1) - 0.02 * level.abs() - 5
    return within is not None and (parts.select(excess.filter(changes).median()).item() or 0) > 0


def _agree(series: pl.DataFrame) -> bool:
    level = pl.col("level")
    days = series.group_by("day").agg(
        gap=(level.max() - level.min()) / level.abs().max(), size=pl.len()
    )
    return (
        days.filter(pl.col("size") > 1).select(pl.col("gap").fill_nan(0).median()).item() or 0
    ) < 0.02


def _follows_calendar(parts: pl.DataFrame) -> bool:
    """Whether the column only gives each day's weekday or month."""
    date = pl.col("day").cast(pl.Int32, strict=False).cast(pl.Date)
    return (
        any(
            parts.select(pl.col("part").n_unique().over(unit).max()).item() == 1
            for unit in (date.dt.weekday(), date.dt.month())
        )
        and parts["day"].n_unique() > 7
    )

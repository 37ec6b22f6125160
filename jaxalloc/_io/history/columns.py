"""Choose the columns of one table that hold a history."""

from collections.abc import Collection, Sequence

import polars as pl

from jaxalloc._core.errors import InputError, suggestion
from jaxalloc._io.history.meaning import (
    FOLLOWERS,
    INCOMES,
    METRICS,
    Meaning,
    chosen_meaning,
    loose_meaning,
    meaning,
)
from jaxalloc._io.history.notes import Notes
from jaxalloc._io.history.options import NO_COLUMN, HistoryOptions
from jaxalloc._io.tables.headings import heading_key
from jaxalloc._io.tables.numbers import FIGURE
from jaxalloc._io.tables.table import Table, listed
from jaxalloc._io.tables.words import mentions, segmented

Columns = dict[int, Meaning]
# Ids and names belong together while at most half of the creators have a second name.
_PAIRS_PER_CREATOR = 1.5


def candidates(table: Table, role: str, options: HistoryOptions) -> Columns:
    """The columns that could have a role, best first. Where the user's is absent, others may."""
    chosen = options.column("creator" if role in ("id", "name") else role)
    if chosen and (column := table.find(chosen)) is not None:
        return {column: chosen_meaning(role, chosen)}
    if chosen == NO_COLUMN or (role == "traffic" and options.constant_traffic is not None):
        return {}
    taken = {heading_key(options.column(other) or "") for other in ("date", "creator", *METRICS)}
    found = {
        n: own
        for n, heading in enumerate(table.headings)
        if (own := meaning(heading) or loose_meaning(heading))
        and own.role == role
        and heading_key(heading) not in taken
    }
    return dict(sorted(found.items(), key=lambda entry: entry[1].rank))


def best_column(table: Table, role: str, options: HistoryOptions) -> int | None:
    """The first candidate; refuses if another of the same heading has other values."""
    found = candidates(table, role, options)
    if role == "date" and len(found) > 1:
        # "Day" may hold weekdays.
        dated = [n for n in found if table.column(n).cast(pl.String).str.contains(r"\d").any()]
        found = {n: found[n] for n in dated or found}
    for column, own in found.items():
        key = heading_key(table.headings[column])
        if any(
            n != column and found[n] == own and heading_key(table.headings[n]) == key for n in found
        ):
            table.find(key)
        return column
    return None


def creator_columns(table: Table, options: HistoryOptions) -> tuple[int | None, int | None]:
    """The column that tells creators apart, and the one that names them."""
    identifier, label = (best_column(table, role, options) for role in ("id", "name"))
    if not options.creator_column and (ours := table.find("creator")) is not None:
        return (identifier if _is_id_of(table, identifier, ours) else ours), ours
    return (label if identifier is None else identifier, identifier if label is None else label)


def _is_id_of(table: Table, identifier: int | None, name: int) -> bool:
    """Whether a column of ids is the creators' own, and not a viewer's or the platform's."""
    if identifier is None or identifier == table.find("creator_id"):
        return identifier is not None
    pairs = pl.DataFrame({"id": table.column(identifier), "name": table.column(name)}).unique()
    return len(pairs) <= _PAIRS_PER_CREATOR * min(column.n_unique() for column in pairs)


def metric_columns(table: Table, options: HistoryOptions) -> dict[str, Columns]:
    """The columns of each metric that the table has. Several are to be summed."""
    found: dict[str, Columns] = {}
    for metric in METRICS:
        if (column := best_column(table, metric, options)) is not None:
            every = candidates(table, metric, options)
            found[metric] = (
                _incomes(every) if metric == "follower_revenue" else {column: every[column]}
            )
    if "followers" in found:
        ((column, own),) = found["followers"].items()
        # In LinkedIn's export, "Total followers" is the day's sponsored and organic gains together.
        if any(_is_organic_followers(heading) for heading in table.headings):
            found["followers"] = {column: Meaning(own.role, own.concepts | {"gained"}, own.rank)}
        elif not own.is_gain and 2 * table.column(column).null_count() > len(table):
            # Totals that are stated now and then are filled in from the gains between them.
            found |= gain_column(table, options)
    return found


def gain_column(table: Table, options: HistoryOptions) -> dict[str, Columns]:
    """The best column of followers gained as the metric "gain"; empty if there is none."""
    gains = [entry for entry in candidates(table, "followers", options).items() if entry[1].is_gain]
    return {"gain": dict(gains[:1])} if gains else {}


def _is_organic_followers(heading: str) -> bool:
    concepts = {concept for word in segmented(heading) for concept in word}
    return {"organic", "followers"} <= concepts and heading_key(heading) != "followers"


def _incomes(columns: Columns) -> Columns:
    """Paid, Prime and gifted subscriptions add up, unless a column is already their total."""
    parts = ("prime", "gifted", "tier")
    whole = [
        n for n, own in columns.items() if own.has("total", "followers") and not own.has(*parts)
    ]
    return {whole[0]: columns[whole[0]]} if whole else columns


def check_unused(
    table: Table,
    unused: Collection[int],
    found: dict[str, Columns],
    options: HistoryOptions,
    notes: Notes,
) -> None:
    """Never pass in silence over a column that looks like revenue or lost followers."""
    gains = [own for metric in ("followers", "gain") for own in found.get(metric, {}).values()]
    is_gross = any(
        own.has("gained", "follows", "chosen") and not own.has("net", "total") for own in gains
    )
    for column in unused:
        heading, cells = table.headings[column], table.column(column).cast(pl.String)
        is_figure = cells.drop_nulls().str.contains(FIGURE)
        holds_figures = 2 * is_figure.sum() >= len(is_figure) and cells.str.contains("[1-9]").any()
        if not holds_figures or mentions(heading, "rate"):
            continue
        may_be_lost = is_gross and "lost" not in found and not meaning(heading)
        if may_be_lost and mentions(heading, "unfollows"):
            raise InputError(
                f"{table.source}: the column {heading!r} may hold followers lost. Rename it "
                "'followers lost' to take it off those gained, or remove it."
            )
        if (
            may_be_lost
            and mentions(heading, *FOLLOWERS)
            and not mentions(heading, "organic", "other_income", *INCOMES)
        ):
            notes.warn(
                f"The column {heading!r} is left unused. If it holds followers lost, rename it so."
            )
        is_money = (
            pl.concat([pl.Series([heading]), cells.head(20)])
            .str.contains(r"\p{Sc}|\b(USD|EUR|GBP)\b")
            .any()
        )
        if (
            meaning(heading)
            or not (mentions(heading, "revenue") or is_money)
            or options.ad_revenue_column
        ):
            continue
        if (
            "ad_revenue" not in found
            and mentions(heading, "revenue")
            and not mentions(heading, "other_income")
            and not options.follower_revenue_column
        ):
            raise unclear_revenue(table, heading, options)
        notes.remark(f"The column {heading!r} looks like revenue of another kind, and is left out.")


def unclear_revenue(table: Table, heading: str, options: HistoryOptions) -> InputError:
    """The error for revenue that may or may not be from advertising."""
    use, leave = (options.spell("ad_revenue_column", name) for name in (heading, NO_COLUMN))
    return InputError(
        f"{table.source}: it is unclear what revenue {heading!r} is. If it is from advertising "
        f"alone, give {use}; to leave it out, give {leave}."
    )


def missing_column(
    tables: Sequence[Table], roles: Sequence[str], options: HistoryOptions
) -> InputError:
    """The error for the roles that no table has a column for."""
    places = ", ".join(list(dict.fromkeys(table.source for table in tables))[:6])
    headings = list(dict.fromkeys(heading for table in tables for heading in table.headings))
    roles = list(dict.fromkeys(roles))
    causes = [
        f"no column is called {chosen!r}. {suggestion(chosen, headings[:30])}"
        for chosen in filter(None, map(options.column, roles))
    ]
    if unnamed := [role for role in roles if not options.column(role)]:
        them = "them" if len(unnamed) > 1 else "it"
        flags = " and ".join(options.spell(f"{role}_column", "NAME") for role in unnamed)
        causes.append(
            f"no column holds the {' or the '.join(unnamed)}; there are {listed(headings)}. "
            f"Name {them} with {flags}, or add the file that has {them}."
        )
    message = f"{places}: {' Also, '.join(causes)}"
    if "date" in unnamed:
        message += " Several files may each have their date in their name."
    elif {"traffic", "followers"} & set(unnamed):
        example = "views" if "traffic" in unnamed else "followers"
        message += (
            f" A file with a column for each creator or date needs a name like {example}.csv."
        )
    return InputError(message)

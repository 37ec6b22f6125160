"""Say whose a table is when it has no creator column."""

import re
from collections.abc import Callable

import polars as pl

from jaxalloc._core.errors import InputError
from jaxalloc._io.history.meaning import label_meaning
from jaxalloc._io.history.notes import Notes
from jaxalloc._io.history.options import BY_FILE, NO_COLUMN, HistoryOptions
from jaxalloc._io.history.source import Source
from jaxalloc._io.tables.words import segmented, tokens

LONE_NAME = "account"


def with_owners(
    sources: list[Source], stated: list[Source], options: HistoryOptions, notes: Notes
) -> tuple[list[Source], list[Source]]:
    """Give tables without a creator column a creator: the one account, or their file's name."""
    nameless = [source for source in sources if source.is_nameless]
    named = [source for source in sources if not source.is_nameless]
    names = pl.concat(
        [pl.Series(dtype=pl.String), *(s.rows["key"].unique() for s in named)]
    ).unique()
    name_of: Callable[[Source], str] | None = None
    if nameless and options.creator_column == BY_FILE:
        name_of = _naming(nameless, options) or (
            lambda source: source.table.path.stem or source.name
        )
    elif nameless and named:
        name_of = _among(nameless, named, names, options)
    elif (
        options.creator_column != NO_COLUMN
        and options.repeats is None
        and (pair := _two_accounts(nameless))
    ):
        name_of = _naming(nameless, options)
        cause = f"{pair[0].name} and {pair[1].name}: their figures cannot be one account's"
        if name_of and _trimmed(name_of(pair[0])) != _trimmed(name_of(pair[1])):
            notes.warn(
                f"{cause}, so each file or sheet is taken as a creator, named after it. If they "
                f"are one account, give {options.spell('creator_column', NO_COLUMN)}."
            )
        elif name_of or "followers" in pair[0].headings and not _shared_days(*pair):
            raise InputError(
                f"{cause}. If each file is a creator of its own, give "
                f"{options.spell('creator_column', BY_FILE)}; if they are the same account, give "
                f"{options.spell('creator_column', NO_COLUMN)}."
            )
    lone = names[0] if len(names) == 1 else LONE_NAME
    if not named and not name_of:
        # The one account may be named in a table of totals.
        lone = next(
            (s.rows["key"][0] for s in stated if len(s.rows) == 1 and not s.is_nameless), lone
        )

    def owned(source: Source) -> Source:
        return source.named(name_of(source) if name_of else lone) if source.is_nameless else source

    return list(map(owned, sources)), list(map(owned, stated))


def _labels(options: HistoryOptions) -> list[Callable[[Source], str]]:
    """The places where a creator's name may stand, likeliest first."""

    def rest(label: str) -> str:
        return label_meaning(label, options)[1]

    return [
        lambda source: source.constant or "",
        lambda source: _trimmed(rest(source.table.path.stem)),
        lambda source: rest(source.table.titles[-1]) if source.table.titles else "",
        lambda source: rest(source.table.titles[0]) if source.table.titles else "",
        lambda source: (
            rest(source.table.sheet or "") * (source.table.sheet != source.table.path.name)
        ),
        lambda source: re.sub(r"\.(zip|tar)$", "", source.table.path.parent.name),
        lambda source: rest(source.table.path.stem),
    ]


def _trimmed(label: str) -> str:
    """A file's name without the dates and numbers at its end."""

    def is_date(word: str) -> bool:
        return word.isdigit() or ["month_name" in part for part in segmented(word)] == [True]

    return label[: max((word.end() for word in tokens(label) if not is_date(word[0])), default=0)]


def _naming(sources: list[Source], options: HistoryOptions) -> Callable[[Source], str] | None:
    """The first kind of label that sorts the tables into whole and consistent accounts."""
    needed = {"traffic", "followers"} & {metric for source in sources for metric in source.headings}
    fitting = []
    for label in _labels(options):
        groups: dict[str, list[Source]] = {}
        for source in sources:
            groups.setdefault(label(source), []).append(source)
        is_whole = all(
            needed <= {m for s in group for m in s.headings} for group in groups.values()
        )
        if (
            len(groups) > 1
            and "" not in groups
            and is_whole
            and not any(map(_two_accounts, groups.values()))
        ):
            fitting.append(label)
    # Labels that only number the tables come last.
    return min(
        fitting, key=lambda label: len({_trimmed(label(s)) for s in sources}) == 1, default=None
    )


def _among(
    nameless: list[Source], named: list[Source], names: pl.Series, options: HistoryOptions
) -> Callable[[Source], str]:
    """Nameless tables beside named ones: labelled with a known name, or the only creator's."""
    known = {
        name.casefold(): row[0]
        for s in named
        for row in s.rows.select("key", "label").unique().rows()
        for name in row
        if name
    }
    for label in _labels(options):
        if all(label(source).replace("_", " ").casefold() in known for source in nameless):
            return lambda source: known.get(label(source).replace("_", " ").casefold(), "")
    held = {metric for source in named for metric in source.headings}
    if len(names) == 1 and not any(held & source.headings.keys() for source in nameless):
        return lambda source: names[0]
    raise InputError(
        f"{nameless[0].name}: has no creator column, unlike the other tables. Add one, leave this "
        "table out, or name its creator after the file with "
        f"{options.spell('creator_column', BY_FILE)}."
    )


def _shared_days(one: Source, other: Source) -> bool:
    return bool(one.rows["day"].is_in(other.rows["day"].implode()).any())


def _two_accounts(sources: list[Source]) -> tuple[Source, Source] | None:
    """Two tables that disagree on the same days, or whose follower totals do not meet."""
    for metric in ("followers", "traffic"):
        holders = [s for s in sources if metric in s.headings and s.rows[metric].count()]
        if len(holders) > 1:
            holders.sort(key=lambda source: source.rows["day"].min())  # type: ignore[arg-type, return-value]
            latest: dict[bool, Source] = {}
            for source in holders:
                is_total = _looks_like_totals(source, metric)
                if (before := latest.get(is_total)) and _disagree(before, source, metric, is_total):
                    return before, source
                latest[is_total] = source
            return None
    return None


def _looks_like_totals(source: Source, metric: str) -> bool:
    own, values = source.meanings[metric], source.rows.sort("time")[metric].drop_nulls()
    drifts = (values.diff().abs() < 0.05 * values).sum() > 0.7 * (len(values) - 1)
    return metric == "followers" and not own.is_gain and (own.is_total or drifts)


def _disagree(one: Source, other: Source, metric: str, is_total: bool) -> bool:
    first, second = (
        s.rows.select("day", value=metric)
        .drop_nulls()
        .filter((pl.col("value") != 0) | (not is_total))
        .unique("day")
        .sort("day")
        for s in (one, other)
    )
    value, rival = pl.col("value"), pl.col("value_right")
    shared = first.join(second, on="day").filter((value != 0) | (rival != 0))
    if len(shared):
        differs = shared.select(
            (value - rival).abs() > 0.05 * value.abs() + 5 * is_total
        ).to_series()
        same_measure = (
            is_total
            or one.meanings[metric].is_gain == other.meanings[metric].is_gain
            or len(one.headings) > 1
        )
        return same_measure and 2 * differs.sum() > len(differs) >= (1 if is_total else 4)
    if not is_total or min(len(first), len(second)) < 3:
        return False
    pace = max(
        part.select((value.diff().abs() / pl.col("day").diff()).max()).item()
        for part in (first, second)
    )
    earlier = first.filter(pl.col("day") < second["day"][0])
    (day, before), (next_day, after) = (earlier if len(earlier) else first).row(-1), second.row(0)
    # Totals seldom fall far, however long the gap.
    allowed = 5 * pace * (abs(next_day - day) if after > before else 1) + 0.05 * before + 5
    return abs(after - before) > allowed

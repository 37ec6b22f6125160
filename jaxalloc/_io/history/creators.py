"""Say whose each row is, across all the tables of a history."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import polars as pl

from jaxalloc._errors import InputError
from jaxalloc._io.history.meaning import label_meaning
from jaxalloc._io.history.notes import Notes
from jaxalloc._io.history.options import BY_FILE, NO_COLUMN, HistoryOptions
from jaxalloc._io.history.source import Source
from jaxalloc._io.tables.words import segmented, tokens

LONE_NAME = "account"


def visible(name: pl.Expr) -> pl.Expr:
    """A name with plain single spaces. Joiners stay, since emoji and Persian need them."""
    shown = name.str.replace_all(r"[\p{Cf}--[\u200c\u200d]]", "").str.replace_all(r"\s+", " ")
    return shown.str.strip_chars(" \u200c\u200d")


def comparable(name: pl.Expr) -> pl.Expr:
    """The same for names that look the same."""
    return visible(name.str.replace_all(r"[\p{Cf}\ufe0e\ufe0f]", "").str.normalize("NFKC"))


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
    words = tokens(label)
    while words and (
        words[-1][0].isdigit()
        or words[1:]
        and [{"month_name"}] == [set(w) for w in segmented(words[-1][0])]
    ):
        words.pop()
    is_month = (
        len(words) == 1
        and any("month_name" in w for w in segmented(words[0][0])[:1])
        and len(segmented(words[0][0])) == 1
    )
    return label[: words[-1].end()] if words and not is_month else ""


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


def numbered(
    sources: list[Source], stated: list[Source]
) -> tuple[list[Source], list[Source], tuple[str, ...]]:
    """With a `creator` number in order of appearance, null for a stranger; and the latest names."""
    frames = [s.rows.select("key", "label", "day", "time", source=n) for n, s in enumerate(sources)]
    rows = pl.concat(frames)
    latest = pl.col("label").get(pl.col("time").arg_max())
    keys = rows.group_by("key", maintain_order=True).agg(latest, pl.col("time").max())
    keys = keys.with_columns(
        same=comparable(pl.col("key")), label=visible(pl.coalesce("label", "key"))
    )
    keys = _with_case_ignored(_with_ids_for_names(keys), rows)
    found = keys.group_by("same", maintain_order=True).agg(
        pl.col("key").first(), label=pl.col("label").get(pl.col("time").arg_max())
    )
    keys = keys.join(found.select("same").with_row_index("creator"), on="same")
    uses = Counter(found["label"])
    names = tuple(
        label if uses[label] == 1 else f"{label} ({key})" for _, key, label in found.rows()
    )
    exact = pl.col("key").replace_strict(
        keys["key"], keys["creator"], default=None, return_dtype=pl.Int64
    )
    loose = (
        pl.concat(
            keys.select(comparable(pl.col(c)).str.to_lowercase().alias("key"), "creator")
            for c in ("key", "label")
        )
        .unique()
        .unique("key", keep="none")
    )
    similar = [
        comparable(pl.col(c))
        .str.to_lowercase()
        .replace_strict(loose["key"], loose["creator"], default=None, return_dtype=pl.Int64)
        for c in ("key", "label")
    ]
    return (
        [replace(s, rows=s.rows.with_columns(creator=exact)) for s in sources],
        [
            replace(s, rows=s.rows.with_columns(creator=pl.coalesce(exact, *similar)))
            for s in stated
        ],
        names,
    )


def _with_ids_for_names(keys: pl.DataFrame) -> pl.DataFrame:
    """One table may know a creator by name only, and another by ID and name."""
    name = comparable(pl.col("label"))
    ids = (
        keys.filter(name != pl.col("same"))
        .select(name, "same")
        .unique()
        .unique("label", keep="none")
    )
    return keys.with_columns(pl.col("same").replace(ids["label"], ids["same"]))


def _with_case_ignored(keys: pl.DataFrame, rows: pl.DataFrame) -> pl.DataFrame:
    """Names that differ only in case are one creator, unless a table has both on one day."""
    keys = keys.with_columns(lower=pl.col("same").str.to_lowercase())
    twins = keys.filter(pl.col("same").n_unique().over("lower") > 1).select("key", "same", "lower")
    distinct = rows.join(twins, on="key").filter(
        pl.col("same").n_unique().over("lower", "day", "source") > 1
    )["lower"]
    return keys.with_columns(
        same=pl.when(pl.col("lower").is_in(distinct.implode())).then("same").otherwise("lower")
    )

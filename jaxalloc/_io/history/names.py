"""Number the creators of a history, however each table spells their names."""

from collections import Counter
from dataclasses import replace

import polars as pl

from jaxalloc._io.history.notes import Notes
from jaxalloc._io.history.source import Source


def visible(name: pl.Expr) -> pl.Expr:
    """A name with plain single spaces. Joiners stay, since emoji and Persian need them."""
    shown = name.str.replace_all(r"[\p{Cf}--[\u200c\u200d]]", "").str.replace_all(r"\s+", " ")
    return shown.str.strip_chars(" \u200c\u200d")


def comparable(name: pl.Expr) -> pl.Expr:
    """The same for names that look the same."""
    return visible(name.str.replace_all(r"[\p{Cf}\ufe0e\ufe0f]", "").str.normalize("NFKC"))


def with_one_creator_column(sources: list[Source], notes: Notes) -> list[Source]:
    """Where tables chose their creators' column by its values, make all choose the same."""
    choosers = [source.aliases for source in sources if source.aliases]
    shared = (h for own in choosers[:1] for h in own if all(h in other for other in choosers))
    common = next(shared, None)
    found = []
    for source in sources:
        if source.aliases:
            own = next(iter(source.aliases))
            heading = own if common is None else common
            notes.tell(f"creator: {heading!r}, whose values tell the rows apart")
            if heading != own:
                source.use.used[heading] = source.use.used.pop(own)
                source.use.unused = [own if h == heading else h for h in source.use.unused]
                names = source.aliases[heading]
                source = replace(source, rows=source.rows.with_columns(key=names, label=names))
        found.append(source)
    return found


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

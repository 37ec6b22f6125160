"""Number the creators of a history, however each table spells their names."""

from collections import Counter
from dataclasses import replace

import polars as pl

from jaxalloc._io.history.notes import Notes
from jaxalloc._io.history.source import Source
from jaxalloc._io.tables.identity import Directory, comparable, visible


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
) -> tuple[list[Source], list[Source], Directory]:
    """With a `creator` number in order of appearance, null for a stranger; and who they are."""
    frames = [s.rows.select("key", "label", "day", "time", source=n) for n, s in enumerate(sources)]
    rows = pl.concat(frames)
    latest = pl.col("label").get(pl.col("time").arg_max())
    keys = rows.group_by("key", maintain_order=True).agg(latest, pl.col("time").max())
    keys = keys.with_columns(
        same=comparable(pl.col("key")), label=visible(pl.coalesce("label", "key"))
    )
    spellings = rows.select("key", "label").drop_nulls().unique(maintain_order=True)
    keys = _with_case_ignored(_with_ids_for_names(keys, spellings), rows)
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
        _directory(names, spellings.join(keys.select("key", "creator"), on="key")),
    )


def _directory(names: tuple[str, ...], spellings: pl.DataFrame) -> Directory:
    """The creators' ids and former names, from each `creator`'s pairs of a `key` and a `label`."""
    spellings = spellings.sort("creator", "key", "label")
    with_id = spellings.filter(comparable(pl.col("key")) != comparable(pl.col("label")))
    id_of = dict(with_id.select("creator", "key").iter_rows())
    ids = tuple(map(id_of.get, range(len(names)))) if id_of else ()
    return Directory(names, ids).with_former(with_id.select("label", "creator").iter_rows())


def _with_ids_for_names(keys: pl.DataFrame, spellings: pl.DataFrame) -> pl.DataFrame:
    """One table may know a creator by any of its names only, and another by ID and name."""
    ids = (
        spellings.select(comparable(pl.col("label")), same=comparable(pl.col("key")))
        .filter(pl.col("label") != pl.col("same"))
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

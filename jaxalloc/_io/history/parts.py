"""Add up the rows of one creator and date, such as those of its platforms."""

import polars as pl

from jaxalloc._io.history.notes import Notes

WHEN = ["creator", "time"]
_PART = ["creator", "part"]
# Rows that repeat one total of followers may differ by this much, being read minutes apart.
_DRIFT = 0.005


def summed(rows: pl.DataFrame, counts: list[str], totals: list[str], notes: Notes) -> pl.DataFrame:
    """Running totals add up too, unless each row only repeats the one total of its account."""
    is_repeat = pl.all_horizontal(pl.col(WHEN) == pl.col(WHEN).shift()).fill_null(False)
    adding = []
    for metric in totals:
        drift = _DRIFT * pl.col(metric) if metric == "followers" else 0
        differs = (pl.col(metric).diff().abs() > drift).filter(is_repeat)
        if (rows.select(differs.mean()).item() or 0) > 0.5:
            adding.append(metric)
    for metric in adding:
        rows = _with_parts_extended(rows, metric, notes)
        # A sum that lacks one of its usual parts is no total.
        parts = pl.col("parts")
        rows = rows.with_columns(parts=(pl.col(metric) > 0).sum().over(WHEN))
        _warn_of_lost_parts(rows, notes)
        is_whole = parts >= parts.median().over("creator").floor()
        rows = rows.with_columns(pl.when(is_whole).then(metric).alias(metric))
    return collapse(rows, WHEN, ["day", *counts, *totals], counts + adding)


def collapse(
    rows: pl.DataFrame, by: list[str], columns: list[str], summed: list[str]
) -> pl.DataFrame:
    """One row for each group, with the sum of the `summed` columns and the last of the others."""
    return rows.group_by(by, maintain_order=True).agg(
        pl.when(pl.col(name).count() > 0).then(pl.col(name).sum())
        if name in summed
        else pl.col(name).drop_nulls().last()
        for name in columns
    )


def _with_parts_extended(rows: pl.DataFrame, metric: str, notes: Notes) -> pl.DataFrame:
    """A part that stops keeps its last total, and one that starts late had its first followers.

    Otherwise the sum would fall or leap by the whole part. The first views of a part are new.
    """
    time, value = pl.col("time"), pl.col(metric)
    known = rows.filter((value > 0) & pl.col("part").is_not_null())
    ends = known.group_by(_PART, maintain_order=True).agg(
        starts=time.first(), stops=time.last(), first=value.first(), last=value.last()
    )
    times = rows.select(*WHEN, "day").unique(WHEN, maintain_order=True)
    times = times.with_columns(opens=time.min().over("creator"), closes=time.max().over("creator"))
    ends = ends.join(times.select("creator", "opens", "closes").unique(), on="creator")
    is_late = (pl.col("starts") > pl.col("opens")) & (metric == "followers")
    ends = ends.filter(is_late | (pl.col("stops") < pl.col("closes")))
    if not len(ends):
        return rows
    notes.remark(
        f"{len(ends):,} part(s) of a sum, such as {min(ends['part'])!r:.60}, stop early or start "
        "late. Each keeps its nearest total for the rest of the history."
    )
    before = (time < pl.col("starts")) & (metric == "followers")
    nearest = pl.when(time > pl.col("stops")).then("last").when(before).then("first")
    added = ends.join(times, on="creator").select(*WHEN, "day", "part", nearest.alias(metric))
    return pl.concat([added.drop_nulls(metric), rows], how="diagonal").sort(WHEN)


def _warn_of_lost_parts(rows: pl.DataFrame, notes: Notes) -> None:
    """Parts that no column names cannot be followed to their end."""
    parts = pl.col("parts").filter(pl.col("parts") > 0)
    ends_short = rows.group_by("creator").agg(short=parts.last() < parts.max())["short"]
    if ends_short.any():
        notes.warn(
            f"For {ends_short.sum():,} creator(s), a part of the summed totals stops before the "
            "history ends, so the last totals are too low or left out. Add a column that names "
            "each row's part, such as 'platform'."
        )

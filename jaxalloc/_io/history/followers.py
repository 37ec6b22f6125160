"""Follower totals from gains, and from whatever totals are known."""

import polars as pl

from jaxalloc._core.errors import InputError
from jaxalloc._io.history.notes import Notes
from jaxalloc._io.history.options import HistoryOptions

_LEVEL, _GAIN = pl.col("followers"), pl.col("gain")


def with_follower_totals(
    rows: pl.DataFrame,
    stated: pl.DataFrame,
    names: tuple[str, ...],
    options: HistoryOptions,
    notes: Notes,
) -> pl.DataFrame:
    """Add `from_gains`, and `gain_unknown` for a row whose change in followers is not known."""
    if "gain" not in rows:
        if options.start_followers is not None:
            notes.warn("The history has follower totals, so the number at the start is not used.")
        if len(names) == 1:
            _warn_of_leap(rows, options, notes)
        return rows.with_columns(from_gains=False, gain_unknown=False)
    if "followers" not in rows:
        rows = rows.with_columns(followers=pl.lit(None, pl.Float64))
    if has_fixed_totals(rows, "creator"):
        rows = with_last_totals(rows, "creator", notes)
    rows = _with_opening_rows(rows)
    if options.start_followers is None:
        rows = _with_stated_totals(rows, stated, notes)
    rows = rows.with_columns(summed=_GAIN.fill_null(0).cum_sum().over("creator"))
    # Without any total, count from the start that was given, or from as little as is possible.
    adrift = pl.col("opens") & (_LEVEL.count().over("creator") == 0)
    count = rows.select(adrift.sum()).item()
    start = pl.max_horizontal(
        options.start_followers or 0.0, -pl.col("summed").min().over("creator")
    )
    rows = rows.with_columns(followers=pl.when(adrift).then(start).otherwise(_LEVEL))
    notes.kinds["followers"] = "counts" if count else "totals"
    if count and options.start_followers is None:
        whose = "The history has" if count == len(names) else f"{count:,} of the creators have"
        notes.remark(
            f"{whose} new followers but no totals, so followers are counted from zero, and "
            "conversion and capacity cannot be told. Give the number at the start with "
            f"{options.spell('start_followers', 'N')}, or add a table of each creator's "
            "followers now."
        )
    rows = _filled(rows, notes)
    for bad in rows.filter(_LEVEL < 0).head(1).iter_rows(named=True):
        raise InputError(
            f"The gains of {names[bad['creator']]!r} do not fit its total of followers: they "
            f"imply {bad['followers']:,.0f} on one date. Correct the total, add the followers "
            "lost, or leave the total out."
        )
    return rows


def has_fixed_totals(rows: pl.DataFrame, creator: str) -> bool:
    """Whether each creator's rows repeat one total, though gains show that it has changed."""
    each = rows.group_by(creator).agg(
        repeats=_LEVEL.count() > 1,
        is_fixed=_LEVEL.drop_nulls().n_unique() <= 1,
        gains=(_GAIN != 0).any(),
    )
    return each["is_fixed"].all() and (each["repeats"] & each["gains"]).any()


def with_last_totals(rows: pl.DataFrame, creator: str, notes: Notes) -> pl.DataFrame:
    """Keep each creator's total on its last row only: it is that of the day of export."""
    notes.tell("followers: the total never changes beside gains that do, so it is the last total")
    is_last = pl.col("time") == pl.col("time").filter(_LEVEL.is_not_null()).max().over(creator)
    return rows.with_columns(followers=pl.when(is_last).then(_LEVEL))


def _warn_of_leap(rows: pl.DataFrame, options: HistoryOptions, notes: Notes) -> None:
    """One account's totals may be those of two, one after the other."""
    steps = rows.drop_nulls("followers").select(
        before=_LEVEL.shift(), after=_LEVEL, pace=_LEVEL.diff().abs() / pl.col("time").diff()
    )
    if len(steps) > 5:
        (before, after, pace), (*_, second) = (
            steps.top_k(2, by="pace").sort("pace", descending=True).rows()
        )
        if pace > 20 * second and abs(after - before) > 0.3 * before + 50:
            notes.warn(
                f"Followers leap from {before:,.0f} to {after:,.0f} in one row. If another creator "
                f"starts there, add a column of names, or name it with "
                f"{options.spell('creator_column', 'NAME')}."
            )


def _with_opening_rows(rows: pl.DataFrame) -> pl.DataFrame:
    """A row one step before the first lets the first gain be used like any other."""
    step = rows.select(pl.col("time").diff().over("creator").median()).item() or 1.0
    gaining = rows.filter((_LEVEL.first().is_null() & (_GAIN.count() > 0)).over("creator"))
    opening = gaining.group_by("creator").agg(time=pl.col("time").min() - step)
    opening = opening.with_columns(gain=0.0, opens=True)
    if "traffic_total" not in rows:
        opening = opening.with_columns(traffic=0.0)
    return pl.concat([opening, rows.with_columns(opens=False)], how="diagonal").sort(
        "creator", "time"
    )


def _with_stated_totals(rows: pl.DataFrame, stated: pl.DataFrame, notes: Notes) -> pl.DataFrame:
    """Put each total on the last row of its day or before; an undated one on the last of all."""
    ends = rows.group_by("creator").agg(
        first=pl.col("time").min(),
        last=pl.col("time").max(),
        gained=_GAIN.sum(),
        known=_LEVEL.count(),
    )
    day = pl.col("day")
    # A summary's undated "Followers" may be only the sum of the gains.
    stated = stated.join(ends, on="creator").filter(
        day.is_not_null() | ((pl.col("gained") != _LEVEL) & (pl.col("known") == 0))
    )
    if not len(stated):
        return rows
    notes.tell(f"followers: {len(stated):,} stated total(s), which the gains lead up to or on from")
    if stated.select(((day > pl.col("last") + 1) | (day < pl.col("first") - 1)).any()).item():
        notes.warn(
            "A total of followers is dated outside the history, and is taken for its nearest end."
        )
    placed = stated.select(
        "creator", total=_LEVEL, until=(day + 0.999).clip("first", "last").fill_null(pl.col("last"))
    )
    placed = placed.sort("until").join_asof(
        rows.select("creator", "time").sort("time"),
        left_on="until",
        right_on="time",
        by="creator",
        check_sortedness=False,
    )
    placed = placed.unique(["creator", "time"], keep="first", maintain_order=True).drop("until")
    rows = rows.join(placed, on=["creator", "time"], how="left", maintain_order="left")
    return rows.with_columns(followers=pl.coalesce(_LEVEL, "total")).drop("total")


def _filled(rows: pl.DataFrame, notes: Notes) -> pl.DataFrame:
    """Run the gains on from each total, and back from the first.

    What the gains between two totals leave unexplained goes to the rows without a gain, or if
    there are none is spread evenly.
    """
    span = ("creator", "span")
    offset, known = _LEVEL - pl.col("summed"), _LEVEL.is_not_null()
    rows = rows.with_columns(
        span=known.cum_sum() - known,
        before=offset.forward_fill().shift().over("creator"),
        after=offset.backward_fill().over("creator"),
    ).with_columns(
        from_gains=(_GAIN.is_not_null() & ~known).any().over(span),
        missing=_GAIN.is_null().sum().over(span),
        mismatch=pl.col("after") - pl.col("before"),
    )
    weight = (_GAIN.is_null() | (pl.col("missing") == 0)).cast(pl.Float64)
    share = (weight.cum_sum() / weight.sum()).over(span)
    between = pl.col("before") + share * pl.col("mismatch")
    unexplained = (
        rows.filter(known & pl.col("from_gains") & (pl.col("missing") == 0))["mismatch"].abs().sum()
    )
    if unexplained > 0.02 * rows["gain"].abs().sum():  # type: ignore[operator]
        notes.remark(
            f"The gains miss the totals of followers by {unexplained:,.0f}, which is spread "
            "over the rows between them."
        )
    is_implied = pl.col("mismatch").is_not_null() & (pl.col("missing") == 1)
    return rows.with_columns(
        followers=pl.coalesce(
            _LEVEL,
            pl.when("from_gains").then(pl.col("summed") + pl.coalesce(between, "before", "after")),
        ),
        gain_unknown=pl.col("from_gains") & _GAIN.is_null() & ~is_implied,
    )

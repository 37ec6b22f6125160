"""Traffic since the row before, from counts and running totals."""

import polars as pl

from jaxalloc._io.history.notes import Notes

# A step this many times the creator's usual one may be views that come back after a fall.
_LEAP = 5
# It must also be this part of the fall. Less is a good day, long after videos were deleted.
_LEAST_PART = 0.02
# What is still missing is only estimated, so the last step may seem to restore a little more.
_MOST_PART = 1.1
# Beside the views that come back, the row has its own: at most so many times the usual.
_GOOD_DAY = 3
_NEARBY_ROWS = 9
# In a daily export, a step this many times the usual one has skipped a day.
SKIPPED_STEP = 1.5


def with_traffic_counts(rows: pl.DataFrame, notes: Notes) -> pl.DataFrame:
    """Give merged rows their `traffic` since the row before, null where it is unknown."""
    if "traffic" not in rows:
        rows = rows.with_columns(traffic=pl.lit(None, pl.Float64))
    if notes.kinds["traffic"] == "daily":
        gap = _own(pl.col("time").diff())
        # A total of followers spans a missing day, whereas gains miss it as the traffic does.
        follows_gap = (gap > SKIPPED_STEP * gap.median()).fill_null(False) & ~pl.col("from_gains")
        rows = rows.with_columns(traffic=pl.when(~follows_gap).then("traffic"))
    if "traffic_total" in rows:
        rows = _with_steps_of_totals(rows)
    return _without_falls(rows, notes)


def _own(expression: pl.Expr) -> pl.Expr:
    return expression.over("creator")


def _with_steps_of_totals(rows: pl.DataFrame) -> pl.DataFrame:
    """A total that is absent, or dips for one row, only joins two intervals into one."""
    count, total = pl.col("traffic"), pl.col("traffic_total")
    dips = (total < total.shift()) & (total.shift(-1) >= total.shift())
    rows = rows.with_columns(traffic_total=pl.when(~_own(dips).fill_null(False)).then(total))
    inside = _own(total.forward_fill().is_not_null() & total.backward_fill().is_not_null())
    bridged = inside & total.is_null() & count.is_null()
    step = _own((total - count.fill_null(0).cum_sum()).forward_fill().diff())
    opens = _own(pl.int_range(pl.len()) == 0)
    return rows.with_columns(
        traffic=pl.coalesce(count, pl.when(opens).then(total).when(inside).then(step)),
        followers=pl.when(~bridged).then("followers"),
    )


def _without_falls(rows: pl.DataFrame, notes: Notes) -> pl.DataFrame:
    """Traffic is unknown where videos are deleted or hidden, and where they come back."""
    traffic = pl.col("traffic")
    if not (rows["traffic"] < 0).any():
        return rows
    elapsed = _own(pl.col("time").diff())
    steps = rows.select("creator", "traffic", elapsed=elapsed).with_row_index("place")
    rate = pl.when(traffic > 0).then(traffic / pl.col("elapsed"))
    # A creator who is taking off has high rates on the rows around, too.
    nearby = rate.rolling_median(_NEARBY_ROWS, min_samples=1, center=True)
    usual_rate = _own(pl.max_horizontal(rate.median(), nearby))
    steps = steps.with_columns(usual=usual_rate * pl.col("elapsed"))
    events = steps.filter((traffic < 0) | (traffic > _LEAP * pl.col("usual")))

    restoring = []
    missing: dict[int, float] = {}
    for place, creator, step, _, usual in events.iter_rows():
        fallen = missing.get(creator, 0.0)
        if step < 0:
            missing[creator] = fallen + (usual or 0.0) - step
        elif fallen > 0 and _LEAST_PART * fallen <= step <= _MOST_PART * fallen + _GOOD_DAY * usual:
            missing[creator] = max(fallen - (step - usual), 0.0)
            restoring.append(place)
    if restoring:
        notes.tell(f"traffic: {len(restoring):,} rise(s) only restore a fall, and are left out")
    is_unknown = (traffic < 0) | pl.int_range(pl.len()).is_in(restoring)
    return rows.with_columns(traffic=pl.when(~is_unknown).then(traffic))

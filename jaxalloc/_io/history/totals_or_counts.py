"""Tell running totals from counts.

Each function takes rows sorted by `creator` and time, and answers "totals" or "counts".
"""

import numpy as np
import polars as pl

from jaxalloc._core.errors import InputError
from jaxalloc._io.history.options import HistoryOptions
from jaxalloc._io.history.source import Source
from jaxalloc._io.tables.headings import heading_key

# A counter's rises outweigh its corrections at least so many times.
_RISES_OVER_FALLS = 4
# One update adds less than this part to a lifetime's views.
_SMALL_RISE = 0.1
# Under our own heading, which stands for counts, fewer rises are a change of plan.
_LEAST_UPDATES = 3
# Totals that are rounded keep two or three figures. Gains may be only a few steps of the rounding.
_LEAST_ROUNDING, _FEW_STEPS = 10, 9


def traffic_reading(rows: pl.DataFrame, source: Source, options: HistoryOptions) -> str:
    """Counts rise and fall alike; totals nearly only rise. May also answer "daily"."""
    heading, place = source.headings["traffic"], source.name
    if source.is_view_log:
        return "counts"
    if options.traffic_as:
        return options.traffic_as
    steps = _steps(_without_dropouts(rows, "traffic"), "traffic")
    rises, falls = (steps["step"] > 0).sum(), (steps["step"] < 0).sum()
    is_ours = heading_key(heading) == "traffic"
    has_updates = not is_ours or rises >= _LEAST_UPDATES
    if has_updates and _is_slow_counter(steps, source.meanings["traffic"].is_total):
        return "totals"
    if rises >= 4 * falls and rises > falls + 1:
        # A steady ramp of counts and the total of steady counts are the same numbers.
        bend = steps.select(pl.col("step").diff().over("creator").abs().sum()).item()
        steady = bend < 0.05 * float(steps["step"].abs().sum())
        if rises < 7 * falls or (is_ours and (steady or rises < 6)):
            raise _ambiguous(place, heading, "traffic_as", options)
        return "totals"
    if _jitter(steps) < 0.002 and rises > 2 * falls and not is_ours:
        raise _ambiguous(place, heading, "traffic_as", options)
    gaps = _steps(rows, "time")["step"]
    is_regular = len(gaps) and ((gaps / gaps.median() - 1).abs() < 0.15).mean() > 0.6  # type: ignore[operator]
    return "daily" if is_regular and not is_ours else "counts"


def _is_slow_counter(steps: pl.DataFrame, is_called_total: bool) -> bool:
    """Whether values mostly stand still and otherwise climb, as totals that are read hourly do."""
    step, value = pl.col("step"), pl.col("value")
    each = steps.group_by("creator").agg(
        is_flat=(step == 0).mean() >= 0.5,
        climbs=step.clip(0).sum() > _RISES_OVER_FALLS * (-step).clip(0).sum(),
        rise=(step / value).filter(step > 0).median(),
        level=value.median(),
        moves=(step != 0).any(),
    )
    has_small_rises = (pl.col("rise") < _SMALL_RISE) | is_called_total
    is_counter = pl.col("is_flat") & pl.col("climbs") & has_small_rises & (pl.col("level") > 0)
    counters = each.filter("moves").select(is_counter.fill_null(False)).to_series()
    return 2 * counters.sum() > len(counters)


def _are_rounded_gains(rows: pl.DataFrame) -> bool:
    """Whether followers rise and fall among a few multiples of a round number, such as 10,000."""
    values = rows["followers"].drop_nulls()
    if not len(values) or (values % _LEAST_ROUNDING != 0).any():
        return False
    rounding = np.gcd.reduce(values.cast(pl.Int64, strict=False).fill_null(1).to_numpy())
    steps = _steps(rows, "followers")["step"]
    rises, falls = int((steps > 0).sum()), int((steps < 0).sum())
    least_falls = 1 if values.median() == 0 else 2
    # A total on the edge between two multiples wavers too.
    wavers = values.n_unique() == 2 and (values > 0).all()
    goes_both_ways = falls >= least_falls and rises <= 2 * falls and not wavers
    # Totals with failed scrapes, and those of two accounts, skip the multiples in between.
    takes_single_steps = 4 * (steps.abs() == rounding).sum() >= falls + rises
    are_few_steps = np.median(values.abs()) <= _FEW_STEPS * rounding
    return bool(goes_both_ways and takes_single_steps and are_few_steps)


def followers_reading(
    rows: pl.DataFrame,
    source: Source,
    options: HistoryOptions,
    start: float | None,
    stated: pl.DataFrame,
) -> str:
    """Totals drift, whereas counts jump to and fro by much of their own size.

    Values far below the followers at the `start`, or below a `stated` total, are counts too.
    """
    if options.followers_as:
        return options.followers_as
    heading, place, said = source.headings["followers"], source.name, source.meanings["followers"]
    if said.is_gain or (not said.is_total and _are_rounded_gains(rows)):
        return "counts"
    rows, value = _without_dropouts(rows, "followers").drop_nulls("followers"), pl.col("followers")
    ends = rows.group_by("creator").agg(first=value.first(), most=value.max())
    if start and (ends["most" if said.is_total else "first"] < start / 2).all():
        return "counts"
    steps = _steps(rows, "followers")
    _refuse_two_levels(steps, source, options)
    if said.is_total:
        return "totals"
    below = ends.join(stated, on="creator").select(pl.col("most") < value / 5).to_series()
    if len(below) and below.all():
        return "counts"
    rises, falls = (steps["step"] > 0).sum(), (steps["step"] < 0).sum()
    if said.has("follows"):
        return "totals" if rises >= 5 and rises >= 9 * falls else "counts"
    negative, jitter = (rows["followers"] < 0).sum(), _jitter(steps)
    if negative > 1 or (jitter > 0.03 and _roughness(steps) > 0.6):
        return "counts"
    if jitter > 0.02 and len(steps) > 3:
        raise _ambiguous(place, heading, "followers_as", options)
    return "totals"


def revenue_reading(rows: pl.DataFrame, metric: str, options: HistoryOptions) -> str:
    """Needs a `driver` column: the traffic, or follower-days, that earned each row's revenue."""
    if options.revenue_as:
        return options.revenue_as
    steps = _steps(rows, metric)
    if (steps["step"] > 0).sum() < max(9 * (steps["step"] < 0).sum(), 2):
        return "counts"
    # Both rise, so take the reading under which revenue keeps in step with what earns it.
    value, driver = pl.col(metric), pl.col("driver")

    def scatter(amount: pl.Expr) -> float:
        ratio = (amount / driver).filter((driver > 0) & (value.shift() >= 0))
        spreads = rows.group_by("creator").agg(spread=ratio.std() / ratio.mean())["spread"]
        return float(spreads.fill_nan(None).median() or 0)  # type: ignore[arg-type]

    return "totals" if scatter(value.diff()) < scatter(value) else "counts"


def moves(rows: pl.DataFrame, metric: str) -> float:
    """How often the typical creator's value changes."""
    each = _steps(rows, metric).group_by("creator").agg((pl.col("step") != 0).sum())
    return each.select(pl.col("step").median()).item() or 0.0


def failed_zeros(metric: str) -> pl.Expr:
    """The zeros that a failed scrape leaves among running totals."""
    value = pl.col(metric)
    good = pl.when(value > 0).then(value)
    before, after = good.forward_fill(), good.backward_fill()
    # A first zero is true of a new account, whose next step is then like its others.
    leaps = after > 20 * good.forward_fill().diff().abs().max() + 20
    resumes = (after >= before / 2) | (after.is_null() & (before >= 20))
    failed = pl.when(before.is_null()).then(leaps).otherwise(resumes & (before >= 5))
    return ((value == 0) & failed.over("creator")).fill_null(False)


def _without_dropouts(rows: pl.DataFrame, metric: str) -> pl.DataFrame:
    """Leave out zeros that would make totals look like counts, if the rest is steady."""
    if not (rows[metric] == 0).any():
        return rows
    kept = rows.filter(~failed_zeros(metric))
    steps = _steps(kept, metric)
    is_steady = _jitter(steps) < 0.01 and (kept.select(pl.col(metric).median()).item() or 0) >= 20
    return kept if is_steady and len(kept) > len(rows) / 2 and len(steps) > 2 else rows


def _refuse_two_levels(steps: pl.DataFrame, source: Source, options: HistoryOptions) -> None:
    """Totals that keep leaping away and back to where they were belong to several accounts."""
    value, step = pl.col("value"), pl.col("step").abs()
    leaps = step > 0.05 * value.abs() + 20
    steps = steps.filter(leaps.sum().over("creator") >= 5)
    # A column that tells creators apart is missing for all of them, so a sample will do.
    steps = steps.head(50_000)
    nearest = pl.min_horizontal((value - value.shift(lag)).abs() for lag in range(2, 12))
    returns = leaps & (nearest < 0.05 * step) & (nearest < 0.02 * value) & (value > 50)
    each = steps.group_by("creator").agg(
        returns=returns.sum(), leaps=leaps.sum(), size=pl.len(), distinct=value.n_unique()
    )
    often = pl.col("returns") >= pl.max_horizontal(
        4, 0.7 * (pl.col("leaps") - 3), 0.25 * pl.col("size")
    )
    mixed = each.filter(often)
    if len(mixed) and (
        source.meanings["followers"].is_total or _is_two_banded(steps, mixed["creator"][0])
    ):
        raise InputError(
            f"{source.name}: {source.headings['followers']} jumps to and fro between levels, as "
            "the totals of different creators would. Name or add the column that tells them "
            f"apart, with {options.spell('creator_column', 'NAME')}; if these are one account's "
            f"gains, give {options.spell('followers_as', 'counts')}."
        )


def _is_two_banded(steps: pl.DataFrame, creator: int) -> bool:
    """Whether a creator's values leave a wide band empty, as rounded gains do not."""
    values = steps.filter(creator=creator)["value"].unique().sort().to_numpy()
    return len(values) > 4 and bool(np.diff(values).max() > 8 * np.median(np.diff(values)))


def _steps(rows: pl.DataFrame, metric: str) -> pl.DataFrame:
    known = rows.select("creator", value=pl.col(metric)).drop_nulls()
    same = pl.col("creator") == pl.col("creator").shift()
    return known.with_columns(step=pl.col("value").diff()).filter(same)


def _jitter(steps: pl.DataFrame) -> float:
    """The movement that is later undone, relative to the level, for the typical creator."""
    step = pl.col("step")
    undone = (step.abs().sum() - step.sum().abs()) / 2
    return _typical(steps, undone / pl.col("value").abs().sum())


def _roughness(steps: pl.DataFrame) -> float:
    """Von Neumann's ratio: about 2 for independent values, and near 0 for a drifting level."""
    return _typical(steps, (pl.col("step") ** 2).mean() / pl.col("value").var())


def _typical(steps: pl.DataFrame, statistic: pl.Expr) -> float:
    each = steps.group_by("creator").agg(value=statistic, moves=(pl.col("step") != 0).any())
    moving = each.filter(pl.col("moves") & pl.col("value").is_finite())
    return moving.select(pl.col("value").median()).item() or 0.0


def _ambiguous(place: str, heading: str, option: str, options: HistoryOptions) -> InputError:
    return InputError(
        f"{place}: {heading} could be running totals or each row's own count. Say which with "
        f"{options.spell(option, 'totals', 'counts')}."
    )

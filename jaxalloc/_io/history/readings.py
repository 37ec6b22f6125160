"""Tell running totals from counts.

Each function takes rows sorted by `creator` and time, and answers "totals" or "counts".
"""

import polars as pl

from jaxalloc._errors import InputError
from jaxalloc._io.history.columns import GAINS, LEVELS
from jaxalloc._io.history.options import HistoryOptions
from jaxalloc._io.tables.headings import heading_key


def traffic_reading(rows: pl.DataFrame, heading: str, place: str, options: HistoryOptions) -> str:
    """Counts rise and fall alike; totals nearly only rise. May also answer "daily"."""
    if options.traffic_as:
        return options.traffic_as
    steps = _steps(rows, "traffic")
    rises, falls = (steps["step"] > 0).sum(), (steps["step"] < 0).sum()
    is_ours = heading_key(heading) == "traffic"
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


def followers_reading(rows: pl.DataFrame, heading: str, place: str, options: HistoryOptions) -> str:
    """Totals drift, whereas counts jump to and fro by much of their own size."""
    if options.followers_as:
        return options.followers_as
    key, steps = heading_key(heading), _steps(rows, "followers")
    if key in map(heading_key, GAINS):
        return "counts"
    if key in map(heading_key, LEVELS):
        return "totals"
    rises, falls = (steps["step"] > 0).sum(), (steps["step"] < 0).sum()
    if key.endswith("follows"):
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

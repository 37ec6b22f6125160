"""Forecasts and plans on a real panel, beside a spreadsheet's moving average.

Run `python benchmarks/forecast.py HISTORY CUT... [--every 28] [--days 28 91] [--drift auto]`. A
cut is a date or a day's number, and `--every` cuts at that step from the first to the last.
Each fit sees the rows up to its cut, and is then told the real traffic.

A plan's gain is the extra followers within 0.5 to 2 times usual traffic, at the followers per view
that really followed, as a fraction of those really won.
"""

import argparse
import datetime

import jax
import numpy as np
import polars as pl
from scipy.stats import spearmanr

from jaxalloc import read_history
from jaxalloc._core.host import on_host
from jaxalloc._limits.shares import fill_best
from jaxalloc.solvers import Calibration, calibrate, plan
from jaxalloc.solvers._calibration.spreadsheet import DEFAULT_RATIOS, changes_under

HALF_LIFE = 28
PRIOR_VIEWS = 2000
FEWEST_ROWS = 9
MIN_RATIO, MAX_RATIO = DEFAULT_RATIOS


def recent_rate(past: pl.DataFrame, cut: int) -> pl.DataFrame:
    """Followers per view with older rows fading, pulled slightly towards the panel's."""
    fading = 0.5 ** ((cut - pl.col("day")) / HALF_LIFE)
    steps = past.with_columns(won=pl.col("followers").diff().over("creator"))
    steps = steps.filter(pl.col("traffic") > 0, pl.col("won").is_not_null())
    sums = steps.group_by("creator").agg(
        (pl.col("won", "traffic") * fading).sum(),
        usual=pl.col("traffic").filter(pl.col("day") > cut - HALF_LIFE).sum(),
    )
    overall = sums["won"].sum() / sums["traffic"].sum()
    rate = (pl.col("won") + PRIOR_VIEWS * overall) / (pl.col("traffic") + PRIOR_VIEWS)
    return sums.select("creator", "usual", rule=rate.clip(0))


def ratios_by_rank(rate: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Double the best rates and halve the rest, at the same total."""
    usual = usual / usual.sum()
    with on_host():
        _, shares = fill_best(rate, MIN_RATIO * usual, MAX_RATIO * usual)
    return np.divide(shares, usual, out=np.ones(len(usual)), where=usual > 0)


def planned_ratios(fit: Calibration, days: int) -> np.ndarray:
    """Without saturation the optimum is known, which spares compiling a solver at every cut."""
    if "drift" in fit.model:
        return ratios_by_rank(
            fit.to_frame()["growth"].to_numpy(), np.array(fit.problem.usual_traffic)
        )
    limited = fit.problem.replace(min_ratio=MIN_RATIO, max_ratio=MAX_RATIO)
    return np.nan_to_num(plan(limited, days).ratio, posinf=1)


def score(
    fit: Calibration, rule: pl.DataFrame, later: pl.DataFrame, cut: int, days: int
) -> dict[str, float]:
    """Over the creators who are seen again after `days`, with all their traffic known."""
    window = later.filter(pl.col("day") <= cut + days).group_by("creator")
    outcomes = window.agg(
        pl.col("day", "followers").last(),
        views=pl.when(~pl.col("traffic").has_nulls()).then(pl.col("traffic").sum()),
    ).filter(pl.col("day") == cut + days, pl.col("views") > 0)
    rows = pl.DataFrame({"creator": fit.problem.names})
    rows = rows.join(outcomes.join(rule, "creator"), "creator", "left", maintain_order="left")
    ranked = (
        rows.select("creator").join(rule, "creator", "left", maintain_order="left").fill_null(0)
    )
    by_rule = ratios_by_rank(ranked["rule"].to_numpy(), ranked["usual"].to_numpy())
    ahead = fit.forecast(rows["views"].fill_null(0).to_numpy(), days)
    known = rows["views"].is_not_null().to_numpy()
    start, views, real, rate, ours, low, high = (
        np.asarray(column)[known]
        for column in (
            *(fit.problem.followers, rows["views"], rows["followers"], rows["rule"]),
            *(ahead.followers, ahead.low, ahead.high),
        )
    )
    won, total = real - start, np.abs(real - start).sum()
    error, rule_error = np.abs(ours - real).sum() / total, np.abs(rate * views - won).sum() / total

    def gain(ratios: np.ndarray) -> float:
        return changes_under(ratios[known], views) @ won.clip(0) / won.clip(0).sum()

    return {
        "creators": known.sum(),
        "gain": gain(planned_ratios(fit, days)),
        "rule_gain": gain(by_rule),
        "error": error,
        "rule_error": rule_error,
        "ratio": error / rule_error,
        "rank": spearmanr((ours - start) / views, won / views).statistic,
        "rule_rank": spearmanr(rate, won / views).statistic,
        "covered": np.mean((low <= real) & (real <= high)),
    }


def capacities(fit: Calibration, later: pl.DataFrame) -> dict[str, int]:
    """How many capacities are marked as fitted, and how many of their intervals were exceeded."""
    most = later.group_by(name="creator").agg(most=pl.col("followers").max())
    fitted = fit.to_frame().filter(capacity_basis="fitted").join(most, "name")
    return {"fitted": len(fitted), "exceeded": (fitted["most"] > fitted["capacity_high"]).sum()}


def day_of(label: str, rows: pl.DataFrame) -> int:
    """A date, or a day's number, as the latter."""
    if label.isdigit():
        return int(label)
    return (datetime.date.fromisoformat(label) - rows["date"].cast(pl.Date).min()).days


def main() -> None:
    """Print a table for each horizon, and one for what each fit said of itself."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("history")
    parser.add_argument("cuts", nargs="+")
    parser.add_argument("--days", nargs="+", type=int, default=[28, 91])
    parser.add_argument("--every", type=int)
    parser.add_argument("--drift", default="auto")
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rows = read_history(given.history).to_frame()
    rows = rows.with_columns(pl.col("day").round(), pl.col("traffic").fill_nan(None))
    scores, claims = [], []
    cuts = [day_of(label, rows) for label in given.cuts]
    if given.every:
        with_rows = set(rows["day"])
        cuts = [cut for cut in range(cuts[0], cuts[-1] + 1, given.every) if cut in with_rows]
    for cut in cuts:
        label = f"day {cut}"
        past, later = rows.filter(pl.col("day") <= cut), rows.filter(pl.col("day") > cut)
        is_present = (pl.len() >= FEWEST_ROWS) & (pl.col("day").max() == cut)
        past = past.filter(is_present.over("creator"))
        columns = past.select("creator", "traffic", "followers", date="day")
        fit = calibrate(columns, traffic_as="counts", followers_as="totals", drift=given.drift)
        rule, plans = recent_rate(past, cut), fit.decision_backtest
        scores += [{"cut": label, "days": d} | score(fit, rule, later, cut, d) for d in given.days]
        told = {"model": fit.model[:40], "delivered": plans and plans.fraction}
        claims.append({"cut": label} | told | capacities(fit, later))
    with pl.Config(tbl_rows=-1, tbl_cols=-1, tbl_width_chars=140, float_precision=3):
        for table in pl.DataFrame(scores).filter(pl.col("creators") > 0).partition_by("days"):
            means = table.mean().with_columns(cut=pl.lit("mean"))
            print(pl.concat([table, means], how="vertical_relaxed"))
            gain, error = (
                table[key].sum() / table[f"rule_{key}"].sum() for key in ("gain", "error")
            )
            print(f"Over all cuts, of the spreadsheet's: gain {gain:.3f}, error {error:.3f}")
        print(pl.DataFrame(claims))


if __name__ == "__main__":
    main()

"""How well `evaluate` finds a known lift that is added to a real panel's own ups and downs.

Run `python benchmarks/experiment.py HISTORY CUT... [--creators N] [--assignments 400]`. Each cut is
a date. The panel is fitted up to there, and a trial is laid over the days that really followed.
`--creators` makes one platform of that size from all the cuts, each shifted to the same day.
"""

import argparse
import datetime
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import polars as pl

from jaxalloc import Problem, Status, read_history
from jaxalloc._core.host import on_host
from jaxalloc._creators.problem import PER_CREATOR, each, growth_rate, share_limits
from jaxalloc._io.history.notes import Notes
from jaxalloc._io.history.read import History
from jaxalloc._limits.shares import fill_best
from jaxalloc.solvers import AbstractAlgorithm, Plan, Trial, calibrate, plan_trial
from jaxalloc.solvers._platform.trial.evaluate import evaluate_with

LIFTS, BEFORE = (0.0, 0.4, 1.0), 28


class Threshold(AbstractAlgorithm):
    """Raise the creators with the most followers per view: near the optimum, and far quicker."""

    def solve(self, problem: Any, **options: Any) -> Any:
        raise NotImplementedError("This rule plans one period only.")

    def plan(self, problem: Problem, period: Any, **options: Any) -> Plan:
        rate = np.asarray(growth_rate(problem, problem.followers))
        floor, cap = map(np.asarray, share_limits(problem))
        with on_host():
            _, shares = fill_best(rate, floor, cap)
        traffic = problem.traffic * period * shares
        after = problem.followers + rate * traffic
        return Plan(problem, period, traffic, after, Status.converged, "threshold")


def platform(
    panel: pl.DataFrame, cuts: list[datetime.date], days: int, size: int | None
) -> tuple[Problem, History]:
    """The fitted creators who are seen at both ends of the period, and their rows around it."""
    fitted, around = [], []
    for cut in cuts:
        past = panel.filter(pl.col("date") <= cut).drop("day")
        fit = calibrate(past, drift="on", draws=40, traffic_as="counts", followers_as="totals")
        name, day = pl.format("{} {}", "creator", pl.lit(cut)), pl.col("day")
        own = {
            key: np.asarray(each(fit.problem, key)) for key in (*PER_CREATOR[:5], "usual_traffic")
        }
        fitted.append(pl.DataFrame({"creator": fit.problem.names} | own).with_columns(name))
        rows = panel.with_columns(name, day=(pl.col("date") - cut).dt.total_days())
        rows = rows.filter(day.is_between(-BEFORE, days))
        around.append(rows.filter(((day == 0).any() & (day == days).any()).over("creator")))
    rows = pl.concat(around)
    creators = pl.concat(fitted).join(rows, "creator", "semi").filter(pl.col("usual_traffic") > 0)
    creators = creators.sort("creator").sample(size or len(creators), seed=0).sort("creator")
    rows = rows.join(creators, "creator", "semi").sort("creator", "day")
    problem = fit.problem.replace(
        **{key: creators[key].to_numpy() for key in own},
        names=creators["creator"],
        traffic=creators["usual_traffic"].sum(),
        min_ratio=0.5,
        max_ratio=2,
        max_share=None,
    )
    columns = (rows["day"] - rows["day"].min(), rows["followers"], rows["traffic"])
    owner = rows["creator"].rank("dense").to_numpy().astype(int) - 1
    time, followers, traffic = (column.cast(pl.Float64).to_numpy() for column in columns)
    return problem, History(problem.labels, owner, time, followers, traffic, {})


def run(real: History, trial: Trial, lift: float, delivery: str) -> dict[str, float]:
    """Change the real period as the plan would have, and measure it in both ways."""
    rows, start = trial.to_frame(), real.time.max() - trial.design.days
    during, change = real.time > start, rows["ratio"].to_numpy()[real.creator] - 1
    if delivery == "half":
        change = change / 2
    elif delivery == "some":
        reached = np.random.default_rng(trial.design.seed).random(len(rows)) < 0.5
        change = change * reached[real.creator]
    elif delivery == "added":
        usual = rows["usual_traffic"].to_numpy()[real.creator] * real.elapsed / trial.design.days
        change = (change * usual / np.where(real.traffic > 0, real.traffic, np.inf)).clip(-1)
    change = change * during
    extra = lift * change * real.gain
    added = np.cumsum(extra)
    followers = np.rint(real.followers + added - added[real.first][real.creator])
    history = replace(real, followers=followers, traffic=real.traffic * (1 + change))
    found = evaluate_with([trial], history, Notes(), [start], "start")
    is_left_out = real.total(real.elapsed, during & real.usable) < trial.design.days / 2
    gain = real.total(extra, during)[~is_left_out].sum()
    # The naive comparison: what the plan's creators won over their forecast, against the promise.
    planned = rows.with_columns(won=history.total(history.gain, during)).filter(group="plan")
    naive = (planned["won"] - planned["usual_won"]).sum() / planned["promised"].sum()  # type: ignore[operator]
    assert found.lift is not None
    return {
        "lift": lift,
        "mean": found.lift.value,
        "rms_error": (found.lift.value - lift) ** 2,
        "covered": found.lift.low <= lift <= found.lift.high,
        "width": found.lift.high - found.lift.low,
        "delivered": found.delivered.value,
        "gain_covered": found.gain.low <= gain <= found.gain.high,
        "gain_error": (found.gain.value - gain) / found.promised,
        "gain_width": (found.gain.high - found.gain.low) / found.promised,
        "naive": naive,
        "naive_rms_error": (naive - lift) ** 2,
        "detectable": trial.design.detectable_lift or np.nan,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("history")
    parser.add_argument("cuts", nargs="+", type=datetime.date.fromisoformat)
    parser.add_argument("--creators", type=int)
    parser.add_argument("--assignments", type=int, default=400, help="in all")
    parser.add_argument("--days", type=int, default=28)
    parser.add_argument(
        "--delivery",
        nargs="+",
        default=["full"],
        choices=["full", "half", "some", "added"],
        help="the planned ratio; half of it; all of it to half the creators; or views, not a ratio",
    )
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    panel = read_history(given.history).to_frame().with_columns(pl.col("date").cast(pl.Date))
    groups = [given.cuts] if given.creators else [[cut] for cut in given.cuts]
    results = []
    for number, cuts in enumerate(groups):
        problem, real = platform(panel, cuts, given.days, given.creators)
        for seed in range(number, given.assignments, len(groups)):
            trial = plan_trial(problem, given.days, 0.3, seed=seed, method=Threshold())
            results += [
                {"delivery": delivery, "creators": problem.size} | run(real, trial, lift, delivery)
                for delivery in given.delivery
                for lift in LIFTS
            ]
    table = pl.DataFrame(results).group_by("delivery", "lift", maintain_order=True).mean()
    with pl.Config(tbl_cols=-1, tbl_rows=-1, tbl_width_chars=200, float_precision=3):
        print(table.with_columns(pl.col("^.*rms_error$").sqrt()))


if __name__ == "__main__":
    main()

"""Run `replan` for half a year, beside a spreadsheet and a rule that is told the true response.

    python benchmarks/weekly.py [history.csv DATE...] [--seeds 3] [--speed]

The history holds weekly running totals (date, creator, traffic, followers), and each date opens
half a year of plans. Without one, the panel is synthetic. The response is assumed in either case.
`--speed` times the command itself, against importing JAX and equinox.
"""

import argparse
import datetime
import statistics
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import measuring  # noqa: F401  (It puts the tests' platform on the path.)
import numpy as np
import polars as pl
from platforms import Platform, power_response
from start_up import COMMAND, IMPORTS, cpu_seconds

from jaxalloc.solvers import replan

WEEKS_BEFORE = 26
PLANS = 13
WEEKS_A_PLAN = 2
# The promise is judged on so many of the last plans, once the response has been learnt.
JUDGED_PLANS = 6
SYNTHETIC = {"size": 500, "weeks": (WEEKS_BEFORE, PLANS * WEEKS_A_PLAN), "noise": 0.3}
# Each world's response, and the power of a planned ratio that is delivered.
WORLDS = {
    "1, 0": (power_response(1, 0), 1.0),
    "0.68, 0.45": (power_response(0.68, 0.45), 1.0),
    "0.68, 0.45, delivery 0.7": (power_response(0.68, 0.45), 0.7),
    "0.45, 1.3": (power_response(0.45, 1.3), 1.0),
    "a kink": (lambda ratio: 1 + np.where(ratio > 1, 0.28, 0.68) * (ratio - 1), 1.0),
}


def from_history(history: pl.DataFrame, cut: datetime.date, response: Callable) -> Platform:
    """The creators who have every week around a date."""
    weeks = (-WEEKS_BEFORE, PLANS * WEEKS_A_PLAN)
    rows = history.filter(
        pl.col("date").is_between(*(cut + datetime.timedelta(7 * w) for w in weeks))
    )
    dates = rows["date"].n_unique()
    rows = rows.filter(pl.len().over("creator") == dates).sort("date", "creator")
    views, gains = (
        np.diff(rows[name].to_numpy().reshape(dates, -1), axis=0).astype(float)
        for name in ("traffic", "followers")
    )
    return Platform(views.clip(0), gains, response, WEEKS_BEFORE)


def half_a_year(platform: Platform, delivery: float, policy: Callable) -> np.ndarray:
    """The extra followers under each plan."""
    extra = []
    for _ in range(PLANS):
        asked = policy(platform)
        extra.append(sum(platform.run_week(asked, delivery) for _ in range(WEEKS_A_PLAN)))
    return np.array(extra)


def score(new_platform: Callable, response: Callable, delivery: float) -> dict[str, float]:
    def informed(platform: Platform) -> np.ndarray:
        return platform.best_ratios(response, delivery)

    def spreadsheet(platform: Platform) -> np.ndarray:
        return platform.best_ratios(lambda ratio: ratio, delivery, knows_the_past=False)

    plans: list[Any] = []
    leaks = []

    def product(platform: Platform) -> np.ndarray:
        plans.append(replan(platform.export(), plans=folder, period=7 * WEEKS_A_PLAN))
        if len(plans) > 2:
            leaks.append(platform.leak(plans[-1]))
        return platform.asked(plans[-1])

    with tempfile.TemporaryDirectory() as folder:
        best, simple, extra = (
            half_a_year(new_platform(response), delivery, policy)
            for policy in (informed, spreadsheet, product)
        )
    promised = sum(plan.extra_followers.value for plan in plans[-JUDGED_PLANS:])
    won, truth = plans[-1].won_so_far, extra[:-1].sum()
    return {
        "spreadsheet": simple.sum() / best.sum(),
        "replan": extra.sum() / best.sum(),
        "leak": float(np.mean(leaks)),
        "promised": promised / extra[-JUDGED_PLANS:].sum(),
        "holds": float(won.low <= truth <= won.high),
        "half-width": (won.high - won.low) / 2 / truth,
    }


def speed() -> None:
    """The first week on 500 creators, and the next, with one fewer and a week more."""
    platform = Platform.synthetic(power_response(0.68, 0.45), **SYNTHETIC)
    with tempfile.TemporaryDirectory() as folder:
        history, cache = Path(folder, "history.csv"), str(Path(folder, "cache"))
        command = [COMMAND, "replan", history, "--plans", Path(folder, "plans"), "--period", "7"]
        platform.export().write_csv(history)
        first = cpu_seconds([*command, "--out", Path(folder, "plan.csv")], cache)
        platform.run_week(pl.read_csv(Path(folder, "plan.csv"))["ratio"].to_numpy())
        platform.export().filter(pl.col("creator") != platform.names[0]).write_csv(history)
        second = cpu_seconds(command, cache)
        unit = statistics.median(cpu_seconds(IMPORTS, cache) for _ in range(3))
    print(f"first week {first / unit:.1f}, next week {second / unit:.1f} times {unit:.2f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("history", nargs="?")
    parser.add_argument("cuts", nargs="*", type=datetime.date.fromisoformat)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--speed", action="store_true")
    given = parser.parse_args()
    if given.speed:
        return speed()
    jax.config.update("jax_enable_x64", True)
    panels = [partial(Platform.synthetic, seed=seed, **SYNTHETIC) for seed in range(given.seeds)]
    if given.history:
        history = pl.read_csv(given.history, try_parse_dates=True)
        panels = [partial(from_history, history, cut) for cut in given.cuts]
    for world, (response, delivery) in WORLDS.items():
        runs = pl.DataFrame([score(panel, response, delivery) for panel in panels])
        cells = (
            f"{one.name} {one.mean():.3f} ({one.min():.2f} to {one.max():.2f})" for one in runs
        )
        print(f"{world}:", ", ".join(cells), flush=True)


if __name__ == "__main__":
    main()

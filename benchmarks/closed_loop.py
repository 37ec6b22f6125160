"""Observe, refit and replan against a simulated platform."""

from collections.abc import Callable

import numpy as np
import polars as pl

from jaxalloc import Problem
from jaxalloc._creators.problem import anonymous
from jaxalloc.solvers import calibrate, plan, simulate_history, solve
from jaxalloc.solvers._gain import schedule_times, schedule_worth


def closed_loop(
    truth: Problem, history: pl.DataFrame, rounds: int, period: int = 7, seed: int = 0
) -> Callable[[np.ndarray], np.ndarray]:
    """Each creator's exposure over time when the plan is refitted after each of some periods.

    `truth` is a base problem at the history's last followers. After the last round, or with none,
    the schedule of the latest fit is followed for ever.
    """
    rate, spent = f"{float(np.expm1(truth.discount_rate))!r}/day", [np.zeros(truth.size)]

    def refit() -> Problem:
        return calibrate(
            history, discount_rate=rate, traffic=float(truth.traffic), draws=40
        ).problem

    for done in range(rounds):
        traffic = np.asarray(plan(refit(), period).traffic)
        daily = np.tile(traffic / period, (period, 1))
        seen = simulate_history(truth, period, traffic=daily, seed=seed * 1000 + done + 1)
        later = pl.col("date") + (history["date"].max() - seen["date"].min())  # type: ignore[operator]
        history = pl.concat([history, seen.with_columns(later).slice(truth.size)])
        truth = at_the_end(truth, history)
        spent.append(spent[-1] + traffic)
    final, ends = solve(refit()), period * np.arange(rounds + 1)

    def exposure_at(times: np.ndarray) -> np.ndarray:
        planned = np.stack([np.interp(times, ends, own) for own in np.transpose(spent)], axis=1)
        return planned + np.asarray(final.exposure_at((times - ends[-1]).clip(0)))

    return exposure_at


def at_the_end(truth: Problem, history: pl.DataFrame) -> Problem:
    """The true problem at the last followers of its simulated history."""
    return truth.replace(followers=history["followers"].tail(truth.size).to_numpy())


def shortfall(truth: Problem, exposure_at: Callable[[np.ndarray], np.ndarray]) -> float:
    """(NPV* − NPV)/(NPV* − stock) of an exposure path under a true base problem."""
    best = solve(truth)
    # The optimum takes the same quadrature, whose error then cancels.
    most, earned = (path_npv(truth, path) for path in (best.exposure_at, exposure_at))
    return float((most - earned) / (most - best.stock))


def path_npv(truth: Problem, exposure_at: Callable[[np.ndarray], np.ndarray]) -> float:
    """The NPV of an exposure path."""
    times = np.asarray(schedule_times(truth))
    earned, _ = schedule_worth(anonymous(truth), times, exposure_at(times))
    return float(earned.total)

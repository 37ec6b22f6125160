"""Fit, plan, run, measure and replan for half a year, on a synthetic platform with a lift of 0.5.

Run `python benchmarks/trial_loop.py [--creators 1000] [--seeds 2] [--spread 0.1]`. Every policy
meets the same drift and swings in traffic, and refits each month within limits of 0.5 to 2.
"""

import argparse

import jax
import numpy as np
import polars as pl

from jaxalloc import FollowerGrowth, Problem
from jaxalloc._problem import share_limits
from jaxalloc._revenue import follower_worth
from jaxalloc.solvers import Trial, calibrate, evaluate, plan, plan_trial, simulate_history
from jaxalloc.solvers._calibration.spreadsheet import threshold_plan
from jaxalloc.solvers._calibration.synthetic import _wandering, realistic_problem

LIFT, MONTH, MONTHS, PAST = 0.5, 30, 6, 60
# How many months each planning policy runs with a holdout, and the lift that it starts from.
PLANS = {
    "plan at a lift of 1": (0, 1.0),
    "trial in the first month": (1, 1.0),
    "trial in every month": (MONTHS, 1.0),
    "plan told the lift": (0, LIFT),
}


class Platform:
    """The truth, and the history that it has exported so far."""

    def __init__(self, size: int, seed: int, spread: float) -> None:
        truth, random = realistic_problem(size, seed), np.random.default_rng(seed)
        capability = random.lognormal(np.log(4e-3), spread, size)
        conversion = truth.conversion * truth.capability / capability
        self.truth = truth.replace(capability=capability, conversion=conversion)
        self.usual, shape = np.asarray(truth.usual_traffic), (PAST + MONTH * MONTHS, size)
        self.swings = random.lognormal(-0.08, 0.4, shape)
        self.drift, self.day = _wandering(0.5, shape, seed), 0
        self.history = pl.DataFrame()
        self.run(self.usual, PAST)

    def run(self, daily: np.ndarray, days: int) -> float:
        """Give out some traffic. Returns its advertising revenue and its followers' future fees."""
        truth, span = self.truth, slice(self.day, self.day + days)
        daily = daily * self.usual.sum() / daily.sum()
        views = np.vstack([0 * daily, daily * self.swings[span]])
        winning = (self.usual + LIFT * (daily - self.usual)) * (self.swings * self.drift)[span]
        rows = simulate_history(truth, days, traffic=winning, seed=self.day).with_columns(
            pl.col("date") + pl.duration(days=self.day),
            traffic=views.ravel(),
            ad_revenue=(views * np.asarray(truth.capability)).ravel(),
        )
        self.history = pl.concat([self.history, rows[truth.size :]]) if self.day else rows
        after = rows["followers"].tail(truth.size).to_numpy()
        self.truth, self.day = truth.replace(followers=after), self.day + days
        worth = views.sum(axis=0) + follower_worth(truth) * (after - truth.followers)
        return float(truth.capability @ worth)

    def fit(self) -> Problem:
        recent = self.history.tail((PAST + 1) * self.truth.size)
        return calibrate(recent, drift="on", draws=40).problem.replace(min_ratio=0.5, max_ratio=2)


def half_a_year(policy: str, platform: Platform) -> tuple[float, str]:
    """What a policy earns, and the last lift that it measured."""
    (trial_months, lift), earned, measured = PLANS.get(policy, (0, 1.0)), 0.0, ""
    trials: list[Trial] = []
    for month in range(MONTHS):
        if policy == "usual traffic":
            daily = platform.usual
        elif policy == "follower-growth rule":
            fit = platform.fit()
            score = FollowerGrowth(fit.fee / fit.discount_rate).score(fit, fit.followers)
            daily = threshold_plan(*map(np.asarray, (score, *share_limits(fit))), 1.0)
        elif month < trial_months:
            start = platform.history["date"][-1]
            trials.append(plan_trial(platform.fit().replace(lift=lift), MONTH, 0.3, start=start))
            daily = trials[-1].to_frame()["traffic"].to_numpy()
        else:
            daily = np.asarray(plan(platform.fit().replace(lift=lift), MONTH).traffic)
        earned += platform.run(daily, MONTH)
        if month < trial_months and (found := evaluate(trials, platform.history).lift):
            lift = float(np.clip(found.value, 0, 1))
            measured = f"{found.value:.2f} ({found.low:.2f} to {found.high:.2f})"
    return earned, measured


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--creators", type=int, default=1000)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--spread", type=float, default=0.1, help="of log revenue per view")
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for seed in range(given.seeds):
        usual = half_a_year("usual traffic", Platform(given.creators, seed, given.spread))[0]
        for policy in ("follower-growth rule", *PLANS):
            earned, lift = half_a_year(policy, Platform(given.creators, seed, given.spread))
            print(f"seed {seed}  {policy:26}{earned / usual - 1:+8.1%}  {lift}", flush=True)


if __name__ == "__main__":
    main()

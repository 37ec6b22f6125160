"""Made-up creators, and the noisy history that a platform would export for them."""

import datetime

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from jaxalloc._core.errors import InputError
from jaxalloc._creators.problem import Problem, usual_shares
from jaxalloc._io.history.options import check_amount
from jaxalloc.solvers._calibration.revenue import follower_days
from jaxalloc.solvers._calibration.step import CAPACITY, CHURN, gain, parameter_rows

_FIRST_DAY = datetime.date(2025, 1, 1)
_DRIFT_HALF_LIFE = 60  # days
# Each use of a seed has a stream of its own, so that a problem and its history are independent.
_HISTORY_STREAM = 2
_PROBLEM_STREAM = 3
_DRIFT_STREAM = 4
# The shape of the gamma noise on revenue, which makes its standard deviation 10 %.
_REVENUE_SHAPE = 100
# Standard deviations of log traffic: between creators, and from day to day.
_SPREAD_OF_CREATORS = 0.7
_SPREAD_OF_DAYS = 0.4
# Traffic whose mean is above this is taken to count views, and is rounded.
_WHOLE_VIEWS_FROM = 100


def realistic_problem(size: int, seed: int = 0) -> Problem:
    """A made-up platform with heavy-tailed daily views, at 10 % a year, and its usual traffic."""
    random = np.random.default_rng([seed, _PROBLEM_STREAM])
    usual = np.rint(random.lognormal(np.log(2e4), 1.5, size)) + 1
    rate = random.lognormal(np.log(3e-3), 0.9, size)
    followers = np.rint(365 * usual * rate * random.lognormal(0, 0.7, size)) + 1
    filled = random.uniform(0.05, 0.8, size)
    by_word = random.uniform(0, 0.9, size)  # the part of growth that is word of mouth
    capability = random.lognormal(np.log(4e-3), 0.1, size)
    return Problem(
        capability=capability,
        capacity=followers / filled,
        followers=followers,
        conversion=(1 - by_word) * rate / ((1 - filled) * capability),
        word_of_mouth=by_word * rate / ((1 - filled) * filled),
        traffic=usual.sum(),
        usual_traffic=usual,
        fee=0.1,
        discount_rate=np.log(1.1) / 365.25,
        names=numbered_names(size),
    )


def numbered_names(size: int) -> list[str]:
    """Names for made-up creators, which sort in their order."""
    return [f"creator-{number + 1:0{len(str(size))}}" for number in range(size)]


def simulate_history(
    problem: Problem,
    days: int,
    *,
    traffic: ArrayLike | None = None,
    noise: bool = True,
    seed: int = 0,
    drift: float = 0.0,
) -> pl.DataFrame:
    """A synthetic export of a problem whose unit of time is the day, ready for `calibrate`.

    Its columns are date, creator, traffic, followers, ad_revenue and follower_revenue, with one row
    a creator for the start and for each day.

    Args:
        problem: the truth.
        days: how many days to run.
        traffic: each creator's traffic, one row a day. By default the platform's is split at
            random: about its usual traffic if it has that, and unevenly from day to day. A
            problem's `lift` applies to what you give here, where it departs from usual shares.
        noise: draw whole followers from a Poisson law, and vary each day's revenue by 10 %.
        seed: the same seed gives the same history.
        drift: the standard deviation of the log of a factor on each creator's followers per view,
            which wanders with a half-life of 60 days. 0.5 is much like a real platform.
    """
    if problem.growth is not None or problem.count is not None or days < 1:
        raise InputError("A history needs a day or more, Bass growth, and no types (count).")
    check_amount("drift", drift, zero_allowed=True)
    random = np.random.default_rng([seed, _HISTORY_STREAM])
    if traffic is None:
        views = _random_traffic(problem, days, random)
    else:
        views = np.asarray(traffic, float)
    if views.shape != (days, problem.size) or not (views >= 0).all():
        raise InputError(f"traffic must be {days} rows of {problem.size} values, zero or more.")

    values = parameter_rows(problem)
    day = np.ones(problem.size)
    followers = [np.rint(problem.followers) if noise else np.asarray(problem.followers)]
    paying = []
    effective_views = views
    if problem.lift is not None and traffic is not None:
        usual = views.sum(axis=1, keepdims=True) * np.asarray(usual_shares(problem))
        effective_views = (usual + float(problem.lift) * (views - usual)).clip(0)
    for today in effective_views * _wandering(drift, views.shape, seed):
        now = followers[-1]
        change = np.asarray(gain(values, now, today, day))
        if noise:
            lost = values[CHURN] * (now + change / 2)
            change = random.poisson((change + lost).clip(0)) - random.poisson(lost)
            change = change.clip(-now, np.floor(values[CAPACITY]) - now)
        followers.append(now + change)
        paying.append(follower_days(values, now, change, today, day))

    capability = np.asarray(problem.capability)
    earned = capability * np.stack([views, float(problem.fee) * np.stack(paying)])
    if noise:
        earned = earned * random.gamma(_REVENUE_SHAPE, 1 / _REVENUE_SHAPE, earned.shape)

    opening = np.zeros((1, problem.size))
    dates = np.datetime64(_FIRST_DAY) + np.arange(days + 1)
    frame = pl.DataFrame(
        {
            "date": dates.repeat(problem.size),
            "creator": pl.Series(problem.labels).gather(np.tile(np.arange(problem.size), days + 1)),
            "traffic": np.vstack([opening, views]).ravel(),
            "followers": np.ravel(followers),
            "ad_revenue": np.vstack([opening, earned[0]]).ravel(),
            "follower_revenue": np.vstack([opening, earned[1]]).ravel(),
        }
    )
    return frame.with_columns(pl.col("followers").cast(pl.Int64)) if noise else frame


def _wandering(spread: float, shape: tuple[int, ...], seed: int) -> np.ndarray:
    """Factors whose logs are a stationary first-order autoregression, one row a day."""
    logs = np.random.default_rng([seed, _DRIFT_STREAM]).normal(0, spread, shape)
    kept = 0.5 ** (1 / _DRIFT_HALF_LIFE)
    for day in range(1, len(logs)):
        logs[day] = kept * logs[day - 1] + np.sqrt(1 - kept**2) * logs[day]
    return np.exp(logs)


def _random_traffic(problem: Problem, days: int, random: np.random.Generator) -> np.ndarray:
    """The platform's traffic, split with log-normal weights. One row a day."""
    means = random.lognormal(0, _SPREAD_OF_CREATORS, problem.size)
    if problem.usual_traffic is not None:
        means = np.asarray(usual_shares(problem))
    weights = means * random.lognormal(0, _SPREAD_OF_DAYS, (days, problem.size))
    budget = np.diff(problem.traffic_until(np.arange(days + 1.0)))[:, None]
    views = budget * weights / weights.sum(axis=1).mean()
    return np.rint(views) if views.mean() > _WHOLE_VIEWS_FROM else views

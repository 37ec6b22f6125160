"""The whole loop on a synthetic ranker: its log, `replan`, boosts, a `Pacer` and a holdout."""

import datetime
import tempfile
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import polars as pl

jax.config.update("jax_enable_x64", True)
from jaxalloc.solvers import Pacer, Replan, replan  # noqa: E402

SLOTS, HOLDOUT, UPDATES = 5, 0.1, 7
FIRST_DAY = datetime.date(2025, 1, 6)


class Requests(NamedTuple):
    """Requests × candidates. Only the simulation knows the chances of a watch and of a follow."""

    creator: np.ndarray
    score: np.ndarray
    watch: np.ndarray
    follow: np.ndarray


# Gives so many requests of some day.
Draw = Callable[[int, int], Requests]


def synthetic_requests(creators: int = 60, candidates: int = 20, seed: int = 0) -> Draw:
    """The ranker aims at watches. Some creators turn a watch into a follow more easily."""
    random = np.random.default_rng(seed)
    appeal, charm = random.normal(3, 0.3, creators), random.lognormal(-2.5, 0.7, creators)

    def draw(count: int, day: int) -> Requests:
        demand = np.random.default_rng([seed, day // 7]).normal(0, 0.3, creators)
        random = np.random.default_rng([seed, day, count])
        creator = np.argsort(random.gumbel(size=(count, creators)) + demand)[:, -candidates:]
        score = appeal[creator] + random.normal(size=creator.shape)
        watch = 1 / (1 + np.exp(5 - score))
        return Requests(creator, score, watch, watch * charm[creator].clip(None, 1))

    return draw


def slate(scores: np.ndarray) -> np.ndarray:
    """Whether each candidate is shown."""
    return scores >= np.partition(scores, -SLOTS, axis=1)[:, [-SLOTS]]


def true_totals(requests: Requests, shown: np.ndarray, size: int) -> np.ndarray:
    """Each creator's views, expected follows and expected watches."""
    amounts = (np.ones(shown.shape), requests.follow, requests.watch)
    return np.array([np.bincount(requests.creator[shown], one[shown], size) for one in amounts])


def serve(
    requests: Requests, boosts: np.ndarray, day: int, random: np.random.Generator
) -> tuple[pl.DataFrame, np.ndarray]:
    """A day's log, and the boosted requests' true totals with the boosts and without."""
    count, candidates = requests.score.shape
    is_held = random.random((count, 1)) < HOLDOUT
    shown = slate(requests.score + boosts[requests.creator] * ~is_held)
    luck = random.random(shown.shape)
    names = pl.Series([f"creator {number}" for number in range(len(boosts))])
    columns = {
        "request": np.arange(count).repeat(candidates),
        "creator": names.gather(requests.creator.ravel()),
        "score": requests.score.ravel(),
        "boost": boosts[requests.creator].ravel(),
        "holdout": is_held.repeat(candidates),
        "shown": shown.ravel(),
        "followed": (shown & (luck < requests.follow)).ravel(),
        "engagement": (shown & (luck < requests.watch)).ravel() * 1.0,
    }
    log = pl.DataFrame(columns).with_columns(date=FIRST_DAY + datetime.timedelta(day))
    slates = (shown, slate(requests.score))
    return log, np.array([true_totals(requests, one & ~is_held, len(boosts)) for one in slates])


def unboosted_log(draw: Draw, size: int, weeks: int, daily: int, seed: int = 0) -> pl.DataFrame:
    """The log of some weeks before any plan."""
    random = np.random.default_rng(seed)
    days = (serve(draw(daily, day), np.zeros(size), day, random) for day in range(7 * weeks))
    return pl.concat(log for log, _ in days)


def run_weeks(
    draw: Draw, log: pl.DataFrame, count: int, plan_with: Callable[..., Replan] = replan
) -> Iterator[tuple[Replan, np.ndarray, Replan]]:
    """After a `log`, for each week: its plan, its true totals, and the plan that follows it."""
    random = np.random.default_rng(len(log))
    first_day, size = log["date"].n_unique(), log["creator"].n_unique()
    daily = log["request"].n_unique()
    with tempfile.TemporaryDirectory() as plans:
        plan = plan_with(requests=log, plans=plans, period=7)
        for start in range(first_day, first_day + 7 * count, 7):
            numbers = plan.to_frame()["name"].str.strip_prefix("creator ").cast(int).to_numpy()
            last_week = log.filter(pl.col("date") >= FIRST_DAY + datetime.timedelta(start - 7))
            scores = last_week.select(
                "creator", "score", request=pl.format("{} {}", "date", "request")
            )
            pacer = Pacer(plan, scores=scores, slots=SLOTS)
            days: list[Any] = []
            for day in range(UPDATES):
                boosts = np.zeros(size)
                boosts[numbers] = pacer.boosts
                days.append(serve(draw(daily, start + day), boosts, start + day, random))
                views, usual = days[-1][1][:, 0, numbers]
                pacer = pacer.update(views, elapsed=(day + 1) / UPDATES, usual=usual)
            log = pl.concat(one for one, _ in days)
            served, plan = plan, plan_with(requests=log, plans=plans, period=7)
            yield served, sum(totals for _, totals in days), plan


def main() -> None:
    draw = synthetic_requests()
    promised = truth = 0.0
    print("promised  won so far     low    high   truth")
    for plan, (boosted, usual), following in run_weeks(draw, unboosted_log(draw, 60, 2, 1500), 3):
        promised += (1 - HOLDOUT) * plan.extra_followers.value
        truth += (boosted - usual)[1].sum()
        won = following.won_so_far
        print(f"{promised:8.0f}{won.value:12.0f}{won.low:8.0f}{won.high:8.0f}{truth:8.0f}")


if __name__ == "__main__":
    main()

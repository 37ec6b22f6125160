"""The demo's synthetic ranker. It knows each view's true chances, which no plan is told."""

import datetime
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import polars as pl

CREATORS, HOLDOUT = 240, 0.1
_SLOTS, _CANDIDATES, _DAILY_REQUESTS = 5, 16, 2500
_FIRST_DAY = datetime.date(2025, 1, 6)
# Log standard deviations: of how often a creator is a candidate, and of a week's swing in that.
_POPULARITY, _SWING = 0.8, 0.25
# The median and the log standard deviation of the chance that a watch ends in a follow.
_CHARM = (0.08, 0.7)
# The same for the advertising revenue of a view.
_REVENUE = (0.004, 0.1)
# A score is the log odds of a watch. These are the mean and the spread of creators' own parts.
_APPEAL = (-1.8, 0.3)
# The paper's rule is tried with these κ, in points of score for the mean followers per view.
_KAPPAS = 2.0 ** np.arange(-3, 3)


class Outcomes(NamedTuple):
    """Expected totals of some views, and each creator's count of them."""

    followers: float
    engagement: float
    views: np.ndarray


class DemoWeek(NamedTuple):
    """A week's requests × candidates, and whether each request is served without boosts."""

    number: int
    creator: np.ndarray
    score: np.ndarray
    watch: np.ndarray
    follow: np.ndarray
    is_held: np.ndarray

    def shown(self, boosts: np.ndarray) -> np.ndarray:
        """The ranker: it adds the boosts, except in the holdout, and fills its slots."""
        boosted = self.score + np.where(self.is_held[:, None], 0, boosts[self.creator])
        return boosted >= np.sort(boosted)[:, -_SLOTS, None]

    def truth(self, boosts: np.ndarray) -> Outcomes:
        """What these requests are expected to bring."""
        at = self.shown(boosts)
        views = np.bincount(self.creator[at], minlength=CREATORS)
        return Outcomes(float(self.follow[at].sum()), float(self.watch[at].sum()), views)


class DemoPlatform:
    """Made-up creators of very different sizes. The ranker aims at watches, and not at follows."""

    def __init__(self) -> None:
        self.names = pl.Series([f"creator-{number + 1:03}" for number in range(CREATORS)])
        self._random = random = np.random.default_rng(0)
        self._popularity = random.normal(0, _POPULARITY, CREATORS)
        self._appeal = random.normal(*_APPEAL, CREATORS)
        self._charm = random.lognormal(np.log(_CHARM[0]), _CHARM[1], CREATORS).clip(None, 1)
        self._revenue = random.lognormal(np.log(_REVENUE[0]), _REVENUE[1], CREATORS)

    def week(self, number: int) -> DemoWeek:
        """Draw a week of requests."""
        random, count = self._random, 7 * _DAILY_REQUESTS
        demand = self._popularity + random.normal(0, _SWING, CREATORS)
        # The largest of these keys are a sample by popularity, with no creator twice.
        keys = demand + random.gumbel(size=(count, CREATORS))
        creator = np.argpartition(-keys, _CANDIDATES)[:, :_CANDIDATES]
        score = self._appeal[creator] + random.normal(size=creator.shape)
        watch = 1 / (1 + np.exp(-score))
        is_held = random.random(count) < HOLDOUT
        return DemoWeek(number, creator, score, watch, watch * self._charm[creator], is_held)

    def log(self, week: DemoWeek, boosts: np.ndarray) -> pl.DataFrame:
        """Serve the week, and log a row for each candidate."""
        shown, creator = week.shown(boosts).ravel(), week.creator.ravel()
        request = np.arange(len(creator)) // _CANDIDATES
        day = 7 * week.number + request // _DAILY_REQUESTS
        luck = self._random.random(len(creator))
        return pl.DataFrame(
            {
                "date": np.datetime64(_FIRST_DAY) + day.astype("timedelta64[D]"),
                "request": request + week.number * len(week.is_held),
                "creator": self.names.gather(creator),
                "score": week.score.ravel(),
                "boost": boosts[creator],
                "holdout": week.is_held[request],
                "shown": shown,
                "followed": shown & (luck < week.follow.ravel()),
                "engagement": 1.0 * (shown & (luck < week.watch.ravel())),
                "revenue": shown * self._revenue[creator],
            }
        )

    def boosts_of(self, plan: pl.DataFrame) -> np.ndarray:
        """A plan's boosts, in the order of the ranker's own creators."""
        return self.names.replace_strict(plan["name"], plan["boost"], default=0.0).to_numpy()

    def papers_rule(self, log: pl.DataFrame, weeks: Iterable[DemoWeek]) -> np.ndarray:
        """Boosts of κ times the followers per view in a `log`, with the κ that wins the most."""
        sums = log.group_by("creator").agg(pl.sum("followed", "shown"))
        mean = float(sums["followed"].sum()) / float(sums["shown"].sum())
        # One follower at the mean rate keeps a small creator's luck in bounds.
        rate = (pl.col("followed") + 1) / (mean * pl.col("shown") + 1)
        rates = self.boosts_of(sums.select(name="creator", boost=rate))
        won = sum(np.array([week.truth(k * rates).followers for k in _KAPPAS]) for week in weeks)
        return _KAPPAS[np.argmax(won)] * rates


def daily_totals(log: pl.DataFrame) -> pl.DataFrame:
    """A log as an analytics export has it: each creator's views, follows and revenue by day."""
    sums = {"views": pl.sum("shown"), "new_followers": pl.sum("followed")}
    return log.group_by("date", "creator").agg(**sums, ad_revenue=pl.sum("revenue").round(4))

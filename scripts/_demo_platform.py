"""The demo's synthetic platform, which carries out plans with a response that they are not told."""

import datetime

import numpy as np
import polars as pl

_FIRST_DAY = datetime.date(2025, 1, 6)
# A creator at k times its usual views wins 1 + λ (k^(1−c) − 1)/(1 − c) times its usual followers.
_LIFT = 0.45
_DIMINISHING_RETURNS = 1.3
# The median and the log standard deviation of weekly views, and of followers per view.
_VIEWS = (100_000, 1.1)
_RATE = (0.003, 0.8)
# Log standard deviations: of a week's swing in both of those, and of the rate's weekly drift.
_SWING = 0.12
_DRIFT = 0.03
# At the start, a creator has the followers of so many weeks.
_WEEKS_OF_FOLLOWERS = 50


class DemoPlatform:
    """Made-up creators of very different sizes, and their history so far."""

    def __init__(self, size: int) -> None:
        self.names = [f"creator-{number + 1:03}" for number in range(size)]
        self._random = np.random.default_rng(0)
        self._usual = self._random.lognormal(np.log(_VIEWS[0]), _VIEWS[1], size)
        self._rate = self._random.lognormal(np.log(_RATE[0]), _RATE[1], size)
        self._views = [np.zeros(size)]
        self._followers = [np.rint(_WEEKS_OF_FOLLOWERS * self._usual * self._rate)]

    def run_week(self, ratios: np.ndarray | float = 1.0) -> float:
        """Serve a week at these multiples of usual traffic, and return the true extra followers."""
        size = len(self.names)
        self._rate = self._rate * self._random.lognormal(0, _DRIFT, size)
        usual = self._usual * self._random.lognormal(0, _SWING, size)
        usual_gain = usual * self._rate * self._random.lognormal(0, _SWING, size)
        # The platform has no more views than it would have had without a plan.
        ratios = ratios * usual.sum() / np.sum(ratios * usual)
        power = 1 - _DIMINISHING_RETURNS
        gain = usual_gain * (1 + _LIFT * (ratios**power - 1) / power)
        self._views.append(np.rint(ratios * usual))
        self._followers.append(self._followers[-1] + self._random.poisson(gain))
        return float((gain - usual_gain).sum())

    def export(self) -> pl.DataFrame:
        """A row for each creator and week: the views since the row before, and the followers."""
        weeks = len(self._views)
        dates = np.datetime64(_FIRST_DAY) + np.timedelta64(7, "D") * np.arange(weeks)
        return pl.DataFrame(
            {
                "date": dates.repeat(len(self.names)),
                "creator": self.names * weeks,
                "traffic": np.ravel(self._views).astype(int),
                "followers": np.ravel(self._followers).astype(int),
            }
        )

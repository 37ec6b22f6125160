"""The drifting level as a forecaster: its parameters, its ranges and its draws.

A level says nothing of saturation or word of mouth, so the problem that it leads to has neither.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxalloc.solvers._calibration.drift.smoothing import SmoothedRates, smooth_rates
from jaxalloc.solvers._calibration.drift.weights import Cases, Past, Weights, choose_weights
from jaxalloc.solvers._calibration.outlook.forecast import (
    NORMAL,
    Predictor,
    Variance,
    error_quantiles,
    quantiles_at,
)
from jaxalloc.solvers._calibration.panel import Panel
from jaxalloc.solvers._calibration.rounding import ROUNDING_VARIANCE
from jaxalloc.solvers._calibration.step import CONVERSION, Each, Parameters, without_saturation

# Ranges are also tested this many horizons ahead, where the history holds two such spans.
_LONGER_LEADS = (2, 3)
# Rates may agree by chance, so a level is taken to be uncertain by at least this part. The
# quantiles of past errors set the overall width, so it is not tuned.
_LEAST_RELATIVE_ERROR = 0.25
# This quantile of absolute errors is a standard deviation that ignores outliers.
_ONE_DEVIATION = 0.68
# The relative error of a whole panel's gain where no past forecast shows it, and the most.
_UNTESTED_COMMON_ERROR = 0.5
_MOST_COMMON_ERROR = 1.0
# With a wider log-normal law, a few draws would hold all of its mean.
_MOST_LOG_SPREAD = 1.5


@dataclass(frozen=True)
class LevelFit(Predictor):
    """A level for each creator.

    Attributes:
        rate: its followers per view.
        weights: those of the smoothed rates.
        common_error: the relative error, in the past, of the whole panel's gain.
    """

    rate: Each
    weights: Weights
    common_error: float


class DriftingLevel:
    """The level of a panel, as it would have been fitted at the end of any period.

    Args:
        panel: the data.
        churn: the fraction of its followers that each creator loses a day.
        views_to_fill: that of `without_saturation`.
    """

    def __init__(self, panel: Panel, churn: Each, views_to_fill: float) -> None:
        self.panel = panel
        self._churn = churn
        self._views_to_fill = views_to_fill
        self._rates: SmoothedRates = smooth_rates(panel, churn)
        self._past = Past(self._rates)
        self._everyone = np.arange(len(churn))

    def fit(self, cut: int) -> LevelFit:
        """Learn from the forecasts whose outcomes were known at the end of period `cut`."""
        horizon = self.panel.horizon
        weights = choose_weights(self._past, cut)
        longer = {count * horizon for count in _LONGER_LEADS if 2 * count * horizon <= cut + 1}
        leads = sorted({1, horizon} | longer)
        cases = {lead: self._past.cases(self._past.origins(cut, lead), lead) for lead in leads}
        return LevelFit(
            values=self.values(weights, cut),
            variance=self._variance(weights, cut, self._everyone),
            days=self.panel.step * np.array(leads),
            quantiles=np.array([self._quantiles(weights, cases[lead]) for lead in leads]),
            rate=self._rates.features(cut, self._everyone) @ weights,
            weights=weights,
            common_error=self._common_error(weights, cases[horizon]),
        )

    def values(self, weights: Weights, period: int) -> Parameters:
        """The parameters that carry a period's level forward."""
        rate = self._rates.features(period, self._everyone) @ weights
        followers = self.panel.followers[period]
        return without_saturation(rate, followers, self._churn, self._views_to_fill)

    def rate_range(self, fit: LevelFit) -> tuple[Each, Each]:
        """A 95 % range for followers per view, as a mean over the horizon after the panel."""
        views, days = self.panel.horizon_views(self.panel.last), self.panel.horizon_days
        error = fit.variance.scale(views, fit.rate * views, days) / views
        low, high = quantiles_at(days, fit.days, fit.quantiles)
        return (fit.rate + low * error).clip(0), fit.rate + high * error

    def draws(
        self, fit: LevelFit, count: int, random: np.random.Generator
    ) -> Float[np.ndarray, "draws 4 creators"]:
        """Parameter sets with log-normal levels that match that range, about the estimate."""
        low, high = self.rate_range(fit)
        relative_error = (high - low) / np.ptp(NORMAL) / fit.rate
        log_spread = np.sqrt(np.log1p(relative_error**2)).clip(None, _MOST_LOG_SPREAD)
        own = log_spread * random.standard_normal((count, len(low))) - log_spread**2 / 2
        common = fit.common_error * random.standard_normal((count, 1))
        drawn = np.repeat(fit.values[None], count, axis=0)
        drawn[:, CONVERSION] *= np.exp(own + common)
        return drawn

    def _expected(self, weights: Weights, cases: Cases) -> np.ndarray:
        return self._rates.features(cases.period, cases.creator) @ weights * cases.views

    def _variance(
        self, weights: Weights, period: np.ndarray | int, creator: np.ndarray
    ) -> Variance:
        """Rates that disagree, and a creator who has been erratic, widen the range."""
        features, unit = self._rates.features(period, creator), self.panel.counting.unit
        disagreement = features[:, :-1].var(axis=1)
        return Variance(
            rate=disagreement + (_LEAST_RELATIVE_ERROR * features @ weights) ** 2,
            per_follower=np.full(len(creator), unit.min()),
            per_day=self._rates.noise[period, creator],
            rounding=ROUNDING_VARIANCE * unit[creator] ** 2,
        )

    def _quantiles(self, weights: Weights, cases: Cases) -> Float[np.ndarray, " 2"]:
        """The central 95 % of past errors, in standard deviations."""
        expected = self._expected(weights, cases)
        variance = self._variance(weights, cases.period, cases.creator)
        scale = variance.scale(cases.views, expected, cases.days)
        return error_quantiles((cases.won - expected) / scale)

    def _common_error(self, weights: Weights, cases: Cases) -> float:
        expected = np.bincount(cases.period, self._expected(weights, cases))
        won = np.bincount(cases.period, cases.won)
        is_scored = expected > 0
        if not is_scored.any():
            return _UNTESTED_COMMON_ERROR
        errors = np.abs(won[is_scored] / expected[is_scored] - 1)
        return float(min(np.quantile(errors, _ONE_DEVIATION), _MOST_COMMON_ERROR))

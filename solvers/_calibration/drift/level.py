"""The drifting level as a forecaster: its parameters, its ranges and its draws.

A level says nothing of saturation or word of mouth, so the problem that it leads to has neither.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy.special import gammaincinv, ndtr

from jaxalloc.solvers._calibration.drift.combination import Cases, Past, model_weight
from jaxalloc.solvers._calibration.drift.smoothing import SmoothedRates, smooth_rates
from jaxalloc.solvers._calibration.drift.tuning import SPREAD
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

# This quantile of absolute errors is a standard deviation that ignores outliers.
_ONE_DEVIATION = 0.68


@dataclass(frozen=True)
class LevelFit(Predictor):
    """A level for each creator.

    Attributes:
        rate: its followers per view.
        weight: that of the model's rate, beside the spreadsheet's.
        doubt: the relative variance of the rate that is due to few followers won.
        common_error: the relative error, in the past, of the whole panel's gain.
    """

    rate: Each
    weight: float
    doubt: Each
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
        longer = {
            count * horizon for count in SPREAD.longer_leads if 2 * count * horizon <= cut + 1
        }
        leads = sorted({1, horizon} | longer)
        cases = {lead: self._past.cases(self._past.origins(cut, lead), lead) for lead in leads}
        weight = model_weight(self._rates, cases[horizon])
        return LevelFit(
            values=self.values(weight, cut),
            variance=self._variance(weight, cut, self._everyone),
            days=self.panel.step * np.array(leads),
            quantiles=np.array([self._quantiles(weight, cases[lead]) for lead in leads]),
            rate=self._rates.level(weight, cut, self._everyone),
            weight=weight,
            doubt=self._rates.doubt[cut],
            common_error=self._common_error(weight, cases[horizon]),
        )

    def values(self, weight: float, period: int) -> Parameters:
        """The parameters that carry a period's level forward."""
        rate = self._rates.level(weight, period, self._everyone)
        followers = self.panel.followers[period]
        return without_saturation(rate, followers, self._churn, self._views_to_fill)

    def rate_range(self, fit: LevelFit) -> tuple[Each, Each]:
        """A 95 % range for followers per view, as a mean over the horizon after the panel.

        It is that of the forecast, without the part that is the luck of the coming count. Where
        followers are too few for past errors to show a range, the gamma law of the rate gives it.
        """
        views, days = self.panel.horizon_views(self.panel.last), self.panel.horizon_days
        expected = fit.rate * views
        of_rate = fit.variance.rate * views**2
        part = np.sqrt(of_rate / (of_rate + fit.variance.per_follower * expected))
        error = part * fit.variance.scale(views, expected, days) / views
        low, high = fit.rate + np.outer(quantiles_at(days, fit.days, fit.quantiles), error)
        doubt = fit.doubt.clip(None, SPREAD.most_doubt)
        least, most = fit.rate * doubt * gammaincinv(1 / doubt, ndtr(NORMAL)[:, None])
        return np.minimum(low.clip(0), least), np.maximum(high, most)

    def draws(
        self, fit: LevelFit, count: int, random: np.random.Generator
    ) -> Float[np.ndarray, "draws 4 creators"]:
        """Parameter sets with log-normal levels that match that range, about the estimate."""
        low, high = self.rate_range(fit)
        relative_error = (high - low) / np.ptp(NORMAL) / fit.rate
        log_spread = np.sqrt(np.log1p(relative_error**2)).clip(None, SPREAD.most_log_spread)
        own = log_spread * random.standard_normal((count, len(low))) - log_spread**2 / 2
        common = fit.common_error * random.standard_normal((count, 1))
        drawn = np.repeat(fit.values[None], count, axis=0)
        drawn[:, CONVERSION] *= np.exp(own + common)
        return drawn

    def _expected(self, weight: float, cases: Cases) -> np.ndarray:
        return self._rates.level(weight, cases.period, cases.creator) * cases.views

    def _variance(self, weight: float, period: np.ndarray | int, creator: np.ndarray) -> Variance:
        """Rates that disagree, and a creator who has been erratic, widen the range."""
        rates = self._rates
        least_error = SPREAD.least_relative_error * rates.level(weight, period, creator)
        return Variance(
            rate=rates.disagreement[period, creator] + least_error**2,
            per_follower=np.full(len(creator), self.panel.counting.least_change),
            per_day=rates.noise[period, creator],
            rounding=ROUNDING_VARIANCE * self.panel.unit[period, creator] ** 2,
        )

    def _quantiles(self, weight: float, cases: Cases) -> Float[np.ndarray, " 2"]:
        """The central 95 % of past errors, in standard deviations."""
        expected = self._expected(weight, cases)
        variance = self._variance(weight, cases.period, cases.creator)
        scale = variance.scale(cases.views, expected, cases.days)
        return error_quantiles((cases.won - expected) / scale)

    def _common_error(self, weight: float, cases: Cases) -> float:
        expected = np.bincount(cases.period, self._expected(weight, cases))
        won = np.bincount(cases.period, cases.won)
        is_scored = expected > 0
        if not is_scored.any():
            return SPREAD.untested_common_error
        errors = np.abs(won[is_scored] / expected[is_scored] - 1)
        return float(min(np.quantile(errors, _ONE_DEVIATION), SPREAD.most_common_error))

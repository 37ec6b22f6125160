"""Forecast from several cuts of a history, and score the forecasts beside three simple rules.

This is rolling-origin evaluation: Tashman (2000), "Out-of-sample tests of forecasting accuracy: an
analysis and review", International Journal of Forecasting 16.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from jaxalloc._core.words import number
from jaxalloc._results.calibration import Backtest
from jaxalloc.solvers._calibration.outlook.forecast import Predictor, quantiles_at
from jaxalloc.solvers._calibration.outlook.tuning import OUTLOOK
from jaxalloc.solvers._calibration.panel import Panel, ratio
from jaxalloc.solvers._calibration.spreadsheet import recent_rate
from jaxalloc.solvers._calibration.step import Each, gain


@dataclass(frozen=True)
class Fold:
    """A forecast of the periods after a cut. Amounts run from the cut, over known traffic.

    Attributes:
        actual, expected: the followers gained, and the predictor's forecast of that.
        is_scored: whether a creator has a row in the period, and had traffic before the cut.
    """

    cut: int
    predictor: Predictor
    views: Float[np.ndarray, "ahead creators"]
    days: Float[np.ndarray, "ahead creators"]
    actual: Float[np.ndarray, "ahead creators"]
    expected: Float[np.ndarray, "ahead creators"]
    is_scored: Bool[np.ndarray, "ahead creators"]

    @property
    def errors(self) -> Each:
        """At the end of the forecast, for the creators who were scored."""
        return (self.actual - self.expected)[-1, self.is_scored.any(axis=0)]

    @property
    def standard_errors(self) -> Each:
        """The same, in units of the predictor's own scale."""
        scale = self.predictor.variance.scale(self.views[-1], self.expected[-1], self.days[-1])
        return ratio(self.errors, scale[self.is_scored.any(axis=0)])


def cuts_of(panel: Panel) -> list[int]:
    """The periods after which forecasts start, end to end through the history's later half."""
    earliest = max(panel.last // 2, 2)
    cuts = range(panel.last - panel.horizon, earliest - 1, -panel.horizon)[: OUTLOOK.most_cuts]
    return [cut for cut in reversed(cuts) if panel.traffic[: cut + 1].any()]


def run_fold(panel: Panel, cut: int, predictor: Predictor) -> Fold:
    """Forecast from a fit made at the cut, given the traffic that really came."""
    ahead = slice(cut + 1, cut + 1 + panel.horizon)
    views = panel.traffic[ahead].cumsum(axis=0)
    days = panel.elapsed[ahead].cumsum(axis=0)
    start = panel.followers[cut]
    expected = [gain(predictor.values, start, *step) for step in zip(views, days, strict=True)]
    return Fold(
        cut=cut,
        predictor=predictor,
        views=views,
        days=days,
        actual=panel.gain[ahead].cumsum(axis=0),
        expected=np.stack(expected),
        is_scored=(panel.elapsed[ahead] > 0) & panel.traffic[: cut + 1].any(axis=0),
    )


def judge_forecasts(panel: Panel, folds: list[Fold]) -> Backtest:
    """The model's errors beside those of three simple rules, and how often its ranges held."""
    rows = sum(int(fold.is_scored.sum()) for fold in folds)
    if rows < OUTLOOK.fewest_rows or len(folds) < OUTLOOK.fewest_cuts:
        verdict = (
            f"The history is too short for a backtest, which needs {OUTLOOK.fewest_rows} rows in "
            "its later half, so the model is untested."
        )
        return Backtest(verdict=verdict, beats_baselines=False, rows=0)

    def mean_error(forecast: Callable[[Fold], np.ndarray | float]) -> float:
        errors = (np.abs(fold.actual - forecast(fold))[fold.is_scored] for fold in folds)
        return float(sum(error.sum() for error in errors) / rows)

    lifetime = ratio(panel.gain.cumsum(axis=0), panel.traffic.cumsum(axis=0))
    recent = recent_rate(panel, panel.gain)
    model = mean_error(lambda fold: fold.expected)
    no_change = mean_error(lambda fold: 0.0)
    by_lifetime = mean_error(lambda fold: lifetime[fold.cut] * fold.views)
    by_recent = mean_error(lambda fold: recent[fold.cut] * fold.views)
    coverage = float(np.concatenate([_is_in_range(fold, panel) for fold in folds]).mean())

    baselines = {
        "no change": no_change,
        "constant followers per view": by_lifetime,
        "the recent rate": by_recent,
    }
    unbeaten = [
        name for name, error in baselines.items() if not model < (1 - OUTLOOK.margin) * error
    ]
    if not unbeaten:
        outcome = "The model beats all three baselines"
    elif len(unbeaten) == len(baselines):
        outcome = "The model does not beat any baseline"
    else:
        outcome = f"The model does not beat the baseline of {' or '.join(unbeaten)}"
    first, second, third = (f"{number(error, 3)} for {name}" for name, error in baselines.items())
    verdict = (
        f"{outcome}: forecasting up to {number(panel.horizon_days, 3)} days ahead from "
        f"{len(folds)} past dates, it is off by {number(model, 3)} followers on average, against "
        f"{first}, {second} and {third}. Its 95 % ranges held {100 * coverage:.0f} % of the "
        "outcomes."
    )
    return Backtest(
        verdict=verdict + (" Treat the plan as a rough guide." if unbeaten else ""),
        beats_baselines=not unbeaten,
        rows=rows,
        model=model,
        no_change=no_change,
        constant_rate=by_lifetime,
        recent_rate=by_recent,
        coverage=coverage,
        cuts=len(folds),
        days=panel.horizon_days,
    )


def _is_in_range(fold: Fold, panel: Panel) -> np.ndarray:
    """Whether each scored creator ended within its 95 % range."""
    low, high = quantiles_at(panel.horizon_days, fold.predictor.days, fold.predictor.quantiles)
    return (low <= fold.standard_errors) & (fold.standard_errors <= high)


def scaled_errors(one: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two forecasts' absolute errors, each pair over the root of its sum, to tame the largest."""
    scale = np.sqrt(one + other)
    return ratio(one, scale), ratio(other, scale)


def is_significantly_less(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether one forecast's absolute errors are below another's, by a paired test.

    See Diebold and Mariano (1995), "Comparing predictive accuracy", Journal of Business & Economic
    Statistics 13.
    """
    one, other = scaled_errors(one, other)
    return bool((other - one).sum() > OUTLOOK.significant * np.linalg.norm(other - one))

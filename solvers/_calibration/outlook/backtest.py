"""Forecast from several cuts of a history, and see what a plan made at each would have won.

Rolling-origin evaluation: Tashman (2000), "Out-of-sample tests of forecasting accuracy",
International Journal of Forecasting 16.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import stdtrit

from jaxalloc._io.history.usual import RECENT_DAYS
from jaxalloc._results.calibration import Backtest, DecisionBacktest
from jaxalloc._words import number
from jaxalloc.solvers._calibration.outlook.forecast import Each, Predictor, quantiles_at
from jaxalloc.solvers._calibration.panel import Panel, ratio, smoothed
from jaxalloc.solvers._calibration.step import CHURN, gain

_MOST_CUTS, _FEWEST_CUTS, _FEWEST_ROWS, _FEWEST_CREATORS = 12, 2, 30, 8
# A smaller lead than this over a baseline is not called a win.
_MARGIN = 0.05
# The recent-rate rule leans towards the panel's rate with the weight of this many views.
_PRIOR_VIEWS = 2000
_MIN_RATIO, _MAX_RATIO = 0.5, 2.0


@dataclass(frozen=True)
class Fold:
    """A forecast of the periods after a cut. Amounts run from the cut, over known traffic."""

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
    last = panel.last
    cuts = range(last - panel.horizon, max(last // 2, 2) - 1, -panel.horizon)[:_MOST_CUTS]
    return [cut for cut in reversed(cuts) if panel.traffic[: cut + 1].any()]


def run_fold(panel: Panel, cut: int, predictor: Predictor) -> Fold:
    """Forecast from a fit made at the cut, given the traffic that really came."""
    ahead = slice(cut + 1, cut + 1 + panel.horizon)
    views, days, actual = (
        amount[ahead].cumsum(axis=0) for amount in (panel.traffic, panel.elapsed, panel.gain)
    )
    start = panel.followers[cut]
    expected = [gain(predictor.values, start, *step) for step in zip(views, days, strict=True)]
    is_scored = (panel.elapsed[ahead] > 0) & panel.traffic[: cut + 1].any(axis=0)
    return Fold(cut, predictor, views, days, actual, np.stack(expected), is_scored)


def judge_forecasts(panel: Panel, folds: list[Fold]) -> Backtest:
    """The model's errors beside those of three simple rules, and how often its ranges held."""
    rows = sum(int(fold.is_scored.sum()) for fold in folds)
    if rows < _FEWEST_ROWS or len(folds) < _FEWEST_CUTS:
        verdict = (
            f"The history is too short for a backtest, which needs {_FEWEST_ROWS} rows in its "
            "later half, so the model is untested."
        )
        return Backtest(verdict, False, 0)
    lifetime = ratio(panel.gain.cumsum(axis=0), panel.traffic.cumsum(axis=0))
    recent, totals, held = _recent_rate(panel), np.zeros(4), []
    days = panel.horizon * panel.step
    for fold in folds:
        rules = (0, lifetime[fold.cut] * fold.views, recent[fold.cut] * fold.views)
        totals += [np.abs(fold.actual - x)[fold.is_scored].sum() for x in (fold.expected, *rules)]
        low, high = quantiles_at(days, fold.predictor.days, fold.predictor.quantiles)
        held.append((low <= fold.standard_errors) & (fold.standard_errors <= high))
    model, no_change, constant, rule = (totals / rows).tolist()
    coverage = float(np.concatenate(held).mean())
    baselines = {
        "no change": no_change,
        "constant followers per view": constant,
        "the recent rate": rule,
    }
    unbeaten = [name for name, error in baselines.items() if not model < (1 - _MARGIN) * error]
    outcome, advice = "The model beats all three baselines", ""
    if unbeaten:
        what = "any baseline" if unbeaten[2:] else f"the baseline of {' or '.join(unbeaten)}"
        outcome, advice = f"The model does not beat {what}", " Treat the plan as a rough guide."
    others = [f"{number(error, 3)} for {name}" for name, error in baselines.items()]
    verdict = (
        f"{outcome}: forecasting up to {number(days, 3)} days ahead from {len(folds)} past dates, "
        f"it is off by {number(model, 3)} followers on average, against {others[0]}, {others[1]} "
        f"and {others[2]}. Its 95 % ranges held {100 * coverage:.0f} % of the outcomes.{advice}"
    )
    figures = (model, no_change, constant, rule, coverage, len(folds), days)
    return Backtest(verdict, not unbeaten, rows, *figures)


def _recent_rate(panel: Panel) -> np.ndarray:
    """What a spreadsheet would do: followers per view, with a half-life of four weeks."""
    gains, views = (
        smoothed(amount * (panel.traffic > 0), RECENT_DAYS / panel.step)
        for amount in (panel.gain, panel.traffic)
    )
    overall = ratio(gains.sum(axis=1), views.sum(axis=1))[:, None]
    # Where traffic is not counted in views, the pull stays below that of a typical row.
    prior = min(_PRIOR_VIEWS, np.median(panel.traffic[panel.traffic > 0]))
    return ((gains + prior * overall) / (views + prior)).clip(0)


def threshold_plan(value: Each, floor: Each, cap: Each, budget: float) -> Each:
    """Everyone gets the floor, and the rest fills the caps from the highest value a view down."""
    order = np.argsort(-value, kind="stable")
    room, traffic = (cap - floor)[order], floor.copy()
    traffic[order] += (budget - floor.sum() - (room.cumsum() - room)).clip(0, room)
    return traffic


def judge_decisions(panel: Panel, folds: list[Fold]) -> DecisionBacktest | None:
    """The extra followers that a limited plan promised, and those at the rates that followed."""
    outcomes = [found for fold in folds if (found := _decide(panel, fold)) is not None]
    if len(outcomes) <= _FEWEST_CUTS:
        return None
    promised, delivered = np.transpose(outcomes)
    cuts, fraction = len(outcomes), float(delivered.sum() / promised.sum())
    # The standard error of a ratio estimator, with the cuts as its sample.
    error = float(np.std(delivered - fraction * promised, ddof=1) / promised.mean() / cuts**0.5)
    low, high = (fraction + error * stdtrit(cuts - 1, [0.025, 0.975])).tolist()
    verdict = (
        f"At {cuts} past dates, a plan within {_MIN_RATIO:g} to {_MAX_RATIO:g} times usual traffic "
        f"promised {number(promised.mean(), 3)} extra followers in "
        f"{number(panel.horizon * panel.step, 3)} days, on average. At the followers per view "
        f"that really followed it would have won {number(delivered.mean(), 3)}: "
        f"{100 * fraction:.0f} % of the promise (95 % interval {100 * low:.0f} to "
        f"{100 * high:.0f} %). "
    )
    if low <= 0:
        verdict += "That does not show that the plan gains anything. "
    verdict += "It assumes that a view which is moved wins followers as a usual one does."
    means = float(promised.mean()), float(delivered.mean())
    return DecisionBacktest(verdict, cuts, *means, fraction, low, high)


def _decide(panel: Panel, fold: Fold) -> tuple[float, float] | None:
    """The plan ranks by followers per view alone, so it leans wholly on what was fitted."""
    usual = panel.recent_views(fold.cut)
    days = np.full(len(usual), panel.horizon * panel.step)
    known = (usual > 0) & (fold.views[-1] > 0)
    if known.sum() < _FEWEST_CREATORS:
        return None
    values, start = fold.predictor.values, panel.followers[fold.cut]

    def per_view(change: np.ndarray, views: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
        lost = values[CHURN] * (start + change / 2) * elapsed
        return (change + lost)[known] / views[known]

    fitted = per_view(np.asarray(gain(values, start, usual, days)), usual, days)
    real = per_view(fold.actual[-1], fold.views[-1], fold.days[-1])
    usual = usual[known]
    moved = threshold_plan(fitted, _MIN_RATIO * usual, _MAX_RATIO * usual, usual.sum()) - usual
    promised = float(moved @ fitted)
    return (promised, float(moved @ real)) if promised > 1e-9 * (usual @ np.abs(fitted)) else None

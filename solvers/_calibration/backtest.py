"""Forecast the later part of a history from the earlier part."""

from collections.abc import Callable

import numpy as np

from jaxalloc._io.files.record import Backtest, Trace
from jaxalloc._io.history.read import History
from jaxalloc._words import number
from jaxalloc.solvers._calibration.step import run_freely

_TRAINING = 0.75
# A smaller lead than this over a baseline is not called a win.
_MARGIN = 0.05
_TRACES, _POINTS = 6, 48


def backtest(
    history: History, refit: Callable[[History], np.ndarray]
) -> tuple[Backtest, np.ndarray]:
    """The verdict, and each row's forecast: NaN for a row that was used in the fit."""
    is_early = history.time <= np.quantile(history.time, _TRAINING, method="lower")
    trained = history.usable & is_early
    early_traffic = history.total(history.traffic, trained)
    is_scored = ~is_early & (early_traffic > 0)[history.creator]
    if trained.sum() < 3 or not is_scored.any():
        verdict = "The history is too short for a backtest, so the model is untested."
        return Backtest(verdict, False, 0), np.full(len(is_early), np.nan)
    is_known = is_early | history.first
    forecast = _path(history, refit(history.keep(is_known)), is_known)
    last_known = np.maximum.accumulate(np.where(is_known, np.arange(len(is_known)), 0))
    rate = history.total(history.gain, trained) / early_traffic.clip(1e-300)

    def carried(steps: np.ndarray) -> np.ndarray:
        # Where traffic is unknown, every method is told the true change.
        walked = np.cumsum(np.where(history.usable, steps, history.gain))
        return history.followers[last_known] + walked - walked[last_known]

    baselines = (carried(0 * history.gain), carried(rate[history.creator] * history.traffic))
    errors = [
        float(np.abs(guess - history.followers)[is_scored].mean())
        for guess in (forecast, *baselines)
    ]
    rows = int(is_scored.sum())
    return _judged(rows, *errors), np.where(is_scored, forecast, np.nan)


def _judged(rows: int, model: float, no_change: float, constant_rate: float) -> Backtest:
    baselines = {"no change": no_change, "constant followers per view": constant_rate}
    unbeaten = [name for name, error in baselines.items() if not model < (1 - _MARGIN) * error]
    if not unbeaten:
        outcome, advice = "The model beats both baselines", ""
    else:
        what = "either baseline" if unbeaten[1:] else f"the baseline of {unbeaten[0]}"
        outcome, advice = f"The model does not beat {what}", " Treat the plan as a rough guide."
    verdict = (
        f"{outcome}: on the last {rows:,} rows it is off by {number(model, 3)} followers on "
        f"average, against {number(no_change, 3)} for no change and {number(constant_rate, 3)} "
        f"for constant followers per view.{advice}"
    )
    return Backtest(verdict, not unbeaten, rows, model, no_change, constant_rate)


def traces(history: History, values: np.ndarray, forecast: np.ndarray) -> tuple[Trace, ...]:
    """Fit against data for the whole panel and the creators with most traffic, thinned."""
    paths = (history.followers, _path(history, values, history.first), forecast)
    busiest = np.argsort(-history.total(history.traffic, history.usable), kind="stable")

    def own(creator: int) -> Trace:
        rows = _thinned(np.flatnonzero(history.creator == creator))
        return _trace(history.names[creator], history.time[rows], *(path[rows] for path in paths))

    whole = [_summed(history, *paths)] if len(history.names) > 1 else []
    return (*whole, *map(own, busiest[: _TRACES - len(whole)]))


def _summed(history: History, *paths: np.ndarray) -> Trace:
    """Outside its own dates, and between them, a creator counts as it was last (or first) seen."""
    observed, fitted, forecast = paths
    days, is_forecast = _thinned(np.unique(history.time)), ~np.isnan(forecast)
    slot = np.searchsorted(days, history.time)

    def total(path: np.ndarray) -> np.ndarray:
        steps = np.where(history.first, 0, np.diff(path, prepend=0))
        return path[history.first].sum() + np.bincount(slot, steps, len(days)).cumsum()

    is_later = days >= history.time[is_forecast].min(initial=np.inf)
    ahead = total(np.where(is_forecast, forecast, observed))[is_later]
    name = f"all {len(history.names):,} creators together"
    return _trace(name, days, total(observed), total(fitted), ahead)


def _thinned(values: np.ndarray) -> np.ndarray:
    return values[np.unique(np.linspace(0, len(values) - 1, _POINTS).round().astype(int))]


def _trace(name: str, *series: np.ndarray) -> Trace:
    return Trace(name, *(tuple(float(f"{x:.9g}") for x in one[~np.isnan(one)]) for one in series))


def _path(history: History, values: np.ndarray, is_given: np.ndarray) -> np.ndarray:
    restart = np.where(is_given, history.followers, np.nan)
    columns = (values[:, history.creator], restart, history.traffic, history.elapsed, history.gain)
    # Rounding the length up to a power of two spares most compilations.
    rows = len(restart)
    spare = max(4096, 1 << (rows - 1).bit_length()) - rows
    padded = (np.pad(c, [(0, 0)] * (c.ndim - 1) + [(0, spare)], mode="edge") for c in columns)
    return np.asarray(run_freely(*padded))[:rows]

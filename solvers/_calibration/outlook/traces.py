"""The fit and the backtest's forecasts against the data, thinned for a plot."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxalloc._results.calibration import Trace
from jaxalloc.solvers._calibration.outlook.backtest import Fold
from jaxalloc.solvers._calibration.panel import Grid, Panel
from jaxalloc.solvers._calibration.step import gain

# As many as fill a figure, and as many points as a small plot can show.
_TRACES = 6
_POINTS = 48


def traces(
    panel: Panel, names: Sequence[str], values_at: Callable[[int], np.ndarray], folds: list[Fold]
) -> tuple[Trace, ...]:
    """Of the whole panel, and of the creators with most traffic.

    Outside its own dates, and between them, a creator counts as it was last (or first) seen.
    """
    paths = (panel.followers, _fitted(panel, values_at), _forecast(panel, folds))
    busiest = np.argsort(-panel.traffic.sum(axis=0), kind="stable")

    def trace(name: str, is_shown: np.ndarray, series: Sequence[np.ndarray]) -> Trace:
        periods = np.flatnonzero(is_shown)
        evenly_spaced = np.linspace(0, len(periods) - 1, _POINTS).round().astype(int)
        kept = periods[np.unique(evenly_spaced)]
        observed, fitted, forecast = (_stored(values[kept]) for values in series)
        days = _stored(panel.days.clip(0)[kept])
        return Trace(name=name, days=days, observed=observed, fitted=fitted, forecast=forecast)

    found = [
        trace(names[creator], panel.is_seen[:, creator], [path[:, creator] for path in paths])
        for creator in busiest[: _TRACES - 1]
    ]
    if len(names) > 1:
        sums = [path.sum(axis=1) for path in paths]
        is_shown = panel.is_seen.sum(axis=1) > 0
        found.insert(0, trace(f"all {len(names):,} creators together", is_shown, sums))
    return tuple(found)


def _stored(values: np.ndarray) -> tuple[float, ...]:
    """The values that are known, to nine digits."""
    return tuple(float(f"{value:.9g}") for value in values[~np.isnan(values)])


def _fitted(panel: Panel, values_at: Callable[[int], np.ndarray]) -> Grid:
    """Each period's traffic, at the parameters before it, added up from the first followers.

    Where traffic is unknown, the true change is used.
    """
    path = panel.followers.copy()
    for period in range(1, len(path)):
        now = path[period - 1]
        views, days = panel.traffic[period], panel.elapsed[period]
        unexplained = panel.followers[period] - panel.followers[period - 1] - panel.gain[period]
        won = np.asarray(gain(values_at(period - 1), now, views, days))
        path[period] = (now + won + unexplained).clip(0)
    return path


def _forecast(panel: Panel, folds: list[Fold]) -> Grid:
    """Each of the backtest's forecasts starts again from the followers at its cut."""
    path = np.full_like(panel.followers, np.nan)
    for fold in folds:
        ahead = slice(fold.cut + 1, fold.cut + 1 + panel.horizon)
        error = np.where(fold.is_scored.any(axis=0), fold.expected - fold.actual, 0)
        path[ahead] = panel.followers[ahead] + error
    return path

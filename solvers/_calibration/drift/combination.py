"""Weigh the model's rate against the spreadsheet's, by the panel's own past.

The level is w · model + (1 − w) · spreadsheet: Bates and Granger (1969), "The combination of
forecasts", Operational Research Quarterly 20. The weight w has the least error in past forecasts,
and leans towards 0 while those are few. So where the model has not done better, the level is the
spreadsheet's.
"""

from typing import NamedTuple

import numpy as np

from jaxalloc.solvers._calibration.drift.smoothing import SmoothedRates
from jaxalloc.solvers._calibration.drift.tuning import DRIFT

# The error is flat near its least, so finer steps would change nothing.
_WEIGHTS = np.linspace(0, 1, 21)


class Cases(NamedTuple):
    """Past forecasts: when and for whom each was made, and what followed.

    Those of one creator share their outcomes, so `overlap` of them tell as much as one.
    """

    period: np.ndarray
    creator: np.ndarray
    views: np.ndarray
    won: np.ndarray
    days: np.ndarray
    overlap: float


class Past:
    """What followed each period of a panel."""

    def __init__(self, rates: SmoothedRates) -> None:
        panel = rates.panel
        self.rates = rates
        self._views = panel.traffic.cumsum(axis=0)
        self._won = rates.won.cumsum(axis=0)
        self._days = panel.elapsed.cumsum(axis=0)
        self._is_origin = panel.is_seen & (self._views > 0)

    def origins(self, cut: int, lead: int) -> range:
        """The periods whose forecasts, `lead` periods ahead, can be scored at the end of `cut`."""
        count = max(cut + 1 - lead, 0)
        return range(int(DRIFT.warm_up * count), count)

    def cases(self, origins: range, lead: int) -> Cases:
        """The forecasts from some consecutive periods that had traffic; a sample, if many."""
        start = slice(origins.start, origins.stop)
        end = slice(origins.start + lead, origins.stop + lead)
        is_case = self._is_origin[start] & (self._views[end] > self._views[start])
        cells = np.flatnonzero(is_case)
        overlap = float(lead)
        if len(cells) > DRIFT.most_cases:
            overlap *= DRIFT.most_cases / len(cells)
            cells = np.random.default_rng(0).choice(cells, DRIFT.most_cases, replace=False)
        offset, creator = np.divmod(cells, is_case.shape[1])
        period = origins.start + offset

        def ahead(totals: np.ndarray) -> np.ndarray:
            return totals[period + lead, creator] - totals[period, creator]

        return Cases(
            period=period,
            creator=creator,
            views=ahead(self._views),
            won=ahead(self._won),
            days=ahead(self._days),
            overlap=overlap,
        )


def model_weight(rates: SmoothedRates, cases: Cases) -> float:
    """The weight with the least pseudo-Huber loss, Σ importance · √(error² + unit²).

    Errors within one visible change count by their square. The median of such errors is always
    zero, so their absolute values say nothing.
    """
    unit = rates.panel.unit[cases.period, cases.creator]

    def expected(weight: float) -> np.ndarray:
        return rates.level(weight, cases.period, cases.creator) * cases.views

    typical_gain = expected(0.5)
    # Halfway between absolute and relative errors, so that no giant or burst decides alone.
    importance = (np.maximum(typical_gain, np.abs(cases.won)) + unit) ** -0.5
    losses = [importance @ np.hypot(cases.won - expected(weight), unit) for weight in _WEIGHTS]
    # A forecast of less than one visible change tells little.
    forecasts = np.minimum(typical_gain / unit, 1).sum() / cases.overlap
    return float(_WEIGHTS[np.argmin(losses)] * forecasts / (forecasts + DRIFT.prior_forecasts))

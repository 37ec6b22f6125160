"""Choose how the smoothed rates make one level, from the panel's own past.

A level is a weighted mean of the rates, taken both by half-life and in order of size. The first
sets the pace. The second discounts a burst, which lifts only some of them: Yager (1988), "On
ordered weighted averaging aggregation operators in multicriteria decisionmaking".

1. Learn the weights with the least absolute error in past forecasts.
2. Set beside them the standard weights, and the recent rate alone.
3. Make each candidate's plan at past dates, and find what it would have won.
4. Keep the best by that gain and by its error. Where none beats the recent rate, that is kept.

Absolute errors alone favour the median, where a plan needs the mean. The gain alone is too noisy,
since it turns on the few creators who are near the price.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import nnls

from jaxalloc.solvers._calibration.drift.smoothing import SmoothedRates
from jaxalloc.solvers._calibration.spreadsheet import DEFAULT_RATIOS, changes_under, threshold_plan

Weights = Float[np.ndarray, " 11"]

# In the order of `SmoothedRates.features`. The standard weights are near the mean of those learnt
# on real panels: half-lives of one and four weeks, and the lower three of the sorted rates.
_STANDARD = np.array([0, 0.15, 0.2, 0, 0, 0.15, 0.25, 0.25, 0, 0, 0])
_RECENT_RATE = np.eye(len(_STANDARD))[-1]
# Learnt weights lean on the standard ones, which count as this many independent forecasts.
_PRIOR_FORECASTS = 20
# In a candidate's score, an error that is 1 % lower counts as a gain that is this many % higher.
_WORTH_OF_ERROR = 0.5
# Learnt weights are scored on the cases that they were fitted to, which flatters them by about
# this much.
_OPTIMISM = 0.02
# Errors within this part of a gain, or within a step of rounding, count by their square. The median
# of such errors is always zero, so their absolute values say nothing.
_QUADRATIC_PART = 0.03
_REWEIGHTINGS = 10
_MOST_NNLS_STEPS = 200
# The first third of a history is not scored: its forecasts had far less to go on than the next.
_WARM_UP = 1 / 3
# These bound the cost. More cases or dates hardly move the result.
_MOST_CASES = 6_000
_MOST_DATES = 40
_MOST_PLANNED = 2_000


class Cases(NamedTuple):
    """Past forecasts: when and for whom each was made, and what followed."""

    period: np.ndarray
    creator: np.ndarray
    views: np.ndarray
    won: np.ndarray
    days: np.ndarray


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
        return range(int(_WARM_UP * count), count)

    def cases(self, origins: range, lead: int, most: int = _MOST_CASES) -> Cases:
        """The forecasts from some consecutive periods that had traffic; a sample, if many."""
        start = slice(origins.start, origins.stop)
        end = slice(origins.start + lead, origins.stop + lead)
        is_case = self._is_origin[start] & (self._views[end] > self._views[start])
        cells = np.flatnonzero(is_case)
        if len(cells) > most:
            cells = np.random.default_rng(0).choice(cells, most, replace=False)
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
        )


def choose_weights(past: Past, cut: int) -> Weights:
    """The best weights, by the outcomes that were known at the end of period `cut`."""
    horizon = past.rates.panel.horizon
    origins = past.origins(cut, horizon)
    cases = past.cases(origins, horizon)
    if not len(cases.won):
        return _RECENT_RATE
    features = past.rates.features(cases.period, cases.creator)
    unit = past.rates.panel.counting.unit[cases.creator]
    loss = _Loss(features, cases, unit)

    # A forecast of less than one visible change tells little, and those of one horizon overlap.
    forecasts = np.minimum(loss.typical_gain / unit, 1).sum() / horizon
    trust = forecasts / (forecasts + _PRIOR_FORECASTS)
    learnt = trust * loss.minimiser() + (1 - trust) * _STANDARD
    candidates = np.array([_RECENT_RATE, _STANDARD, learnt])

    gains = _past_gains(past, origins, candidates)
    losses = np.array([loss(weights) for weights in candidates])
    scores = _relative(gains) - _WORTH_OF_ERROR * _relative(losses)
    scores[-1] -= _OPTIMISM
    return candidates[np.argmax(scores)]


def is_recent_rate(weights: Weights) -> bool:
    """Whether the level is the spreadsheet's."""
    return bool(np.array_equal(weights, _RECENT_RATE))


def _relative(values: np.ndarray) -> np.ndarray:
    """Each value's excess over the first, as a part of the largest in size."""
    return (values - values[0]) / (np.abs(values).max() or 1.0)


class _Loss:
    """The pseudo-Huber loss of past forecasts, Σ importance · √(error² + corner²)."""

    def __init__(self, features: np.ndarray, cases: Cases, unit: np.ndarray) -> None:
        self.typical_gain = np.median(features, axis=1) * cases.views
        # Weights sum to 1, so a level's error is the same mean of the features' errors.
        self._errors = features * cases.views[:, None] - cases.won[:, None]
        # Halfway between absolute and relative errors, so that no giant or burst decides alone.
        self._importance = (np.maximum(self.typical_gain, np.abs(cases.won)) + unit) ** -0.5
        self._corner = _QUADRATIC_PART * self.typical_gain + unit

    def __call__(self, weights: Weights) -> float:
        return float(self._importance @ np.hypot(self._errors @ weights, self._corner))

    def minimiser(self) -> Weights:
        """The best weights that are not negative and sum to 1, by reweighted least squares."""
        count = self._errors.shape[1]
        weights = np.full(count, 1 / count)
        for _ in range(_REWEIGHTINGS):
            row_weights = self._importance / np.hypot(self._errors @ weights, self._corner)
            rows = self._errors * np.sqrt(row_weights)[:, None]
            gram = rows.T @ rows
            # R with RᵀR = gram, which is singular: the sorted rates sum to the unsorted ones.
            eigenvalues, eigenvectors = np.linalg.eigh(gram / (np.trace(gram) or 1))
            root = np.sqrt(eigenvalues.clip(0))[:, None] * eigenvectors.T
            # The minimum of |Rw|² + (Σw − 1)² is a multiple of that of |Rw|² where Σw = 1.
            system = np.vstack([root, np.ones(count)])
            target = np.append(np.zeros(count), 1)
            weights, _ = nnls(system, target, maxiter=_MOST_NNLS_STEPS)
            weights /= weights.sum()
        return weights


def _past_gains(past: Past, origins: range, candidates: np.ndarray) -> np.ndarray:
    """What each candidate's plans would have won, summed as fractions of what was really won."""
    panel = past.rates.panel
    min_ratio, max_ratio = DEFAULT_RATIOS
    stride = -(-len(origins) // _MOST_DATES)
    gains = np.zeros(len(candidates))
    for origin in origins[::-stride]:
        cases = past.cases(range(origin, origin + 1), panel.horizon, _MOST_PLANNED)
        usual = panel.mean_traffic(origin)[cases.creator]
        won = cases.won.clip(0)
        if not (usual.any() and won.any()):
            continue
        levels = candidates @ past.rates.features(origin, cases.creator).T
        for number, level in enumerate(levels):
            traffic = threshold_plan(level, min_ratio * usual, max_ratio * usual, usual.sum())
            ratios = np.divide(traffic, usual, out=np.ones(len(usual)), where=usual > 0)
            gains[number] += changes_under(ratios, cases.views) @ won / won.sum()
    return gains

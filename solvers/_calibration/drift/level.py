"""Followers per view as a level that drifts, tracked by exponential smoothing.

Each creator's rate is smoothed at several half-lives (Brown, 1959, "Statistical Forecasting for
Inventory Control"). The forecast is a weighted mean of those rates, taken both by half-life and in
order of size (Yager, 1988, "On ordered weighted averaging aggregation operators"). The first sets
the pace; the second discounts a burst, which lifts only some of them. The weights minimise the
panel's own past absolute errors.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import nnls

from jaxalloc._io.history.usual import RECENT_DAYS
from jaxalloc.solvers._calibration.curve.blocks import Blocks
from jaxalloc.solvers._calibration.outlook.forecast import (
    NORMAL,
    Each,
    Predictor,
    Variance,
    error_quantiles,
    quantiles_at,
)
from jaxalloc.solvers._calibration.panel import Grid, Panel, ratio, smoothed

# In units of four weeks, or of the whole history if that is shorter.
_HALF_LIVES = 4.0 ** np.arange(-2, 3)
# The placeholder for the room left to grow in, as a multiple of a creator's size, and the standard
# deviation of its log. It is large enough to leave a forecast of some weeks nearly straight.
_ROOM, _ROOM_SPREAD = 10.0, 1.0
# A change further than this many typical errors from the expected one is cut back (winsorised).
_OUTLIER = 8.0
# Learnt weights are pulled towards a plain mean of two rates, by the largest of these parts that
# costs little in past errors. Combining tames the worst errors (Bates and Granger, 1969).
_PLAIN = np.array([0, 0.5, 0.5, 0, 0, 0, 0, 0, 0, 0])
_PULLS, _LITTLE = (0.3, 0.15, 0.0), 0.02
_MOST_CASES, _REWEIGHTINGS = 20_000, 10
# Equal weights count as this many independent forecasts.
_PRIOR_WINDOWS = 20


class _Cases(NamedTuple):
    """Past forecasts: when and for whom each was made, and what followed."""

    period: np.ndarray
    creator: np.ndarray
    views: np.ndarray
    won: np.ndarray
    days: np.ndarray

    @property
    def at(self) -> tuple[np.ndarray, np.ndarray]:
        return self.period, self.creator


@dataclass(frozen=True)
class DriftFit(Predictor):
    """A level for each creator, on a curve without word of mouth and with ample room.

    Attributes:
        weights: of the smoothed rates by rising half-life, and then by rising size.
        common_error: the relative error, in the past, of the whole panel's gain.
    """

    weights: np.ndarray
    common_error: float


class SmoothedRates:
    """The smoothed rates after each period. Each uses only the rows up to then."""

    def __init__(self, panel: Panel, blocks: Blocks, churn: Each) -> None:
        self.panel, self.churn, self.unit = panel, churn, blocks.counting.unit
        won = panel.gain + churn * (panel.followers - panel.gain / 2) * panel.elapsed
        robust, self.noise = _winsorised(won, panel, blocks.counting.unit)
        self.rates = _smoothed_rates(robust, panel, blocks.counting.unit)
        recent = smoothed(robust, panel.horizon).clip(0)
        self.room = _ROOM * (panel.followers + recent + blocks.counting.unit)
        self.totals = [amount.cumsum(axis=0) for amount in (panel.traffic, won, panel.elapsed)]
        self.is_origin = panel.is_seen & (self.totals[0] > 0)

    def fit(self, cut: int) -> DriftFit:
        """Learn from the forecasts whose outcomes were known at the end of period `cut`."""
        horizon, everyone = self.panel.horizon, np.arange(len(self.unit))
        cases = self._cases(cut, horizon)
        weights = self._weights(cases)
        leads = sorted({1, horizon} | {n * horizon for n in (2, 3) if 2 * n * horizon <= cut + 1})
        quantiles = []
        for lead in leads:
            past = cases if lead == horizon else self._cases(cut, lead)
            expected = self._expected(self.rate(weights, past.at), past)
            scale = self._variance(weights, past.at).scale(past.views, expected, past.days)
            quantiles.append(error_quantiles((past.won - expected) / scale))
        now = (np.full_like(everyone, cut), everyone)
        return DriftFit(
            self.values(weights, cut),
            self._variance(weights, now),
            self.panel.step * np.array(leads),
            np.array(quantiles),
            weights,
            self._common_error(weights, cases),
        )

    def rate(self, weights: np.ndarray, at: tuple[np.ndarray | int, ...]) -> np.ndarray:
        """Followers per view, at some periods and creators."""
        return self._features(at) @ weights

    def values(self, weights: np.ndarray, period: int) -> Float[np.ndarray, "4 creators"]:
        """The parameters whose followers per view, at that period's followers, are the level."""
        followers, room = self.panel.followers[period], self.room[period]
        direct = self.rate(weights, (period,)) * (1 + followers / room)
        return np.stack([direct, 0 * direct, followers + room, self.churn])

    def _features(self, at: tuple[np.ndarray | int, ...]) -> np.ndarray:
        rates = np.stack([one[at] for one in self.rates], axis=-1)
        return np.hstack([rates, np.sort(rates)])

    def _cases(self, cut: int, lead: int) -> _Cases:
        starts, views = max(cut + 1 - lead, 0), self.totals[0]
        is_case = self.is_origin[:starts] & (views[lead : lead + starts] > views[:starts])
        # The first forecasts had far less history than the one to come.
        is_case[: starts // 3] = False
        cells = np.flatnonzero(is_case)
        if len(cells) > _MOST_CASES:
            cells = np.random.default_rng(0).choice(cells, _MOST_CASES, replace=False)
        period, creator = np.divmod(cells, len(self.unit))
        ahead = (total[period + lead, creator] - total[period, creator] for total in self.totals)
        return _Cases(period, creator, *ahead)

    def _expected(self, rate: np.ndarray, cases: _Cases) -> np.ndarray:
        room = self.room[cases.at]
        return -room * np.expm1(-rate * cases.views / room)

    def _weights(self, cases: _Cases) -> np.ndarray:
        equal = np.full(len(_PLAIN), 1 / len(_PLAIN))
        if not len(cases.won):
            return equal
        features = self._features(cases.at)
        middle = np.median(features, axis=1)
        usual, unit = self._expected(middle, cases), self.unit[cases.creator]
        # Halfway between absolute and relative errors, so that no giant decides alone. Errors
        # within the rounding count by their square, since the median of those is always zero.
        importance, corner = (usual + unit) ** -0.5, 0.03 * usual + unit
        errors = features * (usual / middle)[:, None] - cases.won[:, None]
        best = _least_absolute(errors, importance, corner)
        pulled = np.array([best + part * (_PLAIN - best) for part in _PULLS])
        losses = np.hypot(pulled @ errors.T, corner) @ importance
        weights = pulled[np.argmax(losses <= (1 + _LITTLE) * losses[-1])]
        # A forecast of less than one visible change tells little.
        windows = np.minimum(usual / unit, 1).sum() / self.panel.horizon
        return (windows * weights + _PRIOR_WINDOWS * equal) / (windows + _PRIOR_WINDOWS)

    def _variance(self, weights: np.ndarray, at: tuple[np.ndarray, np.ndarray]) -> Variance:
        """Rates that disagree, and a creator who has been erratic, widen the range."""
        spread = self._features(at).var(axis=1)
        # Rates may agree by chance. The quantiles set the overall width, so the part is not tuned.
        rate = spread + (self.rate(weights, at) / 4) ** 2
        return Variance(rate, 0 * rate + self.unit.min(), self.noise[at], self.unit[at[1]] ** 2 / 6)

    def _common_error(self, weights: np.ndarray, cases: _Cases) -> float:
        expected = self._expected(self.rate(weights, cases.at), cases)
        errors, sizes = (np.bincount(cases.period, x) for x in (cases.won - expected, expected))
        relative = np.abs(errors[sizes > 0] / sizes[sizes > 0])
        # The 68 % point of absolute errors is a standard deviation that ignores outliers.
        return float(min(np.quantile(relative, 0.68), 1)) if len(relative) else 0.5


def _winsorised(won: Grid, panel: Panel, unit: Each) -> tuple[Grid, Grid]:
    """Gains without purges and with surges cut back, and the remaining variance a day.

    After Gelper, Fried and Croux (2010), "Robust forecasting with exponential and Holt-Winters
    smoothing", Journal of Forecasting 29.
    """
    robust, noise = np.empty_like(won), np.empty_like(won)
    decay, sums = 0.5 ** (1 / (2 * panel.horizon)), np.zeros((5, len(unit)))
    for period, (views, days) in enumerate(zip(panel.traffic, panel.elapsed, strict=True)):
        gains, traffic, errors, rows, elapsed = sums
        expected = ratio(gains, traffic) * views
        reach = _OUTLIER * (np.abs(expected) + ratio(errors, rows) + unit)
        error = won[period] - expected
        error = np.where(rows > 1, error.clip(-reach, reach), error)
        # A purge says nothing of views. A surge may be the start of a new level.
        robust[period] = expected + np.where(error == -reach, 0, error)
        # A creator's first gain is no error: nothing was expected.
        is_scored = (days > 0) & (traffic > 0)
        added = (robust[period], views, is_scored * np.abs(error), is_scored, is_scored * days)
        sums = np.where(days > 0, decay * sums + added, sums)
        noise[period] = ratio(sums[2] ** 2, sums[3] * sums[4])
    return robust, noise


def _smoothed_rates(won: Grid, panel: Panel, unit: Each) -> list[Grid]:
    """The rates, by rising half-life.

    Each is shrunk towards the next slower with the weight of one visible change, which evens out
    rounded counts. The slowest leans on the panel's by half a follower only, as under Jeffreys's
    prior: more would credit dormant creators with growth.
    """
    rates: list[Grid] = []
    month = np.clip(RECENT_DAYS / panel.step, 1, len(won))
    for half_life in _HALF_LIVES[::-1] * month:
        gains, views = smoothed(won, half_life), smoothed(panel.traffic, half_life)
        if not rates:
            root = np.sqrt(views)
            visible = ratio(gains.clip(0), root).sum(axis=1, keepdims=True)
            # Half a change keeps a panel that never grew from a rate of exactly zero.
            least = ratio(np.full(len(won), unit.min() / 2), views.sum(axis=1))[:, None]
            typical = np.maximum(ratio(visible, root.sum(axis=1, keepdims=True)), least)
            typical = np.where(typical > 0, typical, typical[np.argmax(typical > 0)])
            slower, prior_views = typical, unit.min() / 2 / typical
        else:
            prior_views = unit / rates[0]
        slower = (gains + prior_views * slower) / (views + prior_views)
        # Smoothly kept above zero, so that creators who are losing followers stay in order.
        size = np.hypot(slower, typical / 100) + np.abs(slower)
        rates.insert(0, np.where(slower > 0, size, (typical / 100) ** 2 / size) / 2)
    return rates


def _least_absolute(errors: np.ndarray, importance: np.ndarray, corner: np.ndarray) -> np.ndarray:
    """The mean of the columns with the least pseudo-Huber loss, by reweighted least squares."""
    weights = np.full(errors.shape[1], 1 / errors.shape[1])
    for _ in range(_REWEIGHTINGS):
        scaled = errors * np.sqrt(importance / np.hypot(errors @ weights, corner))[:, None]
        root = np.linalg.qr(scaled / (np.linalg.norm(scaled) or 1), mode="r")
        # The minimum among weights that sum to one is a multiple of this one.
        system, target = np.vstack([root, np.ones(len(weights))]), np.eye(len(root) + 1)[-1]
        weights = nnls(system, target, maxiter=200)[0]
        weights /= weights.sum()
    return weights


def rate_range(fit: DriftFit, followers: Each, views: Each, days: float) -> tuple[Each, Each, Each]:
    """Followers per view now, and a 95 % range for their mean over some coming traffic."""
    direct, _, capacity, _ = fit.values
    rate = direct * (1 - followers / capacity)
    error = fit.variance.scale(views, rate * views, days) / views
    low, high = quantiles_at(days, fit.days, fit.quantiles)
    return rate, (rate + low * error).clip(0), rate + high * error


def draw_levels(
    fit: DriftFit,
    followers: Each,
    rates: tuple[Each, Each, Each],
    count: int,
    random: np.random.Generator,
) -> Float[np.ndarray, "draws 4 creators"]:
    """Parameter sets with log-normal levels, whose mean is the estimate, and unknown room."""
    rate, low, high = rates
    own = np.sqrt(np.log1p(((high - low) / np.ptp(NORMAL) / rate) ** 2)).clip(None, 1.5)
    shocks = own * random.standard_normal((count, len(rate))) - own**2 / 2
    level = rate * np.exp(shocks + fit.common_error * random.standard_normal((count, 1)))
    _, word_of_mouth, capacity, churn = fit.values
    room = (capacity - followers) * random.lognormal(0, _ROOM_SPREAD, (count, 1))
    rows = (level * (1 + followers / room), word_of_mouth, followers + room, churn)
    return np.stack(np.broadcast_arrays(*rows), axis=1)

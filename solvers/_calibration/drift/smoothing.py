"""Each creator's followers per view, smoothed exponentially at several half-lives.

A rate is a sum of gains over a sum of views, both with weights that fade. Before it is taken:

1. Gains far from the expected ones are winsorised, and purges are left out.
2. A rounded count is read as an interval. A visible change is spread over all the views since the
   change before, and the views since the last one are credited with part of a step.
3. The rate is shrunk towards the next slower one, and the slowest towards the panel's, by as much
   as the luck of counting explains of their differences.
4. While a surge lasts, no rate falls far below the one that is not winsorised.

The model's rate is the mean of the lowest of these, since a burst lifts only some of them.

Each result after a period uses only the rows up to then, so one pass serves a whole backtest.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool

from jaxalloc._io.history.usual import RECENT_DAYS
from jaxalloc.solvers._calibration.drift.credibility import EachPeriod, FadingCounts
from jaxalloc.solvers._calibration.drift.tuning import DRIFT
from jaxalloc.solvers._calibration.panel import Grid, Panel, ratio, smoothed
from jaxalloc.solvers._calibration.spreadsheet import prior_views, recent_rate
from jaxalloc.solvers._calibration.step import Each

# From 1.75 to 448 days, in units of four weeks, or of the whole history if that is shorter.
_HALF_LIVES = 4.0 ** np.arange(-2, 3)
# So many days with no visible change bound the rate, so that a creator who has gone dormant does
# not keep leaning on its former one. A shorter spell may only mean that its step has grown.
_DORMANT_DAYS = 2 * RECENT_DAYS


@dataclass(frozen=True)
class SmoothedRates:
    """Followers per view after each period.

    Attributes:
        won: the gains, with the followers lost to churn added back.
        model: the model's rate.
        recent: the spreadsheet's, as far as the counts bear out its departure from the model's.
        disagreement: the variance of the rates over the half-lives.
        doubt: the relative variance that is due to the creator's few followers won.
        noise: the variance a day of the winsorised gains about the expected ones.
    """

    panel: Panel
    won: Grid
    model: Grid
    recent: Grid
    disagreement: Grid
    doubt: Grid
    noise: Grid

    def level(self, weight: float, period: np.ndarray | int, creator: np.ndarray) -> np.ndarray:
        """The two rates combined, with this weight on the model's."""
        return weight * self.model[period, creator] + (1 - weight) * self.recent[period, creator]


def smooth_rates(panel: Panel, churn: Each | float = 0.0) -> SmoothedRates:
    """The rates of a panel whose followers leave at a known fraction a day."""
    mean_followers = panel.followers - panel.gain / 2
    won = panel.gain + churn * mean_followers * panel.elapsed
    robust, noise = _winsorised(won, panel)
    shrunk, of_slowest = _shrunk_rates(robust, panel)
    most = _most_if_dormant(robust, panel)
    recent = recent_rate(panel, won)
    credibility = _credibility_of_recent(panel, of_slowest.prior_views)
    surge = DRIFT.part_of_a_surge * credibility * np.minimum(recent, ratio(won, panel.traffic))
    rates = np.maximum(np.minimum(shrunk, most), surge)

    model = np.sort(rates[: DRIFT.fastest], axis=0)[: DRIFT.lowest].mean(axis=0)
    recent = credibility * recent + (1 - credibility) * model
    # A rate of exactly zero would leave a creator with no range, and no growth law.
    recent = np.maximum(recent, DRIFT.soft_floor**2 * rates[-1])
    is_quiet = smoothed(robust, RECENT_DAYS / panel.step) < DRIFT.fewest_changes * panel.unit
    return SmoothedRates(
        panel=panel,
        won=won,
        model=np.where(is_quiet, np.minimum(model, recent), model),
        recent=recent,
        disagreement=rates.var(axis=0),
        doubt=of_slowest.relative_variance(),
        noise=noise,
    )


def _winsorised(won: Grid, panel: Panel) -> tuple[Grid, Grid]:
    """Gains without purges and with surges cut back, and the remaining variance a day.

    In each period, with running sums that fade:

        expected = views · Σ robust / Σ views
        limit    = DRIFT.outlier · (|expected| + mean |error| + step of rounding)
        robust   = expected + min(won − expected, limit), or expected if won − expected ≤ −limit

    After Gelper, Fried and Croux (2010), "Robust forecasting with exponential and Holt-Winters
    smoothing", Journal of Forecasting 29.
    """
    robust, noise = np.empty_like(won), np.empty_like(won)
    decay = 0.5 ** (1 / (DRIFT.slow_half_life * panel.horizon))
    sums = np.zeros((5, won.shape[1]))
    for period, (views, days) in enumerate(zip(panel.traffic, panel.elapsed, strict=True)):
        past_gains, past_views, past_errors, scored_periods, _ = sums
        expected = ratio(past_gains, past_views) * views
        mean_error = ratio(past_errors, scored_periods)
        limit = DRIFT.outlier * (np.abs(expected) + mean_error + panel.unit[period])
        error = won[period] - expected
        error = np.where(scored_periods > 1, error.clip(-limit, limit), error)
        # A purge says nothing of views. A surge may be the start of a new level.
        is_purge = error == -limit
        robust[period] = expected + np.where(is_purge, 0, error)

        # A creator's first gain is no error: nothing was expected.
        is_scored = (days > 0) & (past_views > 0)
        terms = (robust[period], views, is_scored * np.abs(error), is_scored, is_scored * days)
        sums = np.where(days > 0, decay * sums + terms, sums)
        _, _, errors, scored_periods, scored_days = sums
        noise[period] = ratio(errors**2, scored_periods * scored_days)
    return robust, noise


class _Spells:
    """A panel's history, cut into spells that each end with a visible change of followers.

    A rounded count tells the true one only as it crosses a step. Between two crossings the gain is
    known, but not when it came, so it is spread over the spell's views. A creator's first spell and
    its present one are censored: each holds only part of a step. If x steps were expected in it,
    that part is taken as x/√(1 + (x/c)²), which rises from x to c = DRIFT.most_of_a_step.

    Counts that are not rounded end a spell in every period, which leaves them as they are.
    """

    def __init__(self, won: Grid, panel: Panel) -> None:
        step = panel.rounding
        has_changed = panel.gain != 0
        self._traffic = panel.traffic
        self._ends = has_changed | (step == 0)
        self._views = _sums_in_spells(panel.traffic, self._ends)

        half_life = DRIFT.slow_half_life * RECENT_DAYS / panel.step
        rough_rate = ratio(smoothed(won, half_life).clip(0), smoothed(panel.traffic, half_life))
        expected_steps = ratio(rough_rate * self._views, step)
        censored = step * expected_steps / np.hypot(1, expected_steps / DRIFT.most_of_a_step)
        gains = _sums_in_spells(won, self._ends)
        is_first_change = has_changed & (has_changed.cumsum(axis=0) == 1)
        # A step grows with the count, so an early one may be less than the creator's last.
        before_the_history = (np.minimum(step, np.abs(panel.gain)) - censored).clip(0)
        gains -= is_first_change * np.sign(panel.gain) * before_the_history
        gains += ~self._ends * censored
        self._rate = ratio(gains, self._views)

    def smoothed_gains(self, half_life: float) -> Grid:
        """The fading sum of gains, each placed at the views that won it."""
        decay = 0.5 ** (1 / half_life)
        gains = self._rate * _sums_in_spells(self._traffic, self._ends, decay)
        return smoothed(gains * self._ends, half_life) + gains * ~self._ends


def _sums_in_spells(
    values: Grid, ends: Bool[np.ndarray, "periods creators"], decay: float = 1.0
) -> Grid:
    """Running sums that fade by `decay` a period, and start again after each of the `ends`."""
    sums = values.astype(float)
    for period in range(1, len(sums)):
        sums[period] += decay * sums[period - 1] * ~ends[period - 1]
    return sums


def _shrunk_rates(won: Grid, panel: Panel) -> tuple[list[Grid], FadingCounts]:
    """The rates by rising half-life, and the counts of the slowest.

    Each leans on the next slower, with the weight of at least one visible change. The slowest leans
    on the panel's, which is also where a newcomer starts.
    """
    one_follower, spells = panel.counting.least_change, _Spells(won, panel)
    month = np.clip(RECENT_DAYS / panel.step, 1, len(won))
    slowest, *faster = _HALF_LIVES[::-1] * month

    gains, views = spells.smoothed_gains(slowest), smoothed(panel.traffic, slowest)
    typical = _typical_rate(gains, views, one_follower)
    of_slowest = FadingCounts(panel, gains, slowest, typical)
    # Below the panel's rate the least weight is half a follower, as under Jeffreys's prior: more
    # would credit dormant creators with growth. Above, it is half a step, which luck can bring.
    least_weight = np.where(gains > typical * views, panel.unit, one_follower) / 2
    pull = np.maximum(of_slowest.prior_views, least_weight / typical)
    rate = (gains + pull * typical) / (views + pull)
    rates = [_kept_positive(rate, typical)]
    for half_life in faster:
        gains, views = spells.smoothed_gains(half_life), smoothed(panel.traffic, half_life)
        counts = FadingCounts(panel, gains, half_life, rates[-1])
        pull = np.maximum(counts.prior_views, panel.unit / rates[-1])
        rate = (gains + pull * rate) / (views + pull)
        rates.append(_kept_positive(rate, typical))
    return rates[::-1], of_slowest


def _credibility_of_recent(panel: Panel, needed: Grid) -> Grid:
    """The part of the spreadsheet's rate to keep, if a prior of `needed` views is called for."""
    views, own = smoothed(panel.traffic, RECENT_DAYS / panel.step), prior_views(panel)
    return (views + own) / (views + np.maximum(own, needed))


def _most_if_dormant(won: Grid, panel: Panel) -> Grid:
    """The highest rate that a long spell without a visible change allows."""
    is_moving = (panel.gain != 0) | (np.abs(won) >= panel.unit)
    views = _sums_in_spells(panel.traffic, is_moving)
    is_long = ~is_moving & (_sums_in_spells(panel.elapsed, is_moving) >= _DORMANT_DAYS)
    one_follower = panel.counting.least_change
    unseen = DRIFT.most_steps_unseen * panel.rounding + DRIFT.most_followers_unseen * one_follower
    return np.where(is_long & (views > 0), ratio(unseen, views), np.inf)


def _typical_rate(gains: Grid, views: Grid, least_change: float) -> EachPeriod:
    """The panel's rate, with creators weighted by the root of their views so that none decides."""
    weights = np.sqrt(views)
    mean = ratio(ratio(gains.clip(0), weights).sum(axis=1), weights.sum(axis=1))
    # Half a change keeps a panel that never grew from a rate of exactly zero.
    least = ratio(np.full(len(views), least_change / 2), views.sum(axis=1))
    typical = np.maximum(mean, least)
    # Periods before any traffic take the first rate that is known.
    return np.where(typical > 0, typical, typical[np.argmax(typical > 0)])[:, None]


def _kept_positive(rate: Grid, typical: np.ndarray) -> Grid:
    """(r + √(r² + f²))/2 for a small floor f, in a form that loses no digits where r < 0."""
    floor = DRIFT.soft_floor * typical
    size = np.hypot(rate, floor) + np.abs(rate)
    return np.where(rate > 0, size, floor**2 / size) / 2

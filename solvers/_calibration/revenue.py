"""Capability and the fee, from revenue.

Both are ratios of sums: advertising revenue over traffic, and follower revenue over follower-days.
Their standard errors come from the scatter of the rows about that ratio.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from jaxalloc._core.numerics import TINY, gauss
from jaxalloc._io.history.read import History
from jaxalloc.solvers._calibration.step import gain
from jaxalloc.solvers._calibration.tuning import REVENUE

# Limits on logarithms that keep the heavy tails of Student's t from overflowing.
_LARGEST_SHOCK = 8
_LARGEST_MARGIN = 50


@dataclass(frozen=True)
class Ratio:
    """Positive estimates, the standard errors of their logs, and the errors' degrees of freedom."""

    value: np.ndarray
    error: np.ndarray
    freedom: np.ndarray

    @staticmethod
    def exactly(value: float, size: int) -> "Ratio":
        """A value that is given, and so has no error."""
        return Ratio(value=np.full(size, float(value)), error=np.zeros(size), freedom=np.ones(size))

    def draws(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Values whose logs follow Student's t, one row a draw."""
        shocks = random.standard_t(self.freedom.clip(2), (count, len(self.value)))
        return self.value * np.exp((self.error * shocks).clip(-_LARGEST_SHOCK, _LARGEST_SHOCK))

    def interval(self) -> tuple[np.ndarray, np.ndarray]:
        """The ends of the 95 % intervals."""
        margin = self.error * stdtrit(self.freedom.clip(1), 0.975)
        factor = np.exp(margin.clip(0, _LARGEST_MARGIN))
        return self.value / factor, self.value * factor


def fit_capability(history: History) -> tuple[Ratio, np.ndarray] | None:
    """Revenue per unit of traffic, shrunk towards the panel's, and who has revenue of their own."""
    if "ad_revenue" not in history.revenue:
        return None
    revenue = history.revenue["ad_revenue"]
    rows = history.usable & np.isfinite(revenue)
    own = _ratios(history.creator[rows], revenue[rows], history.traffic[rows], len(history.names))
    earns = own.value > 0
    if not earns.any():
        return None

    # The normal-normal posterior of each log capability, with the panel's logs as the prior.
    logs = np.log(np.where(earns, own.value, 1))
    panel_mean = logs[earns].mean()
    panel_variance = (np.sum((logs[earns] - panel_mean) ** 2) + REVENUE.prior_squares) / earns.sum()
    own_weight = np.where(earns, panel_variance / (panel_variance + own.error**2), 0.0)
    value = np.exp(own_weight * logs + (1 - own_weight) * panel_mean)
    error = np.sqrt(np.where(earns, own_weight * own.error**2, panel_variance))

    # Traffic that earned nothing is evidence of a capability near zero, not of a typical one.
    earned_nothing = ~earns & (history.total(history.traffic, rows) > 0)
    value[earned_nothing] = REVENUE.no_earnings * own.value[earns].min()
    return Ratio(value=value, error=error, freedom=own.freedom), earns


def fit_fee(history: History, capability: Ratio, values: np.ndarray) -> Ratio | None:
    """Follower revenue per follower-day and unit of capability, given the growth parameters."""
    if "follower_revenue" not in history.revenue:
        return None
    rows = history.usable & np.isfinite(history.revenue["follower_revenue"])
    revenue = history.revenue["follower_revenue"][rows]
    creator = history.creator[rows]
    change = history.gain[rows]
    days = history.elapsed[rows]
    start = history.followers[rows] - change

    throughout = follower_days(values[:, creator], start, change, history.traffic[rows], days)
    at_one_time = [(start + part * change) * days for part in (0, 0.5, 1)]
    billings = [capability.value[creator] * billed for billed in (throughout, *at_one_time)]
    fits = [_ratios(np.zeros_like(creator), revenue, billed, 1) for billed in billings]
    handicaps = [1.0] + [REVENUE.clearly_better] * len(at_one_time)
    best = int(np.argmin(np.multiply(handicaps, [fit.error[0] for fit in fits])))
    if fits[best].value[0] <= 0:
        return None

    size = len(history.names)
    billed = np.bincount(creator, billings[best], size)
    if size >= REVENUE.enough_creators:
        # A creator's rows share its capability's error, so the creator is the unit of evidence.
        return _ratios(np.zeros(size, int), np.bincount(creator, revenue, size), billed, 1)
    from_capability = np.linalg.norm(capability.error * billed / billed.sum())
    return replace(fits[best], error=np.hypot(fits[best].error, from_capability))


def follower_days(
    values: np.ndarray, start: np.ndarray, change: np.ndarray, traffic: np.ndarray, days: np.ndarray
) -> np.ndarray:
    """∫ S dt over intervals: the line between their observed ends, plus the curve's bulge."""
    bulge = -np.asarray(gain(values, start, traffic, days)) / 2
    for part, weight in zip(*gauss(REVENUE.quadrature_points), strict=True):
        bulge += weight * np.asarray(gain(values, start, part * traffic, part * days))
    return (start + change / 2 + bulge).clip(0) * days


def _ratios(group: np.ndarray, amount: np.ndarray, base: np.ndarray, size: int) -> Ratio:
    """Σ amount / Σ base in each group, with a sandwich error that borrows where rows are few."""

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(group, values, size).astype(float)

    bases = total(base).clip(TINY)
    value = np.where(total(base) > 0, total(amount), 0) / bases
    is_positive = value > 0

    part_of_base = base / bases[group]
    part_of_amount = amount / np.where(is_positive, total(amount), 1.0)[group]
    sandwich = total((part_of_amount - part_of_base) ** 2) * is_positive
    effective_rows = np.where(is_positive, 1 / total(part_of_base**2).clip(TINY), 1.0)
    freedom = effective_rows - 1

    # The relative variance of one row: the group's own, pooled with the panel's.
    squares = sandwich * effective_rows**2
    has_repeats = freedom.sum() > 0.5
    panel_variance = squares.sum() / freedom.sum() if has_repeats else REVENUE.unknown_variance
    borrowed_squares = REVENUE.borrowed_rows * panel_variance
    variance = (squares + borrowed_squares) / (freedom + REVENUE.borrowed_rows)
    borrowed = np.minimum(freedom.sum() - freedom, REVENUE.borrowed_rows)
    return Ratio(value=value, error=np.sqrt(variance / effective_rows), freedom=freedom + borrowed)

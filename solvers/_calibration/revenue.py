"""Capability and the fee, from revenue."""

from dataclasses import dataclass, replace

import numpy as np

from jaxalloc._io.history.read import History
from jaxalloc.solvers._calibration.step import gain

_BORROWED_ROWS = 4
_CLEARLY, _MANY = 1.5, 8


@dataclass(frozen=True)
class Ratio:
    """Positive estimates, the standard errors of their logs, and those errors' freedom."""

    value: np.ndarray
    error: np.ndarray
    freedom: np.ndarray

    def draws(self, count: int, random: np.random.Generator) -> np.ndarray:
        shocks = random.standard_t(self.freedom.clip(2), (count, len(self.value)))
        return self.value * np.exp((self.error * shocks).clip(-8, 8))


def fit_capability(history: History) -> tuple[Ratio, np.ndarray] | None:
    """Revenue per unit of traffic, shrunk towards the panel's, and who has figures of their own."""
    if "ad_revenue" not in history.revenue:
        return None
    size, revenue = len(history.names), history.revenue["ad_revenue"]
    rows = history.usable & np.isfinite(revenue)
    own = _ratios(history.creator[rows], revenue[rows], history.traffic[rows], size)
    earns = own.value > 0
    if not earns.any():
        return None
    logs = np.log(own.value[earns])
    variance = (np.sum((logs - logs.mean()) ** 2) + 0.5) / len(logs)
    trust = np.where(earns, variance / (variance + own.error**2), 0.0)
    value = np.exp(trust * np.log(np.where(earns, own.value, 1)) + (1 - trust) * logs.mean())
    error = np.sqrt(np.where(earns, trust * own.error**2, variance))
    # Traffic that earned nothing is evidence of a capability near zero, not of a typical one.
    value[~earns & (history.total(history.traffic, rows) > 0)] = 1e-3 * own.value[earns].min()
    return Ratio(value, error, own.freedom), earns


def fit_fee(history: History, capability: Ratio, values: np.ndarray) -> Ratio | None:
    """Follower revenue per follower-day and unit of capability."""
    if "follower_revenue" not in history.revenue:
        return None
    revenue = history.revenue["follower_revenue"]
    rows = history.usable & np.isfinite(revenue)
    owner, change, days = history.creator[rows], history.gain[rows], history.elapsed[rows]
    start = history.followers[rows] - change
    throughout = follower_days(values[:, owner], start, change, history.traffic[rows], days)
    others = [(start + part * change) * days for part in (0, 0.5, 1)]
    bases = [capability.value[owner] * base for base in (throughout, *others)]
    fits = [_ratios(0 * owner, revenue[rows], base, 1) for base in bases]
    # Some platforms bill the followers at a period's start or end. That is believed only if it fits
    # clearly better: a choice left to the noise would add an error that no interval shows.
    best = min(range(len(fits)), key=lambda n: fits[n].error[0] * (_CLEARLY if n else 1))
    if fits[best].value[0] <= 0:
        return None
    earned, base = (np.bincount(owner, x, len(history.names)) for x in (revenue[rows], bases[best]))
    if len(history.names) >= _MANY:
        # A creator's rows share its capability's error, so the creator is the unit of evidence.
        return _ratios(np.zeros(len(base), int), earned, base, 1)
    inherited = np.linalg.norm(capability.error * base / base.sum())
    return replace(fits[best], error=np.hypot(fits[best].error, inherited))


def follower_days(
    values: np.ndarray, start: np.ndarray, change: np.ndarray, traffic: np.ndarray, days: np.ndarray
) -> np.ndarray:
    """∫ S dt over intervals, along the growth curve stretched to meet their observed ends."""
    nodes, weights = np.polynomial.legendre.leggauss(6)
    bulge = -np.asarray(gain(values, start, traffic, days)) / 2
    for part, weight in zip((nodes + 1) / 2, weights / 2, strict=True):
        bulge += weight * np.asarray(gain(values, start, part * traffic, part * days))
    return (start + change / 2 + bulge).clip(0) * days


def _ratios(group: np.ndarray, amount: np.ndarray, base: np.ndarray, size: int) -> Ratio:
    """Σ amount / Σ base in each group, with a sandwich error that borrows where rows are few."""

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(group, values, size).astype(float)

    bases = total(base).clip(1e-300)
    value = np.where(total(base) > 0, total(amount), 0) / bases
    weight = base / bases[group]
    concentration = total(weight**2)
    earned = np.where(value > 0, total(amount), 1.0)
    scatter = total((amount / earned[group] - weight) ** 2) * (value > 0)
    rows = np.where(value > 0, 1 / concentration.clip(1e-300), 1.0)
    freedom = rows - 1
    # Each row's relative variance: the group's own, and the panel's.
    squares = scatter * rows**2
    typical = squares.sum() / freedom.sum() if freedom.sum() > 0.5 else 0.25
    variance = (squares + _BORROWED_ROWS * typical) / (freedom + _BORROWED_ROWS)
    borrowed = np.minimum(freedom.sum() - freedom, _BORROWED_ROWS)
    return Ratio(value, np.sqrt(variance / rows), freedom + borrowed)

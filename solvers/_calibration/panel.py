"""A history on a regular grid of periods, for the forecasts made at each of them."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxalloc._io.history.read import History
from jaxalloc._io.history.usual import RECENT_DAYS

_MOST_PERIODS = 500
# Three forecasts must fit into the later half of a history.
_WINDOWS = 6

Grid = Float[np.ndarray, "periods creators"]


@dataclass(frozen=True)
class Panel:
    """Amounts are sums over the rows of a period whose traffic is known.

    Attributes:
        days: the time at which each period ends.
        period_of: each of the history's rows' period.
        followers: the total as last seen; before a creator's first row, that row's.
        is_seen: whether the creator has a row in the period.
        horizon: how many periods ahead forecasts are tuned and tested: four weeks, if they fit.
    """

    days: Float[np.ndarray, " periods"]
    period_of: Int[np.ndarray, " rows"]
    followers: Grid
    gain: Grid
    traffic: Grid
    elapsed: Grid
    is_seen: Bool[np.ndarray, "periods creators"]
    horizon: int

    @property
    def step(self) -> float:
        """The days in a period."""
        return float(self.days[1] - self.days[0])

    @property
    def horizon_days(self) -> float:
        """The days in a horizon."""
        return self.horizon * self.step

    @property
    def last(self) -> int:
        return len(self.days) - 1

    def recent_views(self, cut: int) -> Float[np.ndarray, " creators"]:
        """The traffic of a horizon, at the pace of the one that ends with period `cut`."""
        recent = slice(max(cut + 1 - self.horizon, 0), cut + 1)
        pace = ratio(self.traffic[recent].sum(axis=0), self.elapsed[recent].sum(axis=0))
        return pace * self.horizon * self.step

    def horizon_views(self, cut: int) -> Float[np.ndarray, " creators"]:
        """The same, but the panel's median for a creator with none."""
        views = self.recent_views(cut)
        typical = np.median(views[views > 0]) if views.any() else self.traffic.max()
        return np.where(views > 0, views, typical)


def make_panel(history: History) -> Panel:
    """The period is the usual time between rows, and the last one ends with the history."""
    usable, elapsed, end = history.usable, history.elapsed, history.time.max()
    step = max(float(np.median(elapsed[usable])), np.ptp(history.time) / _MOST_PERIODS)
    back = np.rint((end - history.time) / step).astype(int)
    period = back.max() - back
    shape = (back.max() + 1, len(history.names))
    cell = period * shape[1] + history.creator

    def summed(values: np.ndarray) -> np.ndarray:
        return np.bincount(cell[usable], values[usable], shape[0] * shape[1]).reshape(shape)

    row = np.full(shape, -1)
    np.maximum.at(row.reshape(-1), cell, np.arange(len(cell)))
    latest = np.maximum(np.maximum.accumulate(row), np.flatnonzero(history.first))
    return Panel(
        end - step * np.arange(shape[0])[::-1],
        period,
        history.followers[latest],
        summed(history.gain),
        summed(history.traffic),
        summed(elapsed),
        row >= 0,
        max(1, min(round(RECENT_DAYS / step), (shape[0] - 1) // _WINDOWS)),
    )


def smoothed(values: Grid, half_life: float) -> Grid:
    """Sums up to each period, with weights that halve every `half_life` periods."""
    sums, decay = values.astype(float), 0.5 ** (1 / half_life)
    for period in range(1, len(sums)):
        sums[period] += decay * sums[period - 1]
    return sums


def ratio(amount: np.ndarray, base: np.ndarray) -> np.ndarray:
    """Zero where the base is."""
    return np.where(base > 0, amount, 0) / np.where(base > 0, base, 1)

"""A history on a regular grid of periods, for the forecasts made at each of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxalloc._io.history.read import History
from jaxalloc._io.history.usual import RECENT_DAYS
from jaxalloc.solvers._calibration.rounding import Counting, counting_of
from jaxalloc.solvers._calibration.step import Each
from jaxalloc.solvers._calibration.tuning import MODEL_CHOICE

Grid = Float[np.ndarray, "periods creators"]


@dataclass(frozen=True)
class Panel:
    """Amounts are sums over the rows of a period whose traffic is known.

    Attributes:
        days: the time at which each period ends.
        period_of: each of the history's rows' period.
        followers: the total as last seen; before a creator's first row, that row's.
        rounding: the step to which that total is rounded; 0 if it is not.
        is_seen: whether the creator has a row in the period.
        horizon: how many periods ahead forecasts are tuned and tested: four weeks, if they fit.
        counting: how finely followers are counted.
    """

    days: Float[np.ndarray, " periods"]
    period_of: Int[np.ndarray, " rows"]
    followers: Grid
    rounding: Grid
    gain: Grid
    traffic: Grid
    elapsed: Grid
    is_seen: Bool[np.ndarray, "periods creators"]
    horizon: int
    counting: Counting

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
        """The number of the last period."""
        return len(self.days) - 1

    @cached_property
    def unit(self) -> Grid:
        """The least change in followers that could have been seen."""
        return np.maximum(self.rounding, self.counting.least_change)

    def mean_traffic(self, cut: int) -> Each:
        """Traffic a day in the four weeks that end with period `cut`, as a plain mean."""
        periods = max(round(RECENT_DAYS / self.step), 1)
        recent = slice(max(cut + 1 - periods, 0), cut + 1)
        return ratio(self.traffic[recent].sum(axis=0), self.elapsed[recent].sum(axis=0))

    def horizon_views(self, cut: int) -> Each:
        """The traffic of a horizon at that pace; the panel's median for a creator with none."""
        views = self.mean_traffic(cut) * self.horizon_days
        typical = np.median(views[views > 0]) if views.any() else self.traffic.max()
        return np.where(views > 0, views, typical)


def make_panel(history: History) -> Panel:
    """A period is the usual time between rows, or a multiple. The last ends with the history."""
    usable, end = history.usable, history.time.max()
    between_rows = float(np.median(history.elapsed[usable]))
    step = between_rows * np.ceil(np.ptp(history.time) / between_rows / MODEL_CHOICE.most_periods)
    periods_back = np.rint((end - history.time) / step).astype(int)
    period = periods_back.max() - periods_back
    periods, size = periods_back.max() + 1, len(history.names)
    cell = period * size + history.creator

    def summed(values: np.ndarray) -> Grid:
        return np.bincount(cell[usable], values[usable], periods * size).reshape(periods, size)

    last_row = np.full((periods, size), -1)
    np.maximum.at(last_row.reshape(-1), cell, np.arange(len(cell)))
    latest_row = np.maximum(np.maximum.accumulate(last_row), np.flatnonzero(history.first))
    horizon = min(round(RECENT_DAYS / step), (periods - 1) // MODEL_CHOICE.horizons_a_history)
    counting = counting_of(history)
    return Panel(
        days=end - step * np.arange(periods)[::-1],
        period_of=period,
        followers=history.followers[latest_row],
        rounding=counting.steps[latest_row],
        gain=summed(history.gain),
        traffic=summed(history.traffic),
        elapsed=summed(history.elapsed),
        is_seen=last_row >= 0,
        horizon=max(1, horizon),
        counting=counting,
    )


def smoothed(values: Grid, half_life: float) -> Grid:
    """Sums up to each period, with weights that halve every `half_life` periods."""
    sums = values.astype(float)
    decay = 0.5 ** (1 / half_life)
    for period in range(1, len(sums)):
        sums[period] += decay * sums[period - 1]
    return sums


def ratio(amount: np.ndarray, base: np.ndarray) -> np.ndarray:
    """The amount over the base; zero where the base is."""
    return np.where(base > 0, amount, 0) / np.where(base > 0, base, 1)

"""Tell a steady state from a cycle."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from jaxtyping import Float

from jaxalloc._creators.flow import PerInterval
from jaxalloc._creators.problem import Problem, anonymous
from jaxalloc._policies.schedule import Schedule
from jaxalloc.solvers._transcription.creators.steady_state import steady_state
from jaxalloc.solvers._transcription.creators.tuning import LONG_RUN


@dataclass(frozen=True)
class LongRun:
    """Where a problem with churn ends up. Arrays have one value a creator.

    Attributes:
        kind: "steady_state", "cycle", or "unsettled" if the shares still drift when the discount
            has made the future worthless.
        followers: the followers at rest, or their mean over a cycle.
        shares: the shares of traffic, likewise.
        low: the fewest followers.
        high: the most.
        period: the length of a cycle; `None` for the other kinds.
    """

    kind: Literal["steady_state", "cycle", "unsettled"]
    followers: Float[np.ndarray, " creators"]
    shares: Float[np.ndarray, " creators"]
    low: Float[np.ndarray, " creators"]
    high: Float[np.ndarray, " creators"]
    period: float | None = None


def find_long_run(problem: Problem, schedule: Schedule, followers: PerInterval) -> LongRun:
    """Judge a schedule, given the followers at its times."""
    times, shares, path = map(np.asarray, (schedule.times, schedule.shares, followers))
    capacity = np.asarray(problem.capacity)
    last_change = float(problem.traffic[-1, 0]) if problem.traffic.ndim else 0.0
    age = float(problem.discount_rate) * (times - last_change)
    rows = (age >= LONG_RUN.earliest) & (age <= LONG_RUN.latest)
    if rows.any() and (cycle := _cycle(times[rows], shares[rows], path[rows], capacity)):
        return cycle

    rest = steady_state(anonymous(problem), schedule, followers)
    if rest.found and age[-1] > 0:
        at_rest = np.asarray(rest.followers)
        return LongRun(
            kind="steady_state",
            followers=at_rest,
            shares=np.asarray(rest.shares),
            low=at_rest,
            high=at_rest,
        )
    late = path[min(np.searchsorted(age, LONG_RUN.latest), len(times) - 1) :]
    return LongRun(
        kind="unsettled", followers=path[-1], shares=shares[-1], low=late.min(0), high=late.max(0)
    )


def _cycle(
    times: np.ndarray, shares: np.ndarray, path: np.ndarray, capacity: np.ndarray
) -> LongRun | None:
    """The first whole swing of the creator who swings most, if the next is as long and as wide."""
    falls = (np.maximum.accumulate(path) - path).max(0)
    rises = (path - np.minimum.accumulate(path)).max(0)
    swings = np.minimum(falls, rises) / capacity
    wave = path[:, swings.argmax()]
    wave = wave - (wave.min() + wave.max()) / 2
    # Three upward crossings of the middle enclose two swings.
    ups = np.flatnonzero((wave[:-1] < 0) & (wave[1:] >= 0))[:3]
    if swings.max() < LONG_RUN.still or len(ups) < 3:
        return None

    crossings = times[ups] + np.diff(times)[ups] * wave[ups] / -np.diff(wave)[ups]
    periods = np.diff(crossings)
    first, second = slice(ups[0], ups[1] + 1), slice(ups[1], ups[2] + 1)
    is_as_long = np.ptp(periods) <= periods[0] * LONG_RUN.length_tolerance
    is_as_wide = np.ptp(wave[second]) >= LONG_RUN.least_width * np.ptp(wave[first])
    if not (is_as_long and is_as_wide):
        return None
    weights = np.diff(np.clip(times, *crossings[:2])) / periods[0]
    return LongRun(
        kind="cycle",
        followers=weights @ (path[:-1] + path[1:]) / 2,
        shares=weights @ shares[:-1],
        low=path[first].min(0),
        high=path[first].max(0),
        period=float(periods[0]),
    )

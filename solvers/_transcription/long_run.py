"""Tell a steady state from a cycle."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from jaxtyping import Float

from jaxalloc._flow import PerInterval
from jaxalloc._policies.schedule import Schedule
from jaxalloc._problem import Problem, anonymous
from jaxalloc.solvers._transcription.steady_state import steady_state

_STILL = 0.01  # of capacity
# Times in units of 1/δ. Later than the second, the mesh is too coarse to show a cycle.
_RESOLVED = (1.0, 8.0)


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
    rows = (age >= _RESOLVED[0]) & (age <= _RESOLVED[1])
    if rows.any() and (cycle := _cycle(times[rows], shares[rows], path[rows], capacity)):
        return cycle
    held, rest, found = map(np.asarray, steady_state(anonymous(problem), schedule, followers))
    if found and age[-1] > 0:
        return LongRun("steady_state", rest, held, rest, rest)
    late = path[min(np.searchsorted(age, _RESOLVED[1]), len(times) - 1) :]
    return LongRun("unsettled", path[-1], shares[-1], late.min(0), late.max(0))


def _cycle(
    times: np.ndarray, shares: np.ndarray, path: np.ndarray, capacity: np.ndarray
) -> LongRun | None:
    """The first whole swing of the creator who falls furthest, if the next is as long and wide."""
    falls = (np.maximum.accumulate(path) - path).max(0)
    rises = (path - np.minimum.accumulate(path)).max(0)
    swings = np.minimum(falls, rises) / capacity
    wave = path[:, swings.argmax()]
    wave = wave - (wave.min() + wave.max()) / 2
    ups = np.flatnonzero((wave[:-1] < 0) & (wave[1:] >= 0))[:3]
    if swings.max() < _STILL or len(ups) < 3:
        return None
    crossings = times[ups] + np.diff(times)[ups] * wave[ups] / -np.diff(wave)[ups]
    first, second = (slice(start, stop + 1) for start, stop in zip(ups, ups[1:], strict=False))
    periods = np.diff(crossings)
    if np.ptp(periods) > periods[0] / 4 or np.ptp(wave[second]) < 0.8 * np.ptp(wave[first]):
        return None
    weights = np.diff(np.clip(times, *crossings[:2])) / periods[0]
    means = weights @ (path[:-1] + path[1:]) / 2, weights @ shares[:-1]
    return LongRun("cycle", *means, path[first].min(0), path[first].max(0), float(periods[0]))

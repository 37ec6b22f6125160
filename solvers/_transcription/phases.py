"""Read entry times, phases and the long run off a schedule."""

import itertools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxalloc._policies.schedule import Schedule
from jaxalloc._problem import Problem, share_limits
from jaxalloc._solution import Phase
from jaxalloc.solvers._transcription.model import SPAN, Table

_SERVED = 1e-2  # of an even share: anything less is taken for the optimiser's noise
_STILL = 5e-3  # of capacity


class LongRun(eqx.Module):
    """Where a problem with churn ends up. Arrays have one value a creator.

    Attributes:
        kind: "steady_state", "cycle", or "unsettled" if followers still drift when the discount
            has made the future worthless.
        followers: the mean followers.
        shares: the mean shares of traffic.
        low: the fewest followers.
        high: the most.
        period: the length of a cycle; `None` for the other kinds.
    """

    kind: str
    followers: Float[np.ndarray, " creators"]
    shares: Float[np.ndarray, " creators"]
    low: Float[np.ndarray, " creators"]
    high: Float[np.ndarray, " creators"]
    period: float | None


def entry_times(problem: Problem, schedule: Schedule) -> Float[Array, " creators"]:
    """When each creator first gets more than its floor; infinite for never."""
    extra, lengths = _extra(problem, schedule), jnp.diff(schedule.times, append=schedule.times[-1])
    served = extra > _SERVED / problem.size
    first = served.argmax(0)
    rows = jnp.minimum(first + jnp.arange(2)[:, None], len(extra) - 1)
    now, following = jnp.take_along_axis(extra, rows, 0)
    # A share below the next one stands for a switch part of the way through its interval.
    delay = lengths[first] * jnp.maximum(1 - now / jnp.maximum(following, 1e-300), 0)
    opening = (problem.traffic_until(schedule.times[first]) == 0) & (now > following / 2)
    return jnp.where(served.any(0), schedule.times[first] + delay * ~opening, jnp.inf)


def find_phases(problem: Problem, schedule: Schedule, values: Table) -> list[Phase]:
    """The phases of a schedule, given Φ as each of its intervals begins."""
    times, values_then = np.asarray(schedule.times), np.asarray(values)
    ends = np.append(times[1:], np.inf if problem.horizon is None else problem.horizon)
    extra = np.asarray(_extra(problem, schedule))
    served = extra > _SERVED / problem.size
    # Shares that fade away on a balanced arc have not left it.
    fading = served[:-1] & (extra[:-1] < 0.2) & ~served[1:] & (extra[1:].max(1, keepdims=True) > 0)
    live = np.flatnonzero((ends > times) & (np.asarray(problem.traffic_at(times)) > 0))
    runs = [list(rows) for _, rows in itertools.groupby(live, lambda row: served[row].tobytes())]
    del fading
    phases: list[Phase] = []
    seen = np.zeros(problem.size, bool)
    for place, rows in enumerate(runs):
        if len(rows) == 1 and 0 < place < len(runs) - 1 and served[rows[0]].sum() > 1:
            continue
        who = np.flatnonzero(served[rows[0]])
        new = who[~seen[who]]
        seen[who] = True
        kind, creator = "balanced", int(new[0]) if len(new) == 1 else None
        if len(who) == 1:
            best = values_then[rows[0], who[0]] >= 0.99 * values_then[rows[0]].max()
            kind, creator = "prioritisation" if best else "conditional_reversal", int(who[0])
        start, count = float(times[rows[0]]) if phases else 0.0, len(who)
        if (
            phases
            and not len(new)
            and phases[-1].kind == "balanced"
            and kind != "conditional_reversal"
        ):
            continue
        if phases and (phases[-1].kind, phases[-1].creator) == (kind, creator):
            continue
        phases.append(Phase(kind, start, float(ends[-1]), creator, count))
    stops = [phase.start for phase in phases[1:]] + [float(ends[-1])]
    return [
        Phase(phase.kind, phase.start, stop, phase.creator, phase.served)
        for phase, stop in zip(phases, stops, strict=False)
    ]


def find_long_run(problem: Problem, schedule: Schedule, followers: Table) -> LongRun:
    """The steady state or the cycle that the followers at the schedule's times settle in."""
    times, shares, path = map(np.asarray, (schedule.times, schedule.shares, followers))
    filled = path / np.asarray(problem.capacity)
    first = np.searchsorted(times, 0.5 * SPAN / problem.discount_rate)
    first = min(first, len(times) - 2)
    if np.ptp(filled[first:], axis=0).max() < _STILL:
        return LongRun("steady_state", path[-1], shares[-1], path[-1], path[-1], None)
    low, high = path[first:].min(0), path[first:].max(0)
    return LongRun("unsettled", path[-1], shares[-1], low, high, None)


def _extra(problem: Problem, schedule: Schedule) -> Table:
    """The shares above the floors, as parts of what the floors leave, while there is traffic."""
    floor, _ = share_limits(problem)
    lasting = jnp.diff(schedule.times, append=jnp.inf) > 0
    flowing = lasting & (problem.traffic_at(schedule.times) > 0)
    return flowing[:, None] * (schedule.shares - floor) / jnp.maximum(1 - floor.sum(), 1e-9)

"""Read entry times and phases off a schedule."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxalloc._flow import PerInterval
from jaxalloc._policies.schedule import Schedule
from jaxalloc._problem import Problem, share_limits
from jaxalloc._solution import Phase

_SERVED = 1e-2  # of an even share: anything less is taken for the optimiser's noise


@jax.jit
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


def find_phases(problem: Problem, schedule: Schedule, values: PerInterval) -> list[Phase]:
    """The phases of a schedule, given Φ as each of its intervals begins."""
    times, values_then = np.asarray(schedule.times), np.asarray(values)
    end = np.inf if problem.horizon is None else float(problem.horizon)
    served = np.asarray(_extra(problem, schedule)) > _SERVED / problem.size
    # Those who only get what a cap leaves over do not make a phase balanced.
    capped = served & np.asarray(schedule.shares >= share_limits(problem)[1] - 1e-9)
    leading = np.where(capped.any(1, keepdims=True), capped, served)
    live = np.flatnonzero(served.any(1))
    runs = [list(rows) for _, rows in itertools.groupby(live, lambda row: leading[row].tobytes())]
    entries = np.asarray(entry_times(problem, schedule))
    phases: list[Phase] = []
    seen = np.zeros(problem.size, bool)
    for place, (row, *others) in enumerate(runs):
        who = np.flatnonzero(leading[row])
        if not others and 0 < place < len(runs) - 1 and len(who) > 1:
            continue  # a switch part of the way through an interval
        new = who[~seen[who]]
        seen[who] = True
        kind, creator = "balanced", int(new[0]) if len(new) == 1 else None
        if len(who) == 1:
            creator = int(who[0])
            now, after = values_then[:, creator].take([row, row + 1], mode="clip")
            launch = now < 0.99 * values_then[row].max() and after > now
            kind = "conditional_reversal" if launch else "prioritisation"
        start = float(times[row]) if phases else 0.0
        if phases:
            last = phases[-1]
            # Shares that fade away on a balanced arc have not left it.
            fading = last.kind == "balanced" and not len(new) and kind != "conditional_reversal"
            if fading or (last.kind, last.creator) == (kind, creator):
                continue
            if kind == "balanced" and not len(new):
                creator = last.creator
            if len(new) == 1 and entries[new[0]] > max(last.start, times[row - 1]):
                start = float(entries[new[0]])
            phases[-1] = dataclasses.replace(last, end=start)
        phases.append(Phase(kind, start, end, creator, int(served[row].sum())))
    # Floors that sum to 1 leave nothing to decide.
    return phases or [Phase("balanced", 0.0, end, None, int((schedule.shares[0] > 0).sum()))]


def _extra(problem: Problem, schedule: Schedule) -> PerInterval:
    """The shares above the floors, as parts of what the floors leave, while there is traffic."""
    floor, _ = share_limits(problem)
    lasting = jnp.diff(schedule.times, append=jnp.inf) > 0
    flowing = lasting & (problem.traffic_at(schedule.times) > 0)
    return flowing[:, None] * (schedule.shares - floor) / jnp.maximum(1 - floor.sum(), 1e-9)

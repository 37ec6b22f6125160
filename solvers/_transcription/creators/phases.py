"""Read entry times and phases off a schedule."""

import dataclasses
import itertools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxalloc._core.numerics import TINY
from jaxalloc._creators.flow import PerInterval
from jaxalloc._creators.problem import Problem, share_limits
from jaxalloc._creators.solution import Phase
from jaxalloc._policies.schedule import Schedule

# A share above its floor by less than this part of an even share is the optimiser's noise.
_SERVED = 1e-2
# A share this near to its cap is on it, and floors that leave less than this leave nothing.
_ROUNDING = 1e-9
# A creator who is served below this part of the highest marginal value is being launched.
_TRAILING = 0.99


@jax.jit
def entry_times(problem: Problem, schedule: Schedule) -> Float[Array, " creators"]:
    """When each creator first gets more than its floor; infinite for never."""
    extra = _above_floors(problem, schedule)
    lengths = jnp.diff(schedule.times, append=schedule.times[-1])
    is_served = extra > _SERVED / problem.size
    # An optimiser may smear a jump over several intervals. It is placed in the last of them.
    doubles_next = jnp.pad(2 * extra[:-1] < extra[1:], ((0, 2), (0, 0)))
    doubles_twice = doubles_next[:-1] & doubles_next[1:]
    first = (is_served & ~doubles_twice).argmax(0)
    rows = jnp.minimum(first + jnp.arange(2)[:, None], len(extra) - 1)
    share, next_share = jnp.take_along_axis(extra, rows, 0)
    # A share below the next one stands for a switch part of the way through its interval.
    delay = lengths[first] * jnp.maximum(1 - share / jnp.maximum(next_share, TINY), 0)
    is_first_traffic = problem.traffic_until(schedule.times[first]) == 0
    enters_at_once = is_first_traffic & (share > next_share / 2)
    return jnp.where(is_served.any(0), schedule.times[first] + delay * ~enters_at_once, jnp.inf)


def find_phases(problem: Problem, schedule: Schedule, values: PerInterval) -> list[Phase]:
    """The phases of a schedule, given Φ as each of its intervals begins."""
    times = np.asarray(schedule.times)
    marginal_values = np.asarray(values)
    entries = np.asarray(entry_times(problem, schedule))
    end = np.inf if problem.horizon is None else float(problem.horizon)
    is_served = np.asarray(_above_floors(problem, schedule)) > _SERVED / problem.size
    # Those who only get what a cap leaves over do not make a phase balanced.
    _, cap = share_limits(problem)
    is_capped = is_served & np.asarray(schedule.shares >= cap - _ROUNDING)
    is_leading = np.where(is_capped.any(1, keepdims=True), is_capped, is_served)

    phases: list[Phase] = []
    has_led = np.zeros(problem.size, bool)
    for row in _changes_of_leaders(is_leading):
        leaders = np.flatnonzero(is_leading[row])
        entrants = leaders[~has_led[leaders]]
        has_led[leaders] = True
        if len(leaders) == 1:
            creator: int | None = int(leaders[0])
            is_launch = _is_launch(marginal_values, row, leaders[0])
            kind = "conditional_reversal" if is_launch else "prioritisation"
        else:
            creator = int(entrants[0]) if len(entrants) == 1 else None
            kind = "balanced"

        start = 0.0
        if phases:
            last = phases[-1]
            # Shares that fade away on a balanced arc have not left it.
            stays_balanced = last.kind == "balanced" and kind != "conditional_reversal"
            is_fading = stays_balanced and not len(entrants)
            if is_fading or (last.kind, last.creator) == (kind, creator):
                continue
            if kind == "balanced" and not len(entrants):
                creator = last.creator
            start = float(times[row])
            if len(entrants) == 1 and entries[entrants[0]] > max(last.start, times[row - 1]):
                start = float(entries[entrants[0]])
            phases[-1] = dataclasses.replace(last, end=start)
        served = int(is_served[row].sum())
        phases.append(Phase(kind=kind, start=start, end=end, creator=creator, served=served))
    if phases:
        return phases
    # Floors that sum to 1 leave nothing to decide.
    served = int((schedule.shares[0] > 0).sum())
    return [Phase(kind="balanced", start=0.0, end=end, creator=None, served=served)]


def _changes_of_leaders(is_leading: np.ndarray) -> Iterator[int]:
    """The first interval of each run that has one set of leaders."""
    live = np.flatnonzero(is_leading.any(1))
    runs = [list(run) for _, run in itertools.groupby(live, lambda row: is_leading[row].tobytes())]
    for place, run in enumerate(runs):
        # One interval that is shared, between two runs, holds the switch from one to the other.
        is_between = 0 < place < len(runs) - 1
        is_switch = is_between and len(run) == 1 and is_leading[run[0]].sum() > 1
        if not is_switch:
            yield int(run[0])


def _is_launch(marginal_values: np.ndarray, row: int, creator: int) -> bool:
    """Whether a creator's marginal value trails another's in an interval, and is rising."""
    now, after = marginal_values[:, creator].take([row, row + 1], mode="clip")
    return now < _TRAILING * marginal_values[row].max() and after > now


def _above_floors(problem: Problem, schedule: Schedule) -> PerInterval:
    """The shares above the floors, as parts of what the floors leave, while there is traffic."""
    floor, _ = share_limits(problem)
    has_length = jnp.diff(schedule.times, append=jnp.inf) > 0
    has_traffic = has_length & (problem.traffic_at(schedule.times) > 0)
    spare = jnp.maximum(1 - floor.sum(), _ROUNDING)
    return has_traffic[:, None] * (schedule.shares - floor) / spare

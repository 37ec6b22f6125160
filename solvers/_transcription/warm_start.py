"""Take up an earlier schedule."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxalloc._core.derivatives import held
from jaxalloc._core.errors import InputError
from jaxalloc._core.host import xp
from jaxalloc._core.numerics import TINY
from jaxalloc._core.time_grid import Nodes
from jaxalloc._creators.flow import PerInterval

# Once the state has come to rest every time is as near, and the first leaves most to use. So a
# squared distance counts as the least if it is within this factor and this amount of it.
_AS_NEAR_FACTOR = 1.01
_AS_NEAR_AMOUNT = 1e-8


def resumed(
    earlier: Any, kind: type, states: str, controls: int, state: Array
) -> tuple[Nodes, PerInterval] | None:
    """An earlier solution's schedule, from the time when its `states` were nearest to `state`."""
    if earlier is None:
        return None
    check_warm_start(earlier, kind, states, controls, state)
    schedule = earlier.policy
    return _shifted(*held((schedule.times, schedule.shares, getattr(earlier, states))), state)


def check_warm_start(earlier: Any, kind: type, states: str, controls: int, state: Array) -> None:
    """Refuse a solution of another kind or size."""
    if not isinstance(earlier, kind):
        raise InputError(
            f"warm_start is a {type(earlier).__name__}; give a {kind.__name__}, which is what "
            "solve(..., method='transcription') returns for this kind of problem."
        )
    path = getattr(earlier, states)
    schedule = earlier.policy  # type: ignore[attr-defined]
    if (schedule.shares.shape[1], path.shape[1]) != (controls, len(state)):
        raise InputError(
            f"warm_start has {schedule.shares.shape[1]} shares and {path.shape[1]} states, but "
            f"the problem has {controls} and {len(state)}. Leave it out when creators come or go."
        )


def nearest_time(times: Array, path: Array, state: Array) -> Array:
    """When a path, as a polyline, is nearest to a state."""
    units = xp.abs(path).max(0) + TINY
    to_state = (state - path[:-1]) / units
    segments = xp.diff(path, axis=0) / units
    along = xp.clip((to_state * segments).sum(1) / ((segments**2).sum(1) + TINY), 0, 1)
    distance = ((to_state - along[:, None] * segments) ** 2).sum(1)
    nearest = xp.argmax(distance <= _AS_NEAR_FACTOR * distance.min() + _AS_NEAR_AMOUNT)
    return times[nearest] + along[nearest] * (times[nearest + 1] - times[nearest])


@jax.jit
def _shifted(
    times: Array, shares: PerInterval, path: Array, state: Array
) -> tuple[Nodes, PerInterval]:
    """The schedule with its clock set to 0 where its path is nearest the state."""
    # The last row holds for ever, so any later time will do for its end.
    nodes = jnp.append(times, 2 * times[-1])
    return jnp.maximum(nodes - nearest_time(times, path, state), 0.0), shares

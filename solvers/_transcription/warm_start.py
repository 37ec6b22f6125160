"""Take up an earlier schedule."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxalloc._derivatives import held
from jaxalloc._errors import InputError
from jaxalloc._flow import PerInterval
from jaxalloc.solvers._transcription.model import Nodes


def resumed(
    earlier: Any, kind: type, states: str, controls: int, state: Array
) -> tuple[Nodes, PerInterval] | None:
    """An earlier solution's schedule, from the time when its `states` were nearest to `state`."""
    if earlier is None:
        return None
    if not isinstance(earlier, kind):
        raise InputError(
            f"warm_start is a {type(earlier).__name__}; give a {kind.__name__}, which is what "
            "solve(..., method='transcription') returns for this kind of problem."
        )
    path, schedule = getattr(earlier, states), earlier.policy  # type: ignore[attr-defined]
    if (schedule.shares.shape[1], path.shape[1]) != (controls, len(state)):
        raise InputError(
            f"warm_start has {schedule.shares.shape[1]} shares and {path.shape[1]} states, but "
            f"the problem has {controls} and {len(state)}. Leave it out when creators come or go."
        )
    return _shifted(*held((schedule.times, schedule.shares, path)), state)


@jax.jit
def _shifted(
    times: Array, shares: PerInterval, path: Array, state: Array
) -> tuple[Nodes, PerInterval]:
    size = jnp.abs(path).max(0) + 1e-300
    ahead, legs = (state - path[:-1]) / size, jnp.diff(path, axis=0) / size
    along = jnp.clip((ahead * legs).sum(1) / ((legs**2).sum(1) + 1e-300), 0, 1)
    distance = ((ahead - along[:, None] * legs) ** 2).sum(1)
    # Once the state has come to rest every time is as near, and the first leaves most to use.
    leg = jnp.argmax(distance <= 1.01 * distance.min() + 1e-8)
    now = times[leg] + along[leg] * (times[leg + 1] - times[leg])
    return jnp.maximum(jnp.append(times, 2 * times[-1]) - now, 0.0), shares

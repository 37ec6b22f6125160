"""Shares fixed in advance."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxalloc._core.checks import as_numbers, is_traced
from jaxalloc._core.errors import InputError
from jaxalloc._creators.policy import Policy
from jaxalloc._creators.problem import Numbers, Problem


class Schedule(Policy):
    """Piecewise constant shares: row k holds from `times[k]`, and the last row for ever."""

    times: Float[Array, " intervals"]
    shares: Float[Array, "intervals creators"]

    def __init__(self, times: Numbers, shares: Numbers) -> None:
        starts = as_numbers("times", times)
        rows = shares if isinstance(shares, Array) else as_numbers("shares", shares)
        if starts.ndim != 1 or rows.ndim != 2 or not 0 < len(starts) == len(rows):
            raise InputError(
                f"A schedule needs one row of shares for each time, but times has shape "
                f"{starts.shape} and shares has shape {rows.shape}."
            )
        if not is_traced(starts) and not (starts[0] == 0 and np.all(np.diff(starts) >= 0)):
            raise InputError("A schedule's times must start at 0 and never fall.")
        self.times = jnp.asarray(starts)
        self.shares = jnp.asarray(rows, float)

    def __call__(
        self, time: Float[Array, " *times"], followers: Float[Array, " creators"], problem: Problem
    ) -> Float[Array, "*times controls"]:
        return self.shares[self._row(time)]

    def switch_times(self, problem: Problem) -> Float[Array, " switches"]:
        return self.times[1:]

    def _row(self, times: Numbers) -> Array:
        after = jnp.searchsorted(self.times, jnp.asarray(times, float), side="right")
        return jnp.maximum(after - 1, 0)


class LinearSchedule(Policy):
    """Controls that run straight from row k of `shares` to row k of `ends` in interval k.

    The intervals begin at `times`, and the last one ends at `horizon`; its end then holds.
    """

    times: Float[Array, " intervals"]
    shares: Float[Array, "intervals controls"]
    ends: Float[Array, "intervals controls"]
    horizon: Float[Array, ""]

    def __call__(self, time: Numbers, state: Any = None, problem: Any = None) -> Array:  # type: ignore[override]
        time = jnp.asarray(time, float)
        nodes = jnp.append(self.times, self.horizon)
        row = jnp.maximum(jnp.searchsorted(self.times, time, side="right") - 1, 0)
        place = jnp.clip((time - nodes[row]) / (nodes[row + 1] - nodes[row]), 0, 1)[..., None]
        first, last = self.shares[row], self.ends[row]
        # Clipped, so that rounding cannot take a control past its bound.
        between = first + place * (last - first)
        return jnp.clip(between, jnp.minimum(first, last), jnp.maximum(first, last))

    def switch_times(self, problem: Problem) -> Float[Array, " switches"]:
        return self.times[1:]

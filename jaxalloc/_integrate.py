"""Integrate with diffrax across times at which the vector field jumps."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import optimistix
from jaxtyping import Array, Bool, Float

from jaxalloc._errors import InputError
from jaxalloc._problem_checks import as_numbers, is_traced

_INSET = 1e-11  # of an interval: its ends are read from inside, clear of the jumps


def checked_times(given: Any) -> Array | None:
    """The times at which a path is asked for, as a flat array."""
    if given is None:
        return None
    times = as_numbers("times", given).reshape(-1)
    if not is_traced(times) and not ((times >= 0) & (times < jnp.inf)).all():
        raise InputError("times must be finite and zero or more.")
    return times


def integrate(
    field: Callable[[Array, Array], Array],
    start: Float[Array, " states"],
    nodes: Float[Array, " nodes"],
    *,
    rtol: float | Array,
    atol: float | Array,
    adjoint: Any = None,
    max_steps: int = 2**17,
) -> tuple[Float[Array, "nodes states"], Bool[Array, ""]]:
    """The solution of y' = field(t, y) at each of the sorted nodes, and whether all went well.

    Every interval runs on its own clock from 0 to 1. A node's time is then an ordinary
    parameter, with a derivative, and nodes may coincide; `jump_ts` would give neither.
    `max_steps` counts anew in each interval.
    """

    def scaled(clock: Any, state: Array, interval: tuple[Array, Array]) -> Array:
        begin, end = interval
        time = begin + jnp.clip(clock, _INSET, 1 - _INSET) * (end - begin)
        last = jnp.nextafter(*jax.lax.stop_gradient((end, begin)))
        time = time - jax.lax.stop_gradient(jnp.maximum(time - last, 0))
        return (end - begin) * field(time, state)

    def advance(state: Array, interval: tuple[Array, Array]) -> tuple[Array, Any]:
        solved = diffrax.diffeqsolve(
            diffrax.ODETerm(scaled),
            diffrax.Tsit5(),
            t0=0.0,
            t1=1.0,
            dt0=1.0,
            y0=state,
            args=interval,
            stepsize_controller=diffrax.PIDController(rtol, atol, norm=optimistix.max_norm),
            adjoint=adjoint or diffrax.RecursiveCheckpointAdjoint(checkpoints=32),
            max_steps=max_steps,
            throw=False,
        )
        fine = (solved.result == diffrax.RESULTS.successful) & jnp.isfinite(solved.ys).all()
        # After a failure, carry on from a finite state: later intervals then end quickly.
        return jnp.where(fine, solved.ys[0], state), (solved.ys[0], fine)

    _, (states, fine) = jax.lax.scan(advance, start, (nodes[:-1], nodes[1:]))
    return jnp.concatenate([start[None], states]), fine.all()

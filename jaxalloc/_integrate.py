"""Integrate with diffrax across times at which the vector field jumps.

Every interval runs on its own clock from 0 to 1. A node's time is then an ordinary parameter, with
a derivative, and nodes may coincide; diffrax's `jump_ts` would give neither.
"""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jaxtyping import Array, Bool, Float

# The ends of an interval are read this fraction of its length inside it, clear of the jumps.
INSET = 1e-11
# By a method's order, the tightest relative tolerance that does not use up every step.
_TIGHTEST_TOLERANCE = {1: 1e-7, 2: 1e-9, 3: 1e-10}
# Enough for an explicit method on the stiffest interval that `simulate` leaves to one.
_MAX_STEPS = 2**17
# States kept for reverse mode in each interval. Most intervals take fewer steps than this.
_CHECKPOINTS = 32
# At rest a stiff field is rounding noise, on which a tighter root finder never converges.
_ROOT_TOLERANCE = 1e-6


def integrate(
    field: Callable[[Array, Array], Array],
    start: Float[Array, " states"],
    nodes: Float[Array, " nodes"],
    **options: Any,
) -> tuple[Float[Array, "nodes states"], Bool[Array, ""]]:
    """The solution of y' = field(t, y) at each of the sorted nodes, and whether it succeeded.

    The options are those of `integrate_intervals`.
    """

    def per_unit_of_clock(clock: Array, state: Array, interval: tuple[Array, Array]) -> Array:
        begin, end = interval
        time = begin + jnp.clip(clock, INSET, 1 - INSET) * (end - begin)
        # In a very short interval the inset is lost to rounding.
        last_inside = jnp.nextafter(*jax.lax.stop_gradient((end, begin)))
        time = time - jax.lax.stop_gradient(jnp.maximum(time - last_inside, 0))
        return (end - begin) * field(time, state)

    intervals = (nodes[:-1], nodes[1:])
    states, succeeded = integrate_intervals(per_unit_of_clock, start, intervals, **options)
    return jnp.concatenate([start[None], states[:, -1]]), succeeded


def integrate_intervals(
    field: Callable[[Any, Array, Any], Array],
    start: Float[Array, " states"],
    intervals: Any,
    *,
    rtol: float | Array,
    atol: float | Array,
    adjoint: Any = None,
    integrator: Any = None,
    max_steps: int = _MAX_STEPS,
    save_at: np.ndarray | None = None,
) -> tuple[Float[Array, "intervals saved states"], Bool[Array, ""]]:
    """Cross one interval after another. Returns the saved states, and whether all succeeded.

    From a failure on, the states are NaN.

    Args:
        field: `(clock, state, interval) ->` the state's derivative in the clock.
        start: the state as the first interval begins.
        intervals: a pytree of arrays with a row for each interval.
        rtol: the relative tolerance. A method of low order is held to no more than it can reach.
        atol: the absolute tolerance, which is loosened by the same factor.
        adjoint: a diffrax adjoint; by default one for reverse mode.
        integrator: any diffrax solver; by default Tsit5.
        max_steps: the most steps in each interval.
        save_at: the readings of the clock to save at, which end with 1; by default that alone.
    """
    tightest = _TIGHTEST_TOLERANCE.get(order_of(integrator), 0.0)
    loosening = jnp.maximum(tightest / rtol, 1.0)
    controller = diffrax.PIDController(rtol * loosening, atol * loosening, norm=optimistix.max_norm)

    def cross(carry: tuple[Array, Array], interval: Any) -> tuple[tuple[Array, Array], Array]:
        state, succeeded = carry
        # After a failure nothing is left to integrate, and trying could use up every step.
        end = jnp.where(succeeded, 1.0, 0.0)
        saveat = diffrax.SaveAt(t1=True) if save_at is None else diffrax.SaveAt(ts=end * save_at)
        solved = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            _adaptive(integrator),
            t0=0.0,
            t1=end,
            dt0=1.0,
            y0=state,
            args=interval,
            saveat=saveat,
            stepsize_controller=controller,
            adjoint=adjoint or diffrax.RecursiveCheckpointAdjoint(checkpoints=_CHECKPOINTS),
            max_steps=max_steps,
            throw=False,
        )
        succeeded &= solved.result == diffrax.RESULTS.successful
        succeeded &= jnp.isfinite(solved.ys).all()
        state = jnp.where(succeeded, solved.ys[-1], state)
        return (state, succeeded), jnp.where(succeeded, solved.ys, jnp.nan)

    (_, succeeded), states = jax.lax.scan(cross, (start, jnp.array(True)), intervals)
    return states, succeeded


def order_of(integrator: Any) -> int:
    """A diffrax solver's order on an ordinary differential equation; 1 if it states none."""
    any_term = diffrax.ODETerm(lambda time, state, args: state)
    return _adaptive(integrator).order(any_term) or 1


def _adaptive(integrator: Any) -> Any:
    """Any diffrax solver, or Tsit5 for `None`, made fit for step-size control."""
    solver = integrator or diffrax.Tsit5()
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        chord = diffrax.VeryChord(
            rtol=_ROOT_TOLERANCE, atol=_ROOT_TOLERANCE, norm=optimistix.max_norm
        )
        solver = eqx.tree_at(lambda solver: solver.root_finder, solver, chord)
    is_adaptive = isinstance(solver, diffrax.AbstractAdaptiveSolver)
    return solver if is_adaptive else diffrax.HalfSolver(solver)

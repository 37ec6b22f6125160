"""Integrate with diffrax across times at which the vector field jumps."""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix
from jaxtyping import Array, Bool, Float

_INSET = 1e-11  # of an interval: its ends are read from inside, clear of the jumps
_LEAST_BY_ORDER = {1: 1e-7, 2: 1e-9, 3: 1e-10}  # tighter tolerances would use up every step


def integrate(
    field: Callable[[Array, Array], Array],
    start: Float[Array, " states"],
    nodes: Float[Array, " nodes"],
    *,
    rtol: float | Array,
    atol: float | Array,
    adjoint: Any = None,
    integrator: Any = None,
    max_steps: int = 2**17,
) -> tuple[Float[Array, "nodes states"], Bool[Array, ""]]:
    """The solution of y' = field(t, y) at each of the sorted nodes, and whether all went well.

    Every interval runs on its own clock from 0 to 1. A node's time is then an ordinary
    parameter, with a derivative, and nodes may coincide; `jump_ts` would give neither.
    `max_steps` counts anew in each interval. The `integrator` is any diffrax solver, Tsit5 by
    default; one of low order is held to no more than it can reach.
    """

    def scaled(clock: Any, state: Array, interval: tuple[Array, Array]) -> Array:
        begin, end = interval
        time = begin + jnp.clip(clock, _INSET, 1 - _INSET) * (end - begin)
        last = jnp.nextafter(*jax.lax.stop_gradient((end, begin)))
        time = time - jax.lax.stop_gradient(jnp.maximum(time - last, 0))
        return (end - begin) * field(time, state)

    term, solver = diffrax.ODETerm(scaled), adaptive(integrator)
    loosening = jnp.maximum(_LEAST_BY_ORDER.get(solver.order(term) or 1, 0.0) / rtol, 1.0)
    controller = diffrax.PIDController(rtol * loosening, atol * loosening, norm=optimistix.max_norm)

    def advance(carry: tuple[Array, Array], interval: tuple[Array, Array]) -> tuple[tuple, Array]:
        state, fine = carry
        solved = diffrax.diffeqsolve(
            term,
            solver,
            t0=0.0,
            t1=1.0,
            dt0=1.0,
            y0=state,
            # After a failure nothing is left to integrate, and trying could use up every step.
            args=(interval[0], jnp.where(fine, interval[1], interval[0])),
            stepsize_controller=controller,
            adjoint=adjoint or diffrax.RecursiveCheckpointAdjoint(checkpoints=32),
            max_steps=max_steps,
            throw=False,
        )
        fine &= (solved.result == diffrax.RESULTS.successful) & jnp.isfinite(solved.ys).all()
        return (jnp.where(fine, solved.ys[0], state), fine), jnp.where(fine, solved.ys[0], jnp.nan)

    (_, fine), states = jax.lax.scan(advance, (start, jnp.array(True)), (nodes[:-1], nodes[1:]))
    return jnp.concatenate([start[None], states]), fine


def adaptive(integrator: Any) -> Any:
    """Any diffrax solver, or Tsit5 for `None`, made fit for step-size control."""
    solver = integrator or diffrax.Tsit5()
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        # At rest, a stiff field is rounding noise, on which a tight root finder never converges.
        chord = diffrax.VeryChord(rtol=1e-6, atol=1e-6, norm=optimistix.max_norm)
        solver = eqx.tree_at(lambda solver: solver.root_finder, solver, chord)
    is_adaptive = isinstance(solver, diffrax.AbstractAdaptiveSolver)
    return solver if is_adaptive else diffrax.HalfSolver(solver)

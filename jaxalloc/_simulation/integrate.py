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
import optimistix
from jaxtyping import Array, ArrayLike, Bool, Float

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

    The options are those of `cross_interval`. From a failure on, the states are NaN.
    """

    def cross(so_far: tuple[Array, Array], ends: tuple[Array, Array]) -> tuple[tuple, Array]:
        state, succeeded = so_far
        begin, end = ends

        def per_unit_of_clock(clock: Array, state: Array) -> Array:
            time = begin + jnp.clip(clock, INSET, 1 - INSET) * (end - begin)
            # In a very short interval the inset is lost to rounding.
            last_inside = jnp.nextafter(*jax.lax.stop_gradient((end, begin)))
            time = time - jax.lax.stop_gradient(jnp.maximum(time - last_inside, 0))
            # After a failure the state rests, since trying again could use up every step.
            return jnp.where(succeeded, (end - begin) * field(time, state), 0.0)

        last, has_crossed = cross_interval(per_unit_of_clock, state, **options)
        succeeded &= has_crossed
        return (jnp.where(succeeded, last, state), succeeded), jnp.where(succeeded, last, jnp.nan)

    (_, succeeded), states = jax.lax.scan(cross, (start, jnp.array(True)), (nodes[:-1], nodes[1:]))
    return jnp.concatenate([start[None], states]), succeeded


def cross_interval(
    field: Callable[[Any, Array], Array],
    start: Float[Array, "*states"],
    *,
    rtol: ArrayLike,
    atol: ArrayLike,
    longest: Array | None = None,
    adjoint: Any = None,
    is_forward: bool = False,
    integrator: Any = None,
    max_steps: int = _MAX_STEPS,
) -> tuple[Float[Array, "*states"], Bool[Array, ""]]:
    """The state when the clock reads 1, or NaN; and whether the integration got there.

    The clock's ends are constants, so diffrax checks nothing at run time. Such a check is a host
    callback, which would keep the program out of the cache on disk.

    Args:
        field: `(clock, state) ->` the state's derivative in the clock.
        start: the state when the clock reads 0.
        rtol: the relative tolerance. A method of low order is held to no more than it can reach.
        atol: the absolute tolerance, which is loosened by the same factor.
        longest: the longest step.
        adjoint: a diffrax adjoint; by default one for reverse mode.
        is_forward: whether to take the adjoint for forward mode instead, which compiles faster.
        integrator: any diffrax solver; by default Tsit5.
        max_steps: the most steps.
    """
    tightest = _TIGHTEST_TOLERANCE.get(order_of(integrator), 0.0)
    loosening = jnp.maximum(tightest / rtol, 1.0)
    controller = diffrax.PIDController(
        rtol * loosening, atol * loosening, dtmax=longest, norm=optimistix.max_norm
    )
    if is_forward:
        adjoint = diffrax.ForwardMode()
    solved = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda clock, state, _: field(clock, state)),
        _adaptive(integrator),
        t0=0.0,
        t1=1.0,
        dt0=1.0,
        y0=start,
        stepsize_controller=controller,
        adjoint=adjoint or diffrax.RecursiveCheckpointAdjoint(checkpoints=_CHECKPOINTS),
        max_steps=max_steps,
        throw=False,
    )
    succeeded = (solved.result == diffrax.RESULTS.successful) & jnp.isfinite(solved.ys).all()
    return jnp.where(succeeded, solved.ys[-1], jnp.nan), succeeded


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

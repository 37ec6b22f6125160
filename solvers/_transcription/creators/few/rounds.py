"""Rounds of training, reordering and remeshing, with a fixed number of intervals.

Each round trains the shares, estimates each interval's error, and moves the nodes to even those
out. The first rounds each lower the barrier by one stage. Once it is at its final value, a round
also tries other orders of the creators' turns.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxalloc._core.time_grid import Nodes
from jaxalloc._creators.flow import PerInterval
from jaxalloc.solvers._runtime.compiling import compiled
from jaxalloc.solvers._transcription import mesh
from jaxalloc.solvers._transcription.creators.few.first_order import train_with_optax
from jaxalloc.solvers._transcription.creators.few.interior_point import train
from jaxalloc.solvers._transcription.creators.few.reorder import reorder
from jaxalloc.solvers._transcription.creators.few.tuning import FEW, FIRST_ORDER
from jaxalloc.solvers._transcription.creators.model import CreatorModel
from jaxalloc.solvers._transcription.settings import Settings

# The least step back from the limits, so that every logarithm is finite.
_LEAST_INSET = 1e-12


class RoundState(NamedTuple):
    """Where the rounds stand.

    Attributes:
        nodes: the mesh.
        shares: the shares on it, strictly inside their limits.
        barrier: the barrier parameter at the start of the next round.
        scale: the amount of value that the tolerance is a fraction of.
        shortfall: the estimated loss in all, as a fraction of the scale.
        unwon: the part of that which training has left.
        best: the highest value so far.
        idle: the rounds since that last rose by much.
        rounds: the rounds so far on this size of mesh.
        steps: the optimiser's steps so far.
        is_reordered: whether the last round still found a better order of turns.
        converged: whether the tolerance is met.
        losses: an optax optimiser's, with a row a round, and NaN for steps that were not taken.
    """

    nodes: Nodes
    shares: PerInterval
    barrier: Float[Array, ""]
    scale: Float[Array, ""]
    shortfall: Float[Array, ""]
    unwon: Float[Array, ""]
    best: Float[Array, ""]
    idle: Int[Array, ""]
    rounds: Int[Array, ""]
    steps: Int[Array, ""]
    is_reordered: Bool[Array, ""]
    converged: Bool[Array, ""]
    losses: Float[Array, "rounds steps"] | None = None

    @property
    def finished(self) -> Bool[Array, ""]:
        """Whether more rounds on this size of mesh would be of no use."""
        # This test for NaN serves NumPy's arrays too, without compiling.
        has_failed = self.shortfall != self.shortfall
        has_stalled = (self.idle >= FEW.patience) | (self.rounds >= FEW.max_rounds)
        return self.converged | has_failed | has_stalled


def final_barrier(tolerance: ArrayLike) -> Array:
    """The last barrier parameter."""
    return jnp.clip(tolerance / FEW.final_barrier_margin, *FEW.final_barrier_range)


@partial(jax.jit, static_argnames="intervals")
def from_even_split(model: CreatorModel, intervals: int) -> RoundState:
    """A start that knows nothing yet."""
    nodes = mesh.first_nodes(model, intervals)
    shares = jnp.tile(model.even_split, (len(nodes) - 1, 1))
    return _before_any_round(nodes, shares, FEW.cold_barrier, steps=0)


@partial(jax.jit, static_argnames="intervals")
def from_schedule(
    model: CreatorModel, nodes: Nodes, shares: PerInterval, steps: Array, intervals: int
) -> RoundState:
    """A start that goes on from a schedule, on a mesh that is dense where the schedule's is."""
    within = jnp.clip(nodes, 0, model.end).at[-1].set(model.end)
    onto = mesh.like(model, within, intervals)
    shares = _inside(model, mesh.resample(model, nodes, shares, onto), FEW.warm_barrier)
    return _before_any_round(onto, shares, FEW.warm_barrier, steps)


def for_optax(state: RoundState) -> RoundState:
    """A start with room for the losses. An optax optimiser has no barrier to lower in stages."""
    losses = np.full((FEW.max_rounds, FIRST_ORDER.round_steps), np.nan)
    return state._replace(barrier=np.float64(FEW.warm_barrier), losses=losses)  # type: ignore[arg-type]


@compiled
def advance(
    model: CreatorModel, state: RoundState, settings: Settings, rounds: ArrayLike
) -> RoundState:
    """Go on until the rounds are finished, for at most so many rounds."""
    limit = state.rounds + rounds
    return jax.lax.while_loop(
        lambda state: ~state.finished & (state.rounds < limit),
        lambda state: _round(model, state, settings),
        state,
    )


def _round(model: CreatorModel, before: RoundState, settings: Settings) -> RoundState:
    tolerance = settings.tolerance
    nodes = before.nodes

    # Train, down to the barrier's next stage.
    is_far = before.barrier > 2 * FEW.warm_barrier
    next_stage = before.barrier * jnp.where(is_far, FEW.barrier_stage, 0.0)
    target = jnp.maximum(next_stage, final_barrier(tolerance))
    is_final = target <= final_barrier(tolerance)
    steps_left = settings.max_steps - before.steps
    if settings.optimiser is None:
        trained = train(model, nodes, before.shares, before.barrier, target, settings, steps_left)
    else:
        pace = FEW.slowing**before.idle
        trained = train_with_optax(model, nodes, before.shares, settings, steps_left, pace)

    # Estimate the errors, and try other orders.
    emphasis = model.emphasis(nodes, tolerance).errors
    value, scale, errors = mesh.assess(model, nodes, trained.shares)
    shortfall = emphasis @ errors / scale + trained.loss
    allowed_loss = tolerance * scale
    least_gain = allowed_loss / (FEW.moves_to_share + len(model.floor))
    reordered, reordering_gain = trained.shares, jnp.zeros(())
    # Joint limits leave no room for a launch in one push.
    if not model.limits.is_joint:
        reordered, reordering_gain = jax.lax.cond(
            is_final,
            lambda: reorder(
                model, nodes, trained.shares, errors, emphasis, least_gain, before.rounds
            ),
            lambda: (trained.shares, jnp.zeros(())),
        )
    is_reordered = reordering_gain > FEW.real_reordering * allowed_loss

    # Judge the round.
    is_gaining = ~is_final | (value > before.best + FEW.real_gain * allowed_loss)
    if model.period is not None:
        # What is gained in a short period does not show in the value.
        is_gaining |= is_reordered | (shortfall < FEW.shortfall_fall * before.shortfall)
    # A gain of twice what the last estimate allowed means a switch that is still on its way.
    exceeds_estimate = value - before.best > 2 * (before.shortfall + tolerance) * scale
    is_explained = before.is_reordered | ~exceeds_estimate
    is_at_rest = is_final & trained.settled & ~is_reordered & is_explained
    restart = jnp.minimum(FEW.warm_barrier, FEW.restart_factor * tolerance)
    after = RoundState(
        nodes=nodes,
        shares=trained.shares,
        barrier=jnp.where(is_final, restart, target),
        scale=scale,
        shortfall=shortfall,
        unwon=trained.loss,
        best=jnp.maximum(value, before.best),
        idle=jnp.where(is_gaining, 0, before.idle + 1),
        rounds=jnp.where(trained.steps < steps_left, before.rounds + 1, FEW.max_rounds),
        steps=before.steps + trained.steps,
        is_reordered=is_reordered,
        converged=is_at_rest & (shortfall < FEW.accepted_shortfall * tolerance),
    )
    if before.losses is not None:
        after = after._replace(losses=before.losses.at[before.rounds].set(trained.losses))

    # Move the nodes, unless this was the last round.
    intervals = len(nodes) - 1 - len(model.breaks)
    onto = mesh.adapt(model, nodes, emphasis * errors, intervals)
    shares = mesh.resample(model, nodes, jnp.where(is_reordered, reordered, trained.shares), onto)
    inset = after.barrier * is_final / model.emphasis(onto, tolerance).barrier[:, None]
    return after._replace(
        nodes=jnp.where(after.finished, nodes, onto),
        shares=jnp.where(after.finished, trained.shares, _inside(model, shares, inset)),
    )


def _inside(model: CreatorModel, shares: PerInterval, barrier: Array | float) -> PerInterval:
    """Step back from the limits by about as much as a barrier of this weight would."""
    return shares + (barrier + _LEAST_INSET) * (model.even_split - shares)


def _before_any_round(
    nodes: Nodes, shares: PerInterval, barrier: float, steps: Array | int
) -> RoundState:
    unknown = jnp.full((), jnp.inf, float)
    zero = jnp.zeros((), int)
    false = jnp.zeros((), bool)
    return RoundState(
        nodes=nodes,
        shares=shares,
        barrier=jnp.full((), barrier, float),
        scale=unknown,
        shortfall=unknown,
        unwon=unknown,
        best=-unknown,
        idle=zero,
        rounds=zero,
        steps=zero + steps,
        is_reordered=false,
        converged=false,
    )

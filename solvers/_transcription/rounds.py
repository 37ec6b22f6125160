"""Rounds of training, reordering and remeshing on a mesh of one size."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxalloc._flow import PerInterval
from jaxalloc.solvers._compiling import compiled
from jaxalloc.solvers._transcription.first_order import train_with_optax
from jaxalloc.solvers._transcription.interior_point import train
from jaxalloc.solvers._transcription.mesh import adapt, estimate_errors, first_nodes, resample
from jaxalloc.solvers._transcription.model import Model, Nodes
from jaxalloc.solvers._transcription.reorder import reorder
from jaxalloc.solvers._transcription.settings import Settings

MAX_ROUNDS = 40
_PATIENCE = 4  # rounds of remeshing without a real gain, after which the mesh is too small
_RESTART = 1e-4  # the barrier parameter for a schedule that is nearly right
_REDUCTION = 0.1  # above that, the mesh moves each time it has fallen by this factor


class Iterate(NamedTuple):
    """Where the rounds stand.

    Attributes:
        nodes: the mesh.
        shares: the shares on it, strictly inside their limits.
        barrier: the barrier parameter at the start of the next round.
        scale: the amount of value that the tolerance is a fraction of.
        shortfall: the estimated loss in all, as a fraction of the scale.
        best: the highest value so far.
        idle: the rounds since that last rose by much.
        rounds: the rounds so far on this size of mesh.
        steps: the optimiser's steps so far.
        is_reordered: whether the last round still found a better order of turns.
        converged: whether the tolerance is met.
    """

    nodes: Nodes
    shares: PerInterval
    barrier: Float[Array, ""]
    scale: Float[Array, ""]
    shortfall: Float[Array, ""]
    best: Float[Array, ""]
    idle: Int[Array, ""]
    rounds: Int[Array, ""]
    steps: Int[Array, ""]
    is_reordered: Bool[Array, ""]
    converged: Bool[Array, ""]

    @property
    def finished(self) -> Bool[Array, ""]:
        """Whether more rounds on this size of mesh would be of no use."""
        broken = self.shortfall != self.shortfall
        return self.converged | broken | (self.idle >= _PATIENCE) | (self.rounds >= MAX_ROUNDS)


def final_barrier(tolerance: ArrayLike) -> Array:
    """The last barrier parameter."""
    return jnp.clip(tolerance / 30, 1e-11, 1e-5)


@partial(jax.jit, static_argnames="intervals")
def from_even_split(model: Model, intervals: int) -> Iterate:
    """A start that knows nothing yet."""
    nodes = first_nodes(model, intervals)
    return _begin(nodes, jnp.tile(model.even_split, (len(nodes) - 1, 1)), 1.0, 0)


@partial(jax.jit, static_argnames="intervals")
def from_schedule(
    model: Model, nodes: Nodes, shares: PerInterval, steps: Array, intervals: int
) -> Iterate:
    """A start that goes on from a schedule, on a mesh that is dense where the schedule's is."""
    within = jnp.clip(nodes, 0, model.end).at[-1].set(model.end)
    onto = adapt(model, within, 1.0 * (jnp.diff(within) > 0), intervals)
    return _begin(
        onto, _inside(model, resample(model, nodes, shares, onto), _RESTART), _RESTART, steps
    )


@compiled
def advance(model: Model, iterate: Iterate, settings: Settings, rounds: ArrayLike) -> Iterate:
    """Go on until the rounds are finished, for at most so many rounds."""
    limit = iterate.rounds + rounds
    return jax.lax.while_loop(
        lambda iterate: ~iterate.finished & (iterate.rounds < limit),
        lambda iterate: _round(model, iterate, settings),
        iterate,
    )


def _round(model: Model, iterate: Iterate, settings: Settings) -> Iterate:
    tolerance = settings.tolerance
    target = jnp.maximum(
        iterate.barrier * jnp.where(iterate.barrier > 2 * _RESTART, _REDUCTION, 0.0),
        final_barrier(tolerance),
    )
    is_final = target <= final_barrier(tolerance)
    nodes = iterate.nodes
    budget = settings.max_steps - iterate.steps
    if settings.optimiser is None:
        trained = train(model, nodes, iterate.shares, iterate.barrier, target, settings, budget)
    else:
        trained = train_with_optax(model, nodes, iterate.shares, settings, budget)
    emphasis = model.emphasis(nodes, tolerance)[0]
    seen = estimate_errors(model, nodes, trained.shares)
    shortfall = emphasis @ seen.errors / seen.scale + trained.loss
    least = tolerance * seen.scale / (10 + len(model.floor))
    moved, gain = jax.lax.cond(
        is_final,
        lambda: reorder(model, nodes, trained.shares, seen.errors, emphasis, least, iterate.rounds),
        lambda: (trained.shares, jnp.zeros(())),
    )
    is_reordered = gain > tolerance * seen.scale / 5
    gaining = ~is_final | (seen.value > iterate.best + tolerance * seen.scale / 10)
    if model.period is not None:
        # What is gained in a short period does not show in the value.
        gaining |= is_reordered | (shortfall < 0.7 * iterate.shortfall)
    # A gain that the last estimate cannot explain means a switch that is still on its way.
    unexplained = seen.value - iterate.best > 2 * (iterate.shortfall + tolerance) * seen.scale
    at_rest = is_final & trained.settled & ~is_reordered & (iterate.is_reordered | ~unexplained)
    after = Iterate(
        nodes=nodes,
        shares=trained.shares,
        barrier=jnp.where(is_final, jnp.minimum(_RESTART, 10 * tolerance), target),
        scale=seen.scale,
        shortfall=shortfall,
        best=jnp.maximum(seen.value, iterate.best),
        idle=jnp.where(gaining, 0, iterate.idle + 1),
        rounds=jnp.where(trained.steps < budget, iterate.rounds + 1, MAX_ROUNDS),
        steps=iterate.steps + trained.steps,
        is_reordered=is_reordered,
        converged=at_rest & (shortfall < 0.7 * tolerance),
    )
    onto = adapt(model, nodes, emphasis * seen.errors, len(nodes) - 1 - len(model.breaks))
    shares = resample(model, nodes, jnp.where(is_reordered, moved, trained.shares), onto)
    shares = _inside(
        model, shares, after.barrier * is_final / model.emphasis(onto, tolerance)[1][:, None]
    )
    return after._replace(
        nodes=jnp.where(after.finished, nodes, onto),
        shares=jnp.where(after.finished, trained.shares, shares),
    )


def _inside(model: Model, shares: PerInterval, barrier: Array | float) -> PerInterval:
    """Step back from the limits by about as much as a barrier of this weight would."""
    return shares + (barrier + 1e-12) * (model.even_split - shares)


def _begin(nodes: Nodes, shares: PerInterval, barrier: float, steps: Array | int) -> Iterate:
    no, never, zero = jnp.zeros((), bool), jnp.full((), jnp.inf, float), jnp.zeros((), int)
    weight = jnp.full((), barrier, float)
    return Iterate(nodes, shares, weight, never, never, -never, zero, zero, zero + steps, no, no)

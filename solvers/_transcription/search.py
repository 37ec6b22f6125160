"""Rounds of training, escaping and remeshing on a mesh of one size."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxalloc._flow import PerInterval
from jaxalloc.solvers._transcription.compiling import compiled
from jaxalloc.solvers._transcription.escape import escape
from jaxalloc.solvers._transcription.mesh import adapt, first_nodes, resample, survey
from jaxalloc.solvers._transcription.model import Model, Nodes
from jaxalloc.solvers._transcription.train import train

MAX_ROUNDS = 40
_PATIENCE = 4  # rounds of remeshing without a real gain, after which the mesh is too small
_REHEAT = 1e-4  # the barrier's weight for a schedule that is nearly right
_COOLING = 0.1  # above that, the mesh moves each time the weight has fallen by this factor


class Search(NamedTuple):
    """Where the search stands.

    Attributes:
        nodes: the mesh.
        shares: the shares on it, strictly inside their limits.
        heat: the barrier's weight at the start of the next round.
        scale: the amount of value that the tolerance is a fraction of.
        shortfall: the estimated loss in all, as a fraction of the scale.
        best: the highest value so far.
        idle: the rounds since that last rose by much.
        rounds: the rounds so far on this size of mesh.
        steps: the optimiser's steps so far.
        trapped: whether the last round still found a better order of turns.
        converged: whether the tolerance is met.
    """

    nodes: Nodes
    shares: PerInterval
    heat: Float[Array, ""]
    scale: Float[Array, ""]
    shortfall: Float[Array, ""]
    best: Float[Array, ""]
    idle: Int[Array, ""]
    rounds: Int[Array, ""]
    steps: Int[Array, ""]
    trapped: Bool[Array, ""]
    converged: Bool[Array, ""]

    @property
    def finished(self) -> Bool[Array, ""]:
        """Whether more rounds on this size of mesh would be of no use."""
        broken = self.shortfall != self.shortfall
        return self.converged | broken | (self.idle >= _PATIENCE) | (self.rounds >= MAX_ROUNDS)


def final_heat(tolerance: ArrayLike) -> Array:
    """The barrier's last weight."""
    return jnp.clip(tolerance / 30, 1e-11, 1e-5)


@partial(jax.jit, static_argnames="intervals")
def from_even_split(model: Model, intervals: int) -> Search:
    """A search that knows nothing yet."""
    nodes = first_nodes(model, intervals)
    return _begin(nodes, jnp.tile(model.even_split, (len(nodes) - 1, 1)), 1.0, 0)


@partial(jax.jit, static_argnames="intervals")
def from_schedule(
    model: Model, nodes: Nodes, shares: PerInterval, steps: Array, intervals: int
) -> Search:
    """A search that goes on from a schedule, on a mesh that is dense where the schedule's is."""
    within = jnp.clip(nodes, 0, model.end).at[-1].set(model.end)
    onto = adapt(model, within, 1.0 * (jnp.diff(within) > 0), intervals)
    return _begin(
        onto, _inside(model, resample(model, nodes, shares, onto), _REHEAT), _REHEAT, steps
    )


@compiled
def advance(model: Model, search: Search, tolerance: ArrayLike, rounds: ArrayLike) -> Search:
    """Go on until the search is finished, for at most so many rounds."""
    limit = search.rounds + rounds
    return jax.lax.while_loop(
        lambda search: ~search.finished & (search.rounds < limit),
        lambda search: _round(model, search, tolerance),
        search,
    )


def _round(model: Model, search: Search, tolerance: ArrayLike) -> Search:
    target = jnp.maximum(
        search.heat * jnp.where(search.heat > 2 * _REHEAT, _COOLING, 0.0), final_heat(tolerance)
    )
    cold = target <= final_heat(tolerance)
    nodes = search.nodes
    trained = train(model, nodes, search.shares, search.heat, target, tolerance)
    emphasis = model.emphasis(nodes, tolerance)[0]
    seen = survey(model, nodes, trained.shares)
    shortfall = emphasis @ seen.errors / seen.scale + target
    least = tolerance * seen.scale / (10 + len(model.floor))
    moved, gain = jax.lax.cond(
        cold,
        lambda: escape(model, nodes, trained.shares, seen.errors, emphasis, least, search.rounds),
        lambda: (trained.shares, jnp.zeros(())),
    )
    trapped = gain > tolerance * seen.scale / 5
    gaining = ~cold | (seen.value > search.best + tolerance * seen.scale / 10)
    if model.period is not None:
        # What is gained in a short period does not show in the value.
        gaining |= trapped | (shortfall < 0.7 * search.shortfall)
    # A gain that the last estimate cannot explain means a switch that is still on its way.
    unexplained = seen.value - search.best > 2 * (search.shortfall + tolerance) * seen.scale
    at_rest = cold & trained.settled & ~trapped & (search.trapped | ~unexplained)
    after = Search(
        nodes=nodes,
        shares=trained.shares,
        heat=jnp.where(cold, jnp.minimum(_REHEAT, 10 * tolerance), target),
        scale=seen.scale,
        shortfall=shortfall,
        best=jnp.maximum(seen.value, search.best),
        idle=jnp.where(gaining, 0, search.idle + 1),
        rounds=search.rounds + 1,
        steps=search.steps + trained.steps,
        trapped=trapped,
        converged=at_rest & (shortfall < 0.7 * tolerance),
    )
    onto = adapt(model, nodes, emphasis * seen.errors, len(nodes) - 1 - len(model.breaks))
    shares = resample(model, nodes, jnp.where(trapped, moved, trained.shares), onto)
    shares = _inside(model, shares, after.heat * cold / model.emphasis(onto, tolerance)[1][:, None])
    return after._replace(
        nodes=jnp.where(after.finished, nodes, onto),
        shares=jnp.where(after.finished, trained.shares, shares),
    )


def _inside(model: Model, shares: PerInterval, heat: Array | float) -> PerInterval:
    """Step back from the limits by about as much as a barrier of this weight would."""
    return shares + (heat + 1e-12) * (model.even_split - shares)


def _begin(nodes: Nodes, shares: PerInterval, heat: float, steps: Array | int) -> Search:
    no, never, zero = jnp.zeros((), bool), jnp.full((), jnp.inf, float), jnp.zeros((), int)
    weight = jnp.full((), heat, float)
    return Search(nodes, shares, weight, never, never, -never, zero, zero, zero + steps, no, no)

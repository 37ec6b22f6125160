"""Train the shares on one mesh by a primal barrier method with a line search.

It maximises   value(shares) + Σ weight · (log(share − floor) + log(cap − share)),   with the shares
of each interval summing to 1. The weights are the barrier parameter times the value at stake in
each interval. Each step:

1. takes Newton's direction, from `Expansion.newton`;
2. backtracks until the objective has risen enough, with every share stopped short of its bounds;
3. lowers the barrier parameter, if the step gained little beside the barrier's own weight.

For barrier methods, see Nocedal and Wright, *Numerical Optimization*, second edition (2006),
chapter 19.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxalloc._core.numerics import TINY
from jaxalloc._core.time_grid import Nodes
from jaxalloc._creators.flow import PerInterval
from jaxalloc.solvers._transcription.creators.few.tuning import BARRIER
from jaxalloc.solvers._transcription.model import Expansion, MeshModel
from jaxalloc.solvers._transcription.settings import Settings

# A share with less room than this is no variable.
_PINNED = 1e-11
# A cap that never binds is moved here, far enough beyond 1 for its barrier to push little.
_DISTANT_CAP = 4.0
# The line search forgives this much rounding.
_LOSS_ROUNDING = 1e-14


class Trained(NamedTuple):
    """The result of training on one mesh.

    Attributes:
        shares: the shares found.
        settled: whether they came to rest.
        steps: the steps taken.
        loss: the fraction of the value that is left unwon.
        losses: an optax optimiser's at each step of a whole round, and NaN after its last.
    """

    shares: PerInterval
    settled: Bool[Array, ""]
    steps: Int[Array, ""]
    loss: Float[Array, ""]
    losses: Float[Array, " steps"] | None = None


class _BarrierState(NamedTuple):
    shares: PerInterval
    barrier: Float[Array, ""]
    settled: Bool[Array, ""]
    steps: Int[Array, ""]


class _Bounds(NamedTuple):
    """The limits that the barrier keeps the shares inside, and which shares can move at all."""

    low: Float[Array, " creators"]
    high: Float[Array, " creators"]
    is_free: Bool[Array, " creators"]

    def distances(self, shares: PerInterval) -> tuple[PerInterval, PerInterval]:
        """The distances to the lower and the upper bound; 1 for a share that is not free."""
        below = jnp.where(self.is_free, shares - self.low, 1.0)
        above = jnp.where(self.is_free, self.high - shares, 1.0)
        return below, above


def train(
    model: MeshModel,
    nodes: Nodes,
    shares: PerInterval,
    first_barrier: Array,
    last_barrier: Array,
    settings: Settings,
    max_steps: Array,
) -> Trained:
    """Climb while the barrier parameter falls from the first value to the last.

    That parameter is, near enough, the fraction of the value that the barrier costs.
    """
    import optax  # Only tracing needs it, and a stored program is not traced.

    bounds = _bounds_of(model)
    line_search = optax.scale_by_backtracking_linesearch(
        BARRIER.backtracks, decrease_factor=BARRIER.backtrack_factor, rtol=_LOSS_ROUNDING
    )
    tilt = (1 + BARRIER.tilt * model.rank) / len(model.rank)
    emphasis = model.emphasis(nodes, settings.tolerance)

    def advance(state: _BarrierState) -> _BarrierState:
        shares, barrier = state.shares, state.barrier
        expansion = model.expand(nodes, shares)
        weights = barrier * (expansion.magnitudes / emphasis.barrier)[:, None] * tilt
        below, above = bounds.distances(shares)
        # This keeps the loss positive, so that the line search's relative tolerance forgives.
        offset = 2 * jnp.abs(expansion.value)

        def loss(trial: PerInterval) -> Array:
            trial = shares + _keep_inside(bounds, trial - shares, shares)
            trial_below, trial_above = bounds.distances(trial)
            barrier_gain = (weights * jnp.log(trial_below * trial_above / (below * above))).sum()
            return offset - model.rewards(nodes, trial).sum() - barrier_gain

        gradient = -expansion.gradient - weights * (1 / below - 1 / above)
        optimiser = optax.chain(
            optax.stateless(partial(_newton_direction, bounds, expansion, weights)),
            line_search,
            optax.stateless(partial(_keep_inside, bounds)),
        )
        step, _ = optimiser.update(
            gradient,
            optimiser.init(shares),
            shares,
            value=offset - expansion.value,
            grad=gradient,
            value_fn=loss,
        )

        gains = -(gradient * step).sum(1)
        emphasised_gain = gains.sum() + (emphasis.errors - 1) @ jnp.abs(gains)
        small_gain = (
            BARRIER.centred * barrier * (emphasis.errors / emphasis.barrier) @ expansion.magnitudes
        )
        # Written as a negation, so that NaN counts as centred and ends the loop.
        is_centred = ~(emphasised_gain > small_gain)
        lower_barrier = jnp.maximum(barrier * BARRIER.reduction, last_barrier)
        return _BarrierState(
            shares=optax.apply_updates(shares, step),
            barrier=jnp.where(is_centred, lower_barrier, barrier),
            settled=is_centred & (barrier <= last_barrier),
            steps=state.steps + 1,
        )

    def goes_on(state: _BarrierState) -> Array:
        return ~state.settled & (state.steps < jnp.minimum(max_steps, BARRIER.max_steps))

    start = _BarrierState(
        shares=shares, barrier=first_barrier, settled=jnp.array(False), steps=jnp.array(0)
    )
    end = jax.lax.while_loop(goes_on, advance, start)
    return Trained(shares=end.shares, settled=end.settled, steps=end.steps, loss=last_barrier)


def _bounds_of(model: MeshModel) -> _Bounds:
    """A model's limits. A cap that the others' floors enforce already is moved out of the way."""
    centre = model.even_split
    is_implied = model.cap >= 1 - model.floor.sum() + model.floor - _PINNED
    return _Bounds(
        low=model.floor,
        high=jnp.where(is_implied, _DISTANT_CAP, model.cap),
        is_free=jnp.minimum(centre - model.floor, model.cap - centre) > _PINNED,
    )


def _newton_direction(
    bounds: _Bounds, expansion: Expansion, weights: PerInterval, loss_gradient: Any, shares: Any
) -> PerInterval:
    """Turn the gradient of the loss into Newton's step along the simplex.

    Plain or Adam steps need thousands of rounds here and leave chatter on a balanced arc, where
    the curvature falls with the square of the frequency.
    """
    below, above = bounds.distances(shares)
    barrier_curvature = 1 / below**2 + 1 / above**2
    # A first guess at each interval's price tells which way each share is pushed. It is the mean
    # gradient, in which the shares furthest from their bounds count most.
    freedom = bounds.is_free / barrier_curvature
    price = (freedom * -loss_gradient).sum(1, keepdims=True) / (
        freedom.sum(1, keepdims=True) + TINY
    )
    excess = -loss_gradient - price
    distance_ahead = jnp.where(excess < 0, below, above)
    damping = BARRIER.bound_damping * jnp.abs(excess) / distance_ahead
    diagonal = weights * barrier_curvature + damping
    inverse_diagonal = jnp.where(bounds.is_free & (weights > 0), 1 / diagonal, 0.0)
    return jnp.nan_to_num(expansion.newton(excess, inverse_diagonal))


def _keep_inside(bounds: _Bounds, step: Any, shares: Any) -> PerInterval:
    """Stop each share short of its bounds, and trim the step until it sums to 0 again."""
    below, above = bounds.distances(shares)
    falls = jnp.clip(-step, 0, BARRIER.fraction_to_boundary * below)
    rises = jnp.clip(step, 0, BARRIER.fraction_to_boundary * above)
    given = falls.sum(1, keepdims=True) + TINY
    taken = rises.sum(1, keepdims=True) + TINY
    return rises * jnp.minimum(given / taken, 1) - falls * jnp.minimum(taken / given, 1)

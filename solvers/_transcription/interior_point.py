"""Train the shares on one mesh by a barrier method with a line search.

Nocedal and Wright, *Numerical Optimization* (2006), section 19.6.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxalloc._flow import PerInterval
from jaxalloc.solvers._transcription.model import Expansion, Model, Nodes
from jaxalloc.solvers._transcription.settings import Settings

_MAX_STEPS = 60
_REDUCTION = 0.3
_CENTRED = 0.03  # the barrier parameter falls once a step gains less than this much of its weight
_PINNED = 1e-11  # a share with less room than this is no variable


class Trained(NamedTuple):
    """Shares, whether they came to rest, the steps taken, and the fraction of value left unwon."""

    shares: PerInterval
    settled: Bool[Array, ""]
    steps: Int[Array, ""]
    loss: Float[Array, ""]


class Bounds(NamedTuple):
    """The limits that the barrier keeps the shares inside."""

    low: Float[Array, " creators"]
    high: Float[Array, " creators"]
    free: Bool[Array, " creators"]

    def room(self, shares: PerInterval) -> tuple[PerInterval, PerInterval]:
        """The distances to the lower and the upper bound."""
        below, above = shares - self.low, self.high - shares
        return jnp.where(self.free, below, 1.0), jnp.where(self.free, above, 1.0)


def bounds_of(model: Model) -> Bounds:
    """A model's limits. A cap that the others' floors enforce already is moved out of the way."""
    centre = model.even_split
    implied = model.cap >= 1 - model.floor.sum() + model.floor - _PINNED
    free = jnp.minimum(centre - model.floor, model.cap - centre) > _PINNED
    return Bounds(model.floor, jnp.where(implied, 4.0, model.cap), free)


def scale_by_curvature(bounds: Bounds, expansion: Expansion, weights: PerInterval) -> Any:
    """Turn the gradient of the loss into a Newton step along the simplex.

    Plain or Adam steps need thousands of rounds here and leave chatter on a balanced arc, where
    the curvature falls with the square of the frequency.
    """

    import optax

    def update(updates: Any, params: Any) -> PerInterval:
        below, above = bounds.room(params)
        weight = bounds.free / (1 / below**2 + 1 / above**2)
        price = (weight * -updates).sum(1, keepdims=True) / (weight.sum(1, keepdims=True) + 1e-300)
        residual = -updates - price
        # The second term slows a share as it nears the bound that it is pushed to.
        diagonal = weights * (1 / below**2 + 1 / above**2)
        diagonal = diagonal + 0.5 * jnp.abs(residual) / jnp.where(residual < 0, below, above)
        inverse_diagonal = jnp.where(bounds.free & (weights > 0), 1 / diagonal, 0.0)
        return jnp.nan_to_num(expansion.newton(residual, inverse_diagonal))

    return optax.stateless(update)


def keep_inside(bounds: Bounds, step: Any, shares: Any) -> PerInterval:
    """Stop each share short of its bounds, and trim the step until it sums to 0 again."""
    below, above = bounds.room(shares)
    down, up = jnp.clip(-step, 0, 0.99 * below), jnp.clip(step, 0, 0.99 * above)
    given, taken = (part.sum(1, keepdims=True) + 1e-300 for part in (down, up))
    return up * jnp.minimum(given / taken, 1) - down * jnp.minimum(taken / given, 1)


def train(
    model: Model,
    nodes: Nodes,
    shares: PerInterval,
    first: Array,
    last: Array,
    settings: Settings,
    budget: Array,
) -> Trained:
    """Climb while a logarithmic barrier's parameter falls from `first` to `last`.

    That parameter is, near enough, the fraction of the value that it costs.
    """
    import optax  # Only tracing needs it, and a stored program is not traced.

    bounds = bounds_of(model)
    line_search = optax.scale_by_backtracking_linesearch(8, decrease_factor=0.4, rtol=1e-14)
    # Without the tilt, twins would stay on the saddle where they share evenly.
    tilt = (1 + 0.1 * model.rank) / len(model.rank)
    emphasis, weakening = model.emphasis(nodes, settings.tolerance)

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        shares, barrier, _, steps = state
        expansion = model.expand(nodes, shares)
        weights = barrier * (expansion.magnitudes / weakening)[:, None] * tilt
        below, above = bounds.room(shares)

        # The offset keeps the loss positive, so that the line search forgives rounding.
        def loss(trial: PerInterval) -> Array:
            trial = shares + keep_inside(bounds, trial - shares, shares)
            low, high = bounds.room(trial)
            inside = (weights * jnp.log(low * high / (below * above))).sum()
            return 2 * jnp.abs(expansion.value) - model.rewards(nodes, trial).sum() - inside

        gradient = -expansion.gradient - weights * (1 / below - 1 / above)
        optimiser = optax.chain(
            scale_by_curvature(bounds, expansion, weights),
            line_search,
            optax.stateless(partial(keep_inside, bounds)),
        )
        here = 2 * jnp.abs(expansion.value) - expansion.value
        step, _ = optimiser.update(
            gradient, optimiser.init(shares), shares, value=here, grad=gradient, value_fn=loss
        )
        gains = -(gradient * step).sum(1)
        gain = gains.sum() + (emphasis - 1) @ jnp.abs(gains)
        is_centred = ~(gain > _CENTRED * barrier * (emphasis / weakening) @ expansion.magnitudes)
        lower = jnp.where(is_centred, jnp.maximum(barrier * _REDUCTION, last), barrier)
        settled = is_centred & (barrier <= last)
        return optax.apply_updates(shares, step), lower, settled, steps + 1

    start = (shares, first, jnp.array(False), jnp.array(0))
    shares, _, settled, steps = jax.lax.while_loop(
        lambda state: ~state[2] & (state[3] < jnp.minimum(budget, _MAX_STEPS)), advance, start
    )
    return Trained(shares, settled, steps, last)

"""Train the shares on one mesh."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxalloc._flow import PerInterval
from jaxalloc.solvers._transcription.model import Expansion, Model, Nodes

_MAX_STEPS = 60
_COOLING = 0.3
_CALM = 0.03  # the barrier cools once a step gains less than this much of its weight
_PINNED = 1e-11  # a share with less room than this is no variable


class Trained(NamedTuple):
    """Shares, whether they came to rest at the last barrier, and the steps that it took."""

    shares: PerInterval
    settled: Bool[Array, ""]
    steps: Int[Array, ""]


class Walls(NamedTuple):
    """The limits that the barrier keeps the shares inside."""

    low: Float[Array, " creators"]
    high: Float[Array, " creators"]
    free: Bool[Array, " creators"]

    def room(self, shares: PerInterval) -> tuple[PerInterval, PerInterval]:
        """The distances to the lower and the upper wall."""
        below, above = shares - self.low, self.high - shares
        return jnp.where(self.free, below, 1.0), jnp.where(self.free, above, 1.0)


def walls_of(model: Model) -> Walls:
    """A model's limits. A cap that the others' floors enforce already is moved out of the way."""
    centre = model.even_split
    implied = model.cap >= 1 - model.floor.sum() + model.floor - _PINNED
    free = jnp.minimum(centre - model.floor, model.cap - centre) > _PINNED
    return Walls(model.floor, jnp.where(implied, 4.0, model.cap), free)


def scale_by_curvature(
    walls: Walls, expansion: Expansion, barrier: PerInterval
) -> optax.GradientTransformation:
    """Turn the gradient of the loss into a Newton step along the simplex.

    Plain or Adam steps need thousands of rounds here and leave chatter on a balanced arc, where
    the curvature falls with the square of the frequency.
    """

    def update(updates: Any, params: Any) -> PerInterval:
        below, above = walls.room(params)
        ease = walls.free / (1 / below**2 + 1 / above**2)
        price = (ease * -updates).sum(1, keepdims=True) / (ease.sum(1, keepdims=True) + 1e-300)
        force = -updates - price
        # The second term slows a share as it nears the wall that it is pushed to.
        drag = barrier * (1 / below**2 + 1 / above**2)
        drag = drag + 0.5 * jnp.abs(force) / jnp.where(force < 0, below, above)
        mobility = jnp.where(walls.free & (barrier > 0), 1 / drag, 0.0)
        return jnp.nan_to_num(expansion.newton(force, mobility))

    return optax.stateless(update)


def keep_inside(walls: Walls, step: Any, shares: Any) -> PerInterval:
    """Stop each share short of its walls, and trim the step until it sums to 0 again."""
    below, above = walls.room(shares)
    down, up = jnp.clip(-step, 0, 0.99 * below), jnp.clip(step, 0, 0.99 * above)
    given, taken = (part.sum(1, keepdims=True) + 1e-300 for part in (down, up))
    return up * jnp.minimum(given / taken, 1) - down * jnp.minimum(taken / given, 1)


def train(
    model: Model, nodes: Nodes, shares: PerInterval, first: Array, last: Array, tolerance: ArrayLike
) -> Trained:
    """Climb while a logarithmic barrier cools from `first` to `last`.

    The barrier's weight is, near enough, the fraction of the value that it costs.
    """
    walls = walls_of(model)
    line_search = optax.scale_by_backtracking_linesearch(8, decrease_factor=0.4, rtol=1e-14)
    # Without the tilt, twins would stay on the saddle where they share evenly.
    tilt = (1 + 0.1 * model.rank) / len(model.rank)
    emphasis, weakening = model.emphasis(nodes, tolerance)

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        shares, heat, _, steps = state
        expansion = model.expand(nodes, shares)
        barrier = heat * (expansion.stakes / weakening)[:, None] * tilt
        below, above = walls.room(shares)

        # The offset keeps the loss positive, so that the line search forgives rounding.
        def loss(trial: PerInterval) -> Array:
            trial = shares + keep_inside(walls, trial - shares, shares)
            low, high = walls.room(trial)
            eased = (barrier * jnp.log(low * high / (below * above))).sum()
            return 2 * jnp.abs(expansion.value) - model.rewards(nodes, trial).sum() - eased

        gradient = -expansion.gradient - barrier * (1 / below - 1 / above)
        optimiser = optax.chain(
            scale_by_curvature(walls, expansion, barrier),
            line_search,
            optax.stateless(partial(keep_inside, walls)),
        )
        here = 2 * jnp.abs(expansion.value) - expansion.value
        step, _ = optimiser.update(
            gradient, optimiser.init(shares), shares, value=here, grad=gradient, value_fn=loss
        )
        gains = -(gradient * step).sum(1)
        gain = gains.sum() + (emphasis - 1) @ jnp.abs(gains)
        calm = ~(gain > _CALM * heat * (emphasis / weakening) @ expansion.stakes)
        cooler = jnp.where(calm, jnp.maximum(heat * _COOLING, last), heat)
        settled = calm & (heat <= last)
        return optax.apply_updates(shares, step), cooler, settled, steps + 1

    start = (shares, first, jnp.array(False), jnp.array(0))
    shares, _, settled, steps = jax.lax.while_loop(
        lambda state: ~state[2] & (state[3] < _MAX_STEPS), advance, start
    )
    return Trained(shares, settled, steps)

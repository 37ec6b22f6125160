"""Train the shares on one mesh with the user's optax optimiser.

The optimiser sees free logits. Each share is its floor plus a sigmoid's part of its range, and one
shift an interval makes them sum to 1. It stops on the Frank–Wolfe gap: Jaggi, "Revisiting
Frank–Wolfe", ICML (2013), section 2.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxalloc._derivatives import implicit_root
from jaxalloc._flow import PerInterval
from jaxalloc._numerics import bisect
from jaxalloc.solvers._transcription.interior_point import Trained
from jaxalloc.solvers._transcription.model import Model, Nodes
from jaxalloc.solvers._transcription.settings import Settings

_MAX_STEPS = 400  # before the mesh moves, and the optimiser starts afresh
_SATURATED = 12.0  # a logit further out would take too long to come back


def train_with_optax(
    model: Model, nodes: Nodes, shares: PerInterval, settings: Settings, budget: Array
) -> Trained:
    """Take up to `budget` steps, and keep the best shares seen."""
    import optax

    optimiser, width = optax.with_extra_args_support(settings.optimiser), model.cap - model.floor
    first = model.expand(nodes, shares)
    scale = model.scale(first.value, first.magnitudes)

    def as_shares(logits: PerInterval) -> PerInterval:
        def shifted(shift: Array) -> PerInterval:
            return model.floor + width * jax.nn.sigmoid(logits - shift[:, None])

        low, high = logits.min(1) - 40, logits.max(1) + 40
        above, _ = bisect(lambda up: shifted(low + up).sum(1) > 1, jnp.zeros(()), high - low)
        return shifted(implicit_root(lambda shift: shifted(shift).sum(1) - 1, low + above))

    # A line search differentiates the loss itself, so it is given the model's own gradient.
    @jax.custom_jvp
    def value(shares: PerInterval) -> Array:
        return model.rewards(nodes, shares).sum()

    @value.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        expansion = model.expand(nodes, *primals)
        return expansion.value, jnp.vdot(expansion.gradient, *tangents)

    def loss(logits: PerInterval) -> Array:
        return (first.value - value(as_shares(logits))) / scale

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        logits, state, best, steps = carry
        shares, pull_back = jax.vjp(as_shares, logits)
        expansion = model.expand(nodes, shares)
        here, (gradient,) = (
            (first.value - expansion.value) / scale,
            pull_back(-expansion.gradient / scale),
        )
        gap = model.first_order_gain(expansion.gradient, shares)[1].sum() / scale
        best = optax.tree.where(here < best[0], (here, gap, shares), best)
        step, state = optimiser.update(
            gradient, state, logits, value=here, grad=gradient, value_fn=loss
        )
        return optax.apply_updates(logits, step), state, best, steps + 1

    def goes_on(carry: tuple[Any, ...]) -> Array:
        return (carry[2][1] > settings.tolerance / 4) & (carry[3] < jnp.minimum(budget, _MAX_STEPS))

    part = jnp.clip((shares - model.floor) / (width + 1e-300), 0, 1)
    logits = jnp.clip(jax.scipy.special.logit(part), -_SATURATED, _SATURATED)
    start = (logits, optimiser.init(logits), (jnp.inf, jnp.inf, shares), jnp.array(0))
    best, steps = jax.lax.while_loop(goes_on, advance, start)[2:]
    return Trained(best[2], jnp.array(True), steps, jnp.asarray(best[1]))

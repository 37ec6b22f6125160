"""Train the shares on one mesh with the user's optax optimiser.

The optimiser sees free logits. Each share is its floor plus a sigmoid's part of its range, and one
shift an interval makes them sum to 1. It stops on the Frank–Wolfe gap: see Jaggi, "Revisiting
Frank-Wolfe: Projection-Free Sparse Convex Optimization", ICML (2013).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int

from jaxalloc._derivatives import implicit_root
from jaxalloc._flow import PerInterval
from jaxalloc._numerics import TINY, bisect, tree_where
from jaxalloc._time_grid import Nodes
from jaxalloc.solvers._transcription.creators.few.interior_point import Trained
from jaxalloc.solvers._transcription.model import MeshModel
from jaxalloc.solvers._transcription.settings import Settings

# After so many steps the mesh moves, and the optimiser starts afresh.
_MAX_STEPS = 400
# A first logit further out than this would take too long to come back.
_LARGEST_LOGIT = 12.0
# Beyond this the sigmoid is 0 or 1 to rounding, which brackets the shift.
_SATURATED_LOGIT = 40
# The part of the tolerance that training may use. The mesh needs the rest.
_PART_OF_TOLERANCE = 1 / 4


class _Best(NamedTuple):
    """The shares with the least loss so far, and their gap as a fraction of the scale."""

    loss: ArrayLike
    gap: ArrayLike
    shares: PerInterval


class _Training(NamedTuple):
    logits: PerInterval
    optimiser_state: Any
    best: _Best
    steps: Int[Array, ""]


def train_with_optax(
    model: MeshModel, nodes: Nodes, shares: PerInterval, settings: Settings, max_steps: Array
) -> Trained:
    """Take up to `max_steps` steps, and keep the best shares seen."""
    import optax

    optimiser = optax.with_extra_args_support(settings.optimiser)
    ranges = model.cap - model.floor
    first = model.expand(nodes, shares)
    scale = model.scale(first.value, first.magnitudes)

    def as_shares(logits: PerInterval) -> PerInterval:
        def shifted(shift: Array) -> PerInterval:
            return model.floor + ranges * jax.nn.sigmoid(logits - shift[:, None])

        low = logits.min(1) - _SATURATED_LOGIT
        high = logits.max(1) + _SATURATED_LOGIT
        rise, _ = bisect(lambda rise: shifted(low + rise).sum(1) > 1, jnp.zeros(()), high - low)
        return shifted(implicit_root(lambda shift: shifted(shift).sum(1) - 1, low + rise))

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

    def advance(now: _Training) -> _Training:
        shares, pull_back = jax.vjp(as_shares, now.logits)
        expansion = model.expand(nodes, shares)
        (gradient,) = pull_back(-expansion.gradient / scale)
        _, gains = model.first_order_gain(expansion.gradient, shares)
        here = _Best(
            loss=(first.value - expansion.value) / scale, gap=gains.sum() / scale, shares=shares
        )
        step, optimiser_state = optimiser.update(
            gradient, now.optimiser_state, now.logits, value=here.loss, grad=gradient, value_fn=loss
        )
        return _Training(
            logits=optax.apply_updates(now.logits, step),
            optimiser_state=optimiser_state,
            best=tree_where(jnp.less(here.loss, now.best.loss), here, now.best),
            steps=now.steps + 1,
        )

    def goes_on(now: _Training) -> Array:
        is_short = now.best.gap > settings.tolerance * _PART_OF_TOLERANCE
        return is_short & (now.steps < jnp.minimum(max_steps, _MAX_STEPS))

    part_of_range = jnp.clip((shares - model.floor) / (ranges + TINY), 0, 1)
    logits = jnp.clip(jax.scipy.special.logit(part_of_range), -_LARGEST_LOGIT, _LARGEST_LOGIT)
    start = _Training(
        logits=logits,
        optimiser_state=optimiser.init(logits),
        best=_Best(loss=jnp.inf, gap=jnp.inf, shares=shares),
        steps=jnp.array(0),
    )
    end = jax.lax.while_loop(goes_on, advance, start)
    return Trained(
        shares=end.best.shares,
        settled=jnp.array(True),
        steps=end.steps,
        loss=jnp.asarray(end.best.gap),
    )

"""Train the shares on one mesh with an optax optimiser, through diffrax.

The optimiser moves `logits`, so floors, caps and the sum of 1 hold at every step. The joint limits
go into an augmented Lagrangian. A budget of moved traffic has a kink at the usual share, so each
share is then trained as two parts: what it keeps of the usual one, and what it gets beyond that.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxalloc._control.violations import ConstraintValues
from jaxalloc._core.numerics import TINY, positive_or_one
from jaxalloc._core.time_grid import Nodes
from jaxalloc._creators.flow import PerInterval
from jaxalloc._limits.limits import Limits
from jaxalloc._limits.pricing import Prices, best_shares, clear_linear_demand
from jaxalloc.solvers._transcription.creators.few.interior_point import Trained
from jaxalloc.solvers._transcription.creators.few.tuning import FIRST_ORDER
from jaxalloc.solvers._transcription.creators.integration import integrated_npv
from jaxalloc.solvers._transcription.creators.model import CreatorModel
from jaxalloc.solvers._transcription.logits import logits_of, shares_of
from jaxalloc.solvers._transcription.settings import Settings


class _Parts(NamedTuple):
    """The range of each trained part: one a creator, or under a budget two."""

    floor: Float[Array, " parts"]
    cap: Float[Array, " parts"]

    @staticmethod
    def of(limits: Limits) -> "_Parts":
        if limits.max_moved is None:
            return _Parts(limits.floor, limits.cap)
        usual = jnp.clip(limits.usual, limits.floor, limits.cap)
        return _Parts(jnp.append(limits.floor, 0 * usual), jnp.append(usual, limits.cap - usual))

    def split(self, shares: PerInterval) -> Float[Array, "intervals parts"]:
        creators = shares.shape[1]
        if creators == len(self.cap):
            return shares
        kept = jnp.minimum(shares, self.cap[:creators])
        return jnp.concatenate([kept, shares - kept], axis=1)


def train_with_optax(
    model: CreatorModel,
    nodes: Nodes,
    shares: PerInterval,
    settings: Settings,
    max_steps: Array,
    pace: ArrayLike,
) -> Trained:
    """One round of steps. Its shares are kept if they are better than those given."""
    from jaxalloc.solvers._transcription.descent import Objective, descend  # Loads optax.

    limits, ranges = model.limits, _Parts.of(model.limits)
    first = model.expand(nodes, shares)
    scale = model.scale(first.value)
    if limits.is_joint or model.problem.usual_traffic is not None:
        # Near usual traffic nothing is gained yet, but the slopes show what there is to gain.
        scale += model.first_order_gain(first.gradient, shares)[1].sum()
    sizes = _joint_sizes(limits)
    volumes = model.volumes(nodes)
    weights = volumes[:, None] / volumes.sum() * sizes / (limits.cap - limits.floor).sum()

    def as_shares(parts: Array) -> PerInterval:
        return parts.reshape(len(shares), -1, shares.shape[1]).sum(1)

    def outcome(logits: Array) -> tuple[Array, ConstraintValues]:
        parts = shares_of(logits, *ranges)
        tolerance = FIRST_ORDER.integration_part * settings.tolerance
        npv = integrated_npv(model, nodes, as_shares(parts), tolerance, settings.integrator)
        excess = jax.vmap(_joint_excess, (None, 0, 0))(limits, as_shares(parts), parts)
        return (npv - first.value) / scale, ConstraintValues.on_the_way(excess / sizes)

    multipliers = _joint_prices(limits, first.gradient) * sizes / scale / positive_or_one(weights)
    largest = FIRST_ORDER.largest_first_logit + jnp.log(model.cap.sum())
    reached = descend(
        Objective(outcome, weights, FIRST_ORDER.penalty),
        logits_of(ranges.split(shares), *ranges, largest),
        ConstraintValues.on_the_way(multipliers),
        settings.optimiser,
        length=FIRST_ORDER.round_steps,
        max_steps=max_steps,
        pace=pace,
    )
    trained = model.feasible(as_shares(shares_of(reached.weights, *ranges)))
    trained = jnp.where(model.rewards(nodes, trained).sum() > first.value, trained, shares)
    return Trained(
        shares=trained,
        settled=jnp.array(True),
        steps=reached.steps,
        loss=_gain_left(model, nodes, trained),
        losses=scale * reached.losses - first.value,
    )


def _gain_left(model: CreatorModel, nodes: Nodes, shares: PerInterval) -> Float[Array, ""]:
    """The test of optimality: the most that any feasible change gains, as a part of the scale.

    That is  max g·Δ − ½ Σ κ Δ²,  with g the gradient and κ a lower bound on the curvature. Where κ
    is 0 it is the gap of Jaggi, "Revisiting Frank-Wolfe", ICML (2013).
    """
    expansion = model.expand(nodes, shares)
    ranges = positive_or_one(model.cap - model.floor)

    def gain(row: tuple[Array, ...]) -> Array:
        values, curvature, now = row
        curvature = jnp.maximum(
            curvature, FIRST_ORDER.least_curvature * jnp.ptp(values) / ranges + TINY
        )
        guess = Prices.single(values @ now, model.limits)
        prices, best = clear_linear_demand(values, 1 / curvature, now, model.limits, guess=guess)
        return (values - prices.common - curvature * (best - now) / 2) @ (best - now)

    gains = jax.lax.map(gain, (expansion.gradient, expansion.least_curvature, shares))
    return gains.sum() / model.scale(expansion.value)


def _joint_excess(limits: Limits, shares: Array, parts: Array) -> Float[Array, " limits"]:
    """By how much one interval passes the budget, each category's cap, and each one's floor."""
    excess = [jnp.zeros(0)]
    if limits.max_moved is not None:
        forced = limits.moved(jnp.clip(limits.usual, limits.floor, limits.cap))
        excess += [(forced + parts[len(shares) :].sum() - limits.max_moved)[None]]
    if limits.category is not None:
        totals = limits.totals(shares)
        excess += [totals - limits.category_cap, limits.category_floor - totals]
    return jnp.concatenate(excess)


def _joint_sizes(limits: Limits) -> Float[Array, " limits"]:
    """The range of what each joint limit holds, in the order of `_joint_excess`."""
    ranges = limits.cap - limits.floor
    sizes = [jnp.zeros(0)]
    if limits.max_moved is not None:
        sizes += [ranges.sum()[None]]
    if limits.category is not None:
        sizes += [limits.totals(ranges)] * 2
    return positive_or_one(jnp.concatenate(sizes))


def _joint_prices(limits: Limits, gradient: PerInterval) -> Float[Array, "intervals limits"]:
    """What easing each joint limit would gain at this gradient, as the first multipliers."""

    def of_interval(values: Array) -> Array:
        prices, _ = best_shares(values, limits)
        found = [] if limits.max_moved is None else [prices.surcharge[None]]
        if limits.category is not None:
            premium = prices.of_category - prices.common
            found += [premium.clip(0), (-premium).clip(0)]
        return jnp.concatenate(found)

    return jax.lax.map(of_interval, gradient) if limits.is_joint else gradient[:, :0]

"""Each creator's best schedule on a mesh, if it could buy traffic at a solution's prices.

Small steps cannot leave a local optimum, in which a creator that is kept small would repay a long
launch, or the reverse. Dynamic programming can, since at fixed prices the creators do not meet.
With V a creator's best profit from a node on, and p the price of its traffic,

    V(S) = max over its share u of  revenue(S, u) − p·u + V_next(S after the interval).

What that earns above the creator's own schedule is its *regret*. By Lagrangian duality, no schedule
on the mesh beats the solution by more than all regrets together, plus the price of unused limits.

The grid of S runs, at each node, from what the floor would have brought to what the cap would. So
it is fine where limits are narrow, and the method is meant for those. It needs Bass's law.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxalloc._core.numerics import TINY, positive_or_one
from jaxalloc._core.time_grid import Nodes
from jaxalloc._creators.flow import Interval, PerInterval, interval_flow, revenue
from jaxalloc._creators.problem import effective_traffic, select
from jaxalloc._limits.pricing import Prices, unused_worth
from jaxalloc.solvers._runtime.compiling import compiled
from jaxalloc.solvers._transcription.creators.many.tuning import RESTARTS
from jaxalloc.solvers._transcription.creators.model import CreatorModel
from jaxalloc.solvers._transcription.creators.window_maximum import interpolate_from_above

# The grid is even in log(S + offset). This part of capacity is the least offset.
_LEAST_OFFSET = 1e-9


class BestResponses(NamedTuple):
    """What some creators would do alone.

    Attributes:
        shares: a schedule near the best of each.
        regrets: what the best earns above the solution's, at its prices.
    """

    shares: PerInterval
    regrets: Float[Array, " creators"]


def unused_limits(model: CreatorModel, nodes: Nodes, shares: PerInterval, prices: Prices) -> Array:
    """What the room that a schedule leaves in the joint limits is worth at some prices."""
    per_view = jax.lax.map(lambda row: unused_worth(model.limits, *row), (prices, shares))
    return model.volumes(nodes) @ per_view


@compiled
def best_responses(
    model: CreatorModel,
    nodes: Nodes,
    shares: PerInterval,
    prices: Prices,
    entries: Int[Array, " chosen"],
) -> BestResponses:
    """The responses of some entries to the prices of a schedule, which have a row an interval."""
    problem = select(model.problem, entries)
    limits = model.limits
    choices = _choices(model)
    growth_shares = effective_traffic(model.problem, 1.0, choices)[:, entries]
    choices = choices[:, entries]
    usual = 0.0 if limits.max_moved is None else limits.usual[entries]
    final_costate = model.final_costate[entries]
    intervals = model.intervals(nodes)

    # Below this many followers, direct appeal outweighs word of mouth, and V is nearly linear.
    direct = problem.conversion * problem.capability
    offset = jnp.maximum(direct / positive_or_one(direct + problem.word_of_mouth), _LEAST_OFFSET)
    offset = offset * problem.capacity

    def run(
        interval: Interval, price: Prices, followers: Array, share: Array, growth_share: Array
    ) -> tuple[Array, Array]:
        """The profit of an interval, and the followers at its end."""
        points = interval_flow(problem, followers, interval.length, interval.traffic * growth_share)
        per_view = price.common
        if limits.category is not None:
            per_view = price.of_category[limits.category[entries]]
        cost = per_view * share + price.surcharge * jnp.maximum(share - usual, 0.0)
        earned = revenue(problem, interval.weights, interval.traffic * share, points)
        return earned - interval.traffic * interval.weights.sum() * cost, points[-1]

    def spread(ends: Array, interval: Interval) -> tuple[Array, Array]:
        rates = interval.traffic * growth_shares[jnp.array([0, -1])]
        return interval_flow(problem, ends, interval.length, rates)[-1], ends

    def grid(ends: Array) -> Float[Array, "points chosen"]:
        low, high = jnp.log(ends + offset)
        steps = jnp.linspace(0, 1, RESTARTS.grid_points)[:, None]
        return jnp.clip(jnp.exp(low + steps * (high - low)) - offset, *ends)

    def on_grid(followers: Array, ends: Array) -> Array:
        low, high = jnp.log(ends + offset)
        part = (jnp.log(followers + offset) - low) / jnp.maximum(high - low, TINY)
        return jnp.clip(part, 0, 1) * (RESTARTS.grid_points - 1)

    def step_back(later: tuple[Array, Array], row: tuple) -> tuple[tuple, Array]:
        later_values, later_ends = later
        interval, price, ends = row
        profits, after = run(interval, price, grid(ends), choices[:, None], growth_shares[:, None])
        totals = profits + interpolate_from_above(later_values, on_grid(after, later_ends))
        values = jnp.maximum(_crest(*totals[:3]), _crest(*totals[2:]))
        return (values, ends), totals.argmax(0).astype(jnp.int8)

    today = jnp.stack([problem.followers] * 2)
    last_ends, ends = jax.lax.scan(spread, today, intervals)
    at_last_node = (final_costate * grid(last_ends), last_ends)
    rows = (intervals, prices, ends)
    (values, _), policy = jax.lax.scan(step_back, at_last_node, rows, reverse=True)

    def follow(followers: Array, row: tuple) -> tuple[Array, Array]:
        interval, price, ends, best_choices = row
        nearest = jnp.round(on_grid(followers, ends)).astype(int)
        choice = jnp.take_along_axis(best_choices, nearest[None], axis=0).astype(int)
        share = jnp.take_along_axis(choices, choice, axis=0)[0]
        growth_share = jnp.take_along_axis(growth_shares, choice, axis=0)[0]
        return run(interval, price, followers, share, growth_share)[1], share

    def follow_own(so_far: tuple[Array, Array], row: tuple) -> tuple[tuple, None]:
        total, followers = so_far
        interval, price, all_shares = row
        growth_share = effective_traffic(model.problem, 1.0, all_shares)[entries]
        profit, after = run(interval, price, followers, all_shares[entries], growth_share)
        return (total + profit, after), None

    _, responses = jax.lax.scan(follow, problem.followers, (*rows, policy))
    at_first_node = (jnp.zeros_like(offset), problem.followers)
    (own, last), _ = jax.lax.scan(follow_own, at_first_node, (intervals, prices, shares))
    regrets = values[0] - own - final_costate * last
    return BestResponses(shares=responses, regrets=jnp.maximum(regrets, 0.0))


def _choices(model: CreatorModel) -> Float[Array, "5 creators"]:
    """The shares tried: two ranges, each with its middle. They meet where a surcharge begins."""
    floor, cap = model.floor, model.cap
    joint = (floor + cap) / 2
    if model.limits.max_moved is not None:
        joint = jnp.clip(model.limits.usual, floor, cap)
    return jnp.stack([floor, (floor + joint) / 2, joint, (joint + cap) / 2, cap])


def _crest(left: Array, middle: Array, right: Array) -> Array:
    """The highest point, between the outer two, of the parabola through three even points."""
    slope = (right - left) / 2
    bend = 2 * middle - left - right
    inside = middle + slope**2 / (2 * positive_or_one(bend))
    return jnp.where(jnp.abs(slope) < bend, inside, jnp.maximum(left, right))

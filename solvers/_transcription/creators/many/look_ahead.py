"""A first schedule for many creators, in which nobody is stuck short of a launch.

Where growth accelerates, a little traffic loses and a lot gains, so no small step starts a launch.
This greedy rule therefore values each creator by the best whole run of traffic that lies ahead.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxalloc._core.numerics import NEGLIGIBLE, TINY
from jaxalloc._core.time_grid import Nodes
from jaxalloc._creators.flow import Interval, growth_terms
from jaxalloc._creators.problem import each, effective_traffic, growth_rate, marginal_traffic
from jaxalloc._limits.pricing import Prices, clear
from jaxalloc.solvers._transcription.creators.many.ddp import Rollout, roll_out
from jaxalloc.solvers._transcription.creators.many.tuning import MANY
from jaxalloc.solvers._transcription.creators.model import CreatorModel

# Keeps a follower's worth above zero at the last node, where it is divided by.
_LEAST_LIFETIME = 1e-12
# At this multiple of the highest value, nobody wants any traffic.
_JUST_ABOVE = 1 + 1e-9


class _Run(NamedTuple):
    """A run of traffic from now: its mean followers per view, its exposure, and S at its end."""

    mean_rate: Float[Array, " creators"]
    exposure: Float[Array, " creators"]
    followers: Float[Array, " creators"]


class _Totals(NamedTuple):
    """The followers won and the exposure over a run, both discounted, and its plain exposure."""

    discounted_gain: Float[Array, " creators"]
    discounted_exposure: Float[Array, " creators"]
    exposure: Float[Array, " creators"]


def look_ahead(model: CreatorModel, nodes: Nodes) -> Rollout:
    """In each interval, serve those whose best run of traffic earns the most per view."""
    problem = model.problem
    views_per_exposure = 1 / marginal_traffic(problem, model.cap)
    decay = model.discount_rate + each(problem, "churn")

    def decide(followers: Array, interval: Interval, row: None) -> Array:
        budget = jnp.maximum(interval.traffic * interval.length, TINY)
        lifetime = (1 + _LEAST_LIFETIME - jnp.exp(-decay * (model.end - interval.start))) / decay
        top_speed = effective_traffic(problem, interval.traffic, model.cap)
        run = _best_run(model, followers, model.discount_rate / (top_speed + NEGLIGIBLE))
        worth = problem.fee * problem.capability * lifetime * run.mean_rate * each(problem, "lift")

        # Below its value, a creator wants the whole run, and more as the price falls further.
        share_for_run = views_per_exposure * run.exposure / budget
        rate, slope, bend = growth_terms(problem, run.followers)
        exposure_to_fade = 1 / (jnp.abs(slope) + jnp.sqrt(jnp.abs(rate * bend)) + NEGLIGIBLE)
        share_per_price = views_per_exposure * exposure_to_fade / (budget * worth + NEGLIGIBLE)

        def demand(price: Array) -> Array:
            excess = problem.capability + worth - price
            # The price meets the mean worth of the further views, which falls half as fast.
            wanted = jnp.where(excess > 0, share_for_run + 2 * share_per_price * excess, 0.0)
            wanted = jnp.where(price > problem.capability, wanted, model.cap)
            return jnp.clip(wanted, model.floor, model.cap)

        low = problem.capability.min()
        high = (problem.capability + worth).max() * _JUST_ABOVE
        accuracy = {} if model.limits.is_joint else {"tolerance": MANY.guess_tolerance}
        guess = Prices.single((low + high) / 2, model.limits)
        _, shares = clear(demand, model.limits, low, high, guess=guess, **accuracy)
        return shares

    return roll_out(model, nodes, decide, None)


def _best_run(model: CreatorModel, followers: Array, discount: Array) -> _Run:
    """The run with the highest discounted mean growth; `discount` is per unit of exposure."""
    problem = model.problem
    step = MANY.longest_run * (problem.capacity - followers) / MANY.runs

    def extend(steps_done: Array, state: tuple[_Totals, _Run]) -> tuple[_Totals, _Run]:
        so_far, best = state
        rate = growth_rate(problem, followers + (steps_done + 0.5) * step)
        needed = step / jnp.maximum(rate, NEGLIGIBLE)
        # A hyperbola is a cheap stand-in for the exponential discount.
        weight = 1 / (1 + discount * (so_far.exposure + needed / 2))
        totals = _Totals(
            discounted_gain=so_far.discounted_gain + weight * step,
            discounted_exposure=so_far.discounted_exposure + weight * needed,
            exposure=so_far.exposure + needed,
        )
        mean_rate = totals.discounted_gain / (totals.discounted_exposure + TINY)
        is_better = mean_rate > best.mean_rate
        return totals, _Run(
            mean_rate=jnp.maximum(mean_rate, best.mean_rate),
            exposure=jnp.where(is_better, totals.exposure, best.exposure),
            followers=jnp.where(is_better, followers + (steps_done + 1) * step, best.followers),
        )

    zero = jnp.zeros_like(followers)
    nothing = _Totals(discounted_gain=zero, discounted_exposure=zero, exposure=zero)
    no_run = _Run(mean_rate=growth_rate(problem, followers), exposure=zero, followers=followers)
    _, best = jax.lax.fori_loop(0, MANY.runs, extend, (nothing, no_run))
    return best

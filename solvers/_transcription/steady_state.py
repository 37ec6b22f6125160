"""The steady state that a schedule with churn is heading for.

A schedule's last intervals are long and worth almost nothing, so their shares are a few per cent
off. Newton's method takes them to the maximum principle's point of rest, where every creator
between its limits has the same switching value σ = ρ + F·rρ/(δ + churn − A_i F').
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxalloc._flow import PerInterval, growth_terms, interval_flow
from jaxalloc._numerics import bisect
from jaxalloc._policies.schedule import Schedule
from jaxalloc._problem import Problem, each, effective_traffic, marginal_traffic, share_limits

_STEPS = 50
_NEAR = 0.1  # of capacity: a point of rest further off is not the one that the schedule means


class SteadyState(NamedTuple):
    """Shares, the followers that they sustain, and whether those are an optimal point of rest."""

    shares: Float[Array, " creators"]
    followers: Float[Array, " creators"]
    found: Bool[Array, ""]


@jax.jit
def steady_state(problem: Problem, schedule: Schedule, path: PerInterval) -> SteadyState:
    """The point of rest near a schedule's late shares; failing that, where those shares lead.

    `path` holds the followers at the schedule's times.
    """
    late = (schedule.times <= 0.75 * schedule.times[-1]).sum() - 1
    churn, (floor, cap) = each(problem, "churn"), share_limits(problem)
    traffic = problem.traffic_at(jnp.inf)
    ages = 100 / jnp.where(churn > 0, churn, churn.max() + 1e-100).min()

    def improve(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple]:
        shares, followers = state
        rates = effective_traffic(problem, traffic, shares)
        moved = interval_flow(problem, followers, ages, rates)
        followers = jnp.where(churn > 0, moved[-1], followers)
        rate, slope, bend = growth_terms(problem, followers)
        pull = jnp.maximum(churn - rates * slope, 1e-9 / ages)
        decay, response = problem.discount_rate + pull, rate / pull
        worth = problem.fee * problem.capability * each(problem, "lift") / decay
        value = problem.capability + worth * rate
        change = worth * (slope * response + rate * (slope + rates * bend * response) / decay)
        inverse_diagonal = 1 / jnp.maximum(
            jnp.abs(traffic * marginal_traffic(problem) * change), 1e-3 * value
        )

        def at(price: Array) -> Array:
            # A share at most halves, lest its creator fall to a lower point of rest.
            return jnp.clip(shares + (value - price) * inverse_diagonal, (shares + floor) / 2, cap)

        price = bisect(lambda price: at(price).sum() >= 1, jnp.zeros(()), value.max())[0]
        return (at(price), followers), (shares, followers)

    _, (tried, rests) = jax.lax.scan(improve, (schedule.shares[late], path[-1]), length=_STEPS)
    found = jnp.abs(tried[-1] - tried[-2]).max() < 1e-6
    found = found & jnp.all(jnp.abs(rests[-1] - rests[0]) < _NEAR * problem.capacity)
    row = jnp.where(found, -1, 0)
    return SteadyState(tried[row], rests[row], found)

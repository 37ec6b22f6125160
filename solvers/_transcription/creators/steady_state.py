"""The steady state that a schedule with churn is heading for.

A schedule's last intervals are long and worth almost nothing, so their shares are a few per cent
off. Newton's method takes them to the maximum principle's point of rest, where every creator
between its limits has the same switching value σ = ρ + F·rρ/(δ + churn − A_i F').
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxalloc._core.numerics import NEGLIGIBLE
from jaxalloc._creators.flow import PerInterval, growth_terms, interval_flow
from jaxalloc._creators.problem import (
    Problem,
    all_limits,
    each,
    effective_slope,
    effective_traffic,
    marginal_traffic,
    share_concavity,
)
from jaxalloc._limits.pricing import Prices, clear_linear_demand
from jaxalloc._policies.schedule import Schedule
from jaxalloc.solvers._transcription.creators.tuning import LONG_RUN

# The least rate at which followers return to rest, times that time. It is divided by.
_SLOWEST_RETURN = 1e-9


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
    churn = each(problem, "churn")
    limits = all_limits(problem)
    traffic = problem.traffic_at(jnp.inf)
    slowest_churn = jnp.where(churn > 0, churn, churn.max() + NEGLIGIBLE).min()
    time_to_rest = LONG_RUN.lifetimes / slowest_churn

    def improve(state: tuple[Array, Array], nothing: None) -> tuple[tuple[Array, Array], tuple]:
        shares, followers = state
        rates = effective_traffic(problem, traffic, shares)
        at_rest = interval_flow(problem, followers, time_to_rest, rates)[-1]
        followers = jnp.where(churn > 0, at_rest, followers)

        # At rest A_i F = churn · S, so dS/dA_i = F / (churn − A_i F').
        rate, slope, bend = growth_terms(problem, followers)
        return_rate = jnp.maximum(churn - rates * slope, _SLOWEST_RETURN / time_to_rest)
        response = rate / return_rate
        decay = problem.discount_rate + return_rate
        costate = problem.fee * problem.capability * effective_slope(problem, shares) / decay
        value = problem.capability + costate * rate
        # dσ/dA_i, through F and through the decay.
        value_slope = costate * (
            slope * response + rate * (slope + rates * bend * response) / decay
        )
        fall = jnp.abs(traffic * marginal_traffic(problem, shares) * value_slope)
        fall = fall + share_concavity(problem, shares, value)
        inverse_fall = 1 / jnp.maximum(fall, LONG_RUN.least_fall * value)

        # A share at most halves, lest its creator fall to a lower point of rest.
        reach = limits._replace(floor=(shares + limits.floor) / 2)
        guess = Prices.single(shares @ value, limits)
        _, better = clear_linear_demand(value, inverse_fall, shares, reach, guess=guess)
        return (better, followers), (shares, followers)

    late = (schedule.times <= LONG_RUN.late * schedule.times[-1]).sum() - 1
    _, (tried, rests) = jax.lax.scan(
        improve, (schedule.shares[late], path[-1]), length=LONG_RUN.steps
    )
    has_converged = jnp.abs(tried[-1] - tried[-2]).max() < LONG_RUN.tolerance
    is_near = jnp.all(jnp.abs(rests[-1] - rests[0]) < LONG_RUN.near * problem.capacity)
    found = has_converged & is_near
    row = jnp.where(found, -1, 0)
    return SteadyState(shares=tried[row], followers=rests[row], found=found)

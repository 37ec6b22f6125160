"""A loose upper bound on the NPV, at the cost of a few gradients.

By parts, the NPV is the stock plus each view's worth ρ(1 + rF(S)·lifetime). A creator's followers
lie between those that its floor and its cap would bring, so no view is worth more than at the best
F in that range, and no allocation more than filling the best of those to their caps.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxalloc._creators.flow import Interval, graded_times, interval_flow
from jaxalloc._creators.growth import bass, peak
from jaxalloc._creators.problem import (
    Problem,
    all_limits,
    creators,
    each,
    effective_traffic,
    limits_per_member,
    usual_shares,
)
from jaxalloc._creators.revenue import stock
from jaxalloc._limits.pricing import best_shares, dual_value
from jaxalloc.solvers._transcription.creators.tuning import BOUND


def reachable_bound(problem: Problem, end: Array) -> Float[Array, ""]:
    """A bound on what is earned until `end`, for a problem with Bass's law."""
    creator = creators(problem)
    limits = all_limits(problem)
    least_share, most_share = (
        each(problem, "count") * limit for limit in limits_per_member(problem)
    )
    lift = each(problem, "lift")
    # With a lift, a creator grows on this share whatever it is given. Diminishing returns lie below
    # that straight line, which is their tangent at usual traffic.
    base_share = 0.0 if problem.lift is None else (1 - lift) * usual_shares(problem)
    decay = problem.discount_rate + each(problem, "churn")

    def advance(now: tuple[Array, Array], interval: Interval) -> tuple[tuple, Array]:
        def grown(followers: Array, share: Array) -> Array:
            rates = effective_traffic(problem, interval.traffic, share)
            return interval_flow(problem, followers, interval.length, rates)[-1]

        fewest, most = now
        fewest_after = grown(fewest, least_share)
        most_after = grown(most, most_share)
        fastest = jnp.clip(
            peak(creator), jnp.minimum(fewest, fewest_after), jnp.maximum(most, most_after)
        )
        lifetime = (1 - jnp.exp(-decay * (end - interval.start))) / decay
        growth_worth = creator.capability * problem.fee * lifetime * bass(fastest, creator)
        value = creator.capability + lift * growth_worth
        prices, _ = best_shares(value, limits)
        per_view = dual_value(value, limits, prices) + (base_share * growth_worth).sum()
        return (fewest_after, most_after), per_view * interval.traffic * interval.weights.sum()

    intervals = Interval.between(problem, graded_times(problem, end, BOUND.reachable_intervals))
    _, earned = jax.lax.scan(advance, (problem.followers, problem.followers), intervals)
    return stock(problem) + earned.sum()

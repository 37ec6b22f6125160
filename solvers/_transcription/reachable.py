"""A loose upper bound on the NPV, at the cost of a few gradients.

By parts, the NPV is the stock plus each view's worth ρ(1 + rF(S)·lifetime). A creator's followers
lie between those that its floor and its cap would bring, so no view is worth more than at the best
F in that range, and no allocation more than filling the best of those to their caps.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxalloc._flow import Interval, graded_times, interval_flow
from jaxalloc._growth import bass, peak
from jaxalloc._problem import (
    Problem,
    creators,
    each,
    effective_traffic,
    limits_per_member,
    share_limits,
    usual_shares,
)
from jaxalloc._revenue import stock
from jaxalloc.solvers._transcription.pricing import best_shares


def reachable_bound(problem: Problem, end: Array) -> Float[Array, ""]:
    """A bound on what is earned until `end`, for a problem with Bass's law."""
    creator, (floor, cap) = creators(problem), share_limits(problem)
    own_limits = [each(problem, "count") * limit for limit in limits_per_member(problem)]
    lift = each(problem, "lift")
    # What grows on views that the lift leaves where they were.
    anyway = 0.0 if problem.lift is None else (1 - lift) * usual_shares(problem)
    decay = problem.discount_rate + each(problem, "churn")
    fastest = peak(creator)

    def advance(state: tuple, interval: Interval) -> tuple[tuple, Array]:
        *now, guess = state
        later = [
            interval_flow(
                problem,
                followers,
                interval.length,
                effective_traffic(problem, interval.traffic, share),
            )[-1]
            for followers, share in zip(now, own_limits, strict=True)
        ]
        best = jnp.clip(fastest, jnp.minimum(now[0], later[0]), jnp.maximum(now[1], later[1]))
        lifetime = (1 - jnp.exp(-decay * (end - interval.start))) / decay
        worth = creator.capability * problem.fee * lifetime * bass(best, creator)
        value = creator.capability + lift * worth
        price, _ = best_shares(value, (floor, cap), guess, 1e-4)
        # By duality this bounds the best allocation at any price.
        most = (
            price + ((value - price) * jnp.where(value > price, cap, floor) + anyway * worth).sum()
        )
        return (*later, price), most * interval.traffic * interval.weights.sum()

    intervals = Interval.between(problem, graded_times(problem, end, 128))
    start = (problem.followers, problem.followers, creator.capability.max())
    return stock(problem) + jax.lax.scan(advance, start, intervals)[1].sum()

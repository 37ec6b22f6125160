"""What traffic and followers earn."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxalloc._creators.problem import Problem, each, growth_rate


def marginal_value(
    problem: Problem, followers: Float[Array, " creators"]
) -> Float[Array, " creators"]:
    """Φ = ρ(1 + (r/δ)F): what one more unit of traffic earns now and through its followers."""
    kappa = problem.fee / problem.discount_rate
    return problem.capability * (1 + kappa * growth_rate(problem, followers))


def follower_worth(problem: Problem) -> Float[Array, " creators"]:
    """In views: the discounted fees of one follower, until it leaves or the horizon comes."""
    decay = problem.discount_rate + each(problem, "churn")
    lasting = 1.0 if problem.horizon is None else -jnp.expm1(-decay * problem.horizon)
    return problem.fee * lasting / decay


def stock(problem: Problem) -> Float[Array, ""]:
    """What today's followers will pay whatever the policy: (r/δ) Σ ρS in the base model."""
    paying = each(problem, "count") * problem.followers
    return jnp.sum(problem.capability * paying * follower_worth(problem))

"""Five simple rules as members of two families, so that scoring them all compiles two programs."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxalloc._creators.policy import Policy
from jaxalloc._creators.problem import Problem, each, growth_rate
from jaxalloc._policies.limits import in_proportion, to_the_best
from jaxalloc._policies.scores import FollowerBase, FollowerGrowth
from jaxalloc._policies.splits import EvenSplit, Myopic, Proportional

_PerCreator = Float[Array, " creators"]


class _RankingRule(Policy):
    """Serve the highest ρ(1 + r̂S + κF)."""

    weight: Float[Array, ""]
    kappa: Float[Array, ""]

    def __call__(self, time: Array, followers: _PerCreator, problem: Problem) -> _PerCreator:
        bonus = self.weight * followers + self.kappa * growth_rate(problem, followers)
        return to_the_best(problem, problem.capability * (1 + bonus))


class _SplittingRule(Policy):
    """Split evenly, or by followers."""

    by_followers: Array

    def __call__(self, time: Array, followers: _PerCreator, problem: Problem) -> _PerCreator:
        weights = jnp.where(self.by_followers, followers.clip(0), 1.0)
        return in_proportion(problem, each(problem, "count") * weights)


def in_its_family(policy: Policy) -> Policy:
    """A policy that makes the same choice at each instant."""
    if type(policy) in (Myopic, FollowerBase, FollowerGrowth):
        terms = (jnp.asarray(getattr(policy, name, 0.0), float) for name in ("weight", "kappa"))
        return _RankingRule(*terms)
    if type(policy) in (EvenSplit, Proportional):
        return _SplittingRule(jnp.asarray(isinstance(policy, Proportional)))
    return policy

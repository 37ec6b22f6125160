"""Strong word of mouth under ratios has many local optima, which the method for many must leave."""

import numpy as np
import pytest
from cases import realistic

from jaxalloc import Problem
from jaxalloc.solvers import solve
from jaxalloc.solvers._transcription.creators.model import CreatorModel
from jaxalloc.solvers._transcription.creators.upper_bound import regret_bound

pytestmark = pytest.mark.slow


def viral(size, seed, idle=0):
    """Creators far below their peak of growth, and some more who can get no traffic."""
    random = np.random.default_rng(seed)
    usual = random.lognormal(9, 1.2, size)

    def padded(values, filler):
        return np.append(values, np.full(idle, filler))

    return Problem(
        capability=padded(0.004 * random.lognormal(0, 0.3, size), 0.004),
        conversion=padded(0.05 * random.lognormal(0, 0.9, size), 0.05),
        followers=padded(0.02 * usual, 0),
        capacity=padded(20 * usual, 1000),
        usual_traffic=padded(usual, 0),
        max_share=padded(np.ones(size), 0),
        traffic=usual.sum(),
        word_of_mouth=0.1,
        churn=3e-4,
        fee=0.1,
        discount_rate=0.00026,
        min_ratio=0.5,
        max_ratio=2,
    )


def test_idle_creators_change_the_method_but_not_the_gain():
    by_few, by_many = solve(viral(12, seed=3)), solve(viral(12, seed=3, idle=21))
    gain = by_few.npv - by_few.usual_npv
    assert by_many.npv >= by_few.npv - 2e-3 * gain

    # The bound from the prices of one method must lie above what the other earns.
    bound = regret_bound(CreatorModel(by_many.problem), by_many.policy.times, by_many.policy.shares)
    assert max(by_few.npv, by_many.npv) <= bound


def test_launches_are_found_though_few_of_many_creators_can_have_one():
    """The others are past their peak and keep their traffic, so the gain is that of the few."""
    few = viral(40, seed=3)
    crowd = viral(40, seed=3, idle=1961)
    is_idle = np.arange(2001) >= 40
    usual = np.where(is_idle, few.traffic / 100, crowd.usual_traffic)
    crowd = crowd.replace(
        usual_traffic=usual,
        traffic=usual.sum(),
        followers=np.where(is_idle, 900, crowd.followers),
        max_share=None,
        min_ratio=np.where(is_idle, 1, 0.5),
        max_ratio=np.where(is_idle, 1, 2),
    )
    alone, among_many = solve(few), solve(crowd)
    assert among_many.npv - among_many.usual_npv > 0.995 * (alone.npv - alone.usual_npv)


def test_the_bound_is_tight_among_thousands():
    found = solve(Problem(**realistic(2001, churn=3e-4)))
    assert found.npv <= found.upper_bound <= found.npv + 0.1 * (found.npv - found.usual_npv)

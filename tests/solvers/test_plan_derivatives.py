"""A numeric plan is differentiable where diminishing returns make it smooth."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import all_rules, case, realistic

from jaxalloc import Problem
from jaxalloc.solvers import plan

pytestmark = pytest.mark.slow

USUAL = np.array([50.0, 30.0, 15.0, 5.0])
CONVERSION = np.array([0.5, 1.0, 1.5, 2.0])
PERIOD = 0.2


def linear(conversion, strength, **limits):
    """Followers per view are constant, and every view earns the same from advertising."""
    return Problem(
        capability=1.0,
        capacity=1e12,
        followers=np.zeros(4),
        conversion=conversion,
        word_of_mouth=0.0,
        traffic=100.0,
        fee=2.0,
        discount_rate=1.0,
        usual_traffic=USUAL,
        diminishing_returns=strength,
        **limits,
    )


def closed_form(conversion, strength):
    """The slope conversion · ratio^(−c) is the same for all."""
    weights = USUAL * conversion ** (1 / strength)
    return 100 * PERIOD * weights / weights.sum()


def assert_within_a_percent(found, expected):
    assert np.linalg.norm(found - expected) <= 0.01 * np.linalg.norm(expected)


def test_the_jacobian_of_a_batch_is_that_of_the_closed_form():
    def traffic(conversion, strength):
        return plan(linear(conversion, strength), PERIOD, throw=False).traffic

    def in_batch(function):
        return jax.vmap(jax.jacrev(function, (0, 1)), (None, 0))(CONVERSION, jnp.array([0.6, 0.9]))

    for ours, theirs in zip(in_batch(traffic), in_batch(closed_form), strict=True):
        assert_within_a_percent(ours, theirs)


SMOOTH = {"lift": 0.7, "diminishing_returns": 0.6}
TYPES = {"usual_traffic": [3, 7], "count": [1, 2], "diminishing_returns": 0.7, "churn": 0.2}


@pytest.mark.parametrize(
    ("build", "period", "fields", "size"),
    [
        (lambda: case(**TYPES), 0.1, ("fee", "word_of_mouth"), 1e-2),
        (
            lambda: Problem(**all_rules(realistic(30, **SMOOTH), 3)),
            7.0,
            ("max_moved", "max_category_ratio", "lift"),
            1e-3,
        ),
    ],
)
def test_the_derivatives_are_those_of_differences(build, period, fields, size):
    problem = build()

    def outcome(factors):
        changes = {
            field: factor * getattr(problem, field)
            for field, factor in zip(fields, factors[1:], strict=True)
        }
        found = plan(problem.replace(**changes), factors[0] * period, throw=False)
        return jnp.stack([found.traffic, found.followers_after])

    found = jax.jacfwd(outcome)(np.ones(len(fields) + 1))
    for place, step in enumerate(size * np.eye(len(fields) + 1)):
        expected = (outcome(1 + step) - outcome(1 - step)) / (2 * size)
        for ours, theirs in zip(found[..., place], expected, strict=True):
            assert_within_a_percent(ours, theirs)


def test_a_kink_is_reported_and_a_plan_that_jumps_is_refused():
    best_ratio = closed_form(CONVERSION, 0.8)[3] / (PERIOD * USUAL[3])

    def traffic(max_ratio, strength=0.8):
        return plan(linear(CONVERSION, strength, max_ratio=max_ratio), PERIOD).traffic[3]

    assert jax.grad(traffic)(0.9 * best_ratio) == pytest.approx(PERIOD * USUAL[3])
    with pytest.warns(RuntimeWarning, match="kink"):
        jax.grad(traffic)(best_ratio * (1 - 1e-4))
    with pytest.raises(Exception, match="only where diminishing_returns is above 0"):
        jax.grad(traffic, 1)(best_ratio, 0.0)

"""What a problem accepts, stores and refuses."""

import pickle

import jax
import numpy as np
import pytest
from cases import CASES, case
from numpy.testing import assert_allclose
from oracles import growth

from jaxalloc import InputError
from jaxalloc._creators.problem import growth_rate
from jaxalloc._creators.revenue import marginal_value, stock


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"capability": [2, np.nan]}, "creator 2: capability is nan; give a finite number"),
        ({"capacity": [-1, 15]}, "creator 1: capacity is -1; it must be above zero"),
        ({"followers": [1, 16], "names": "ab"}, r"creator 2 \('b'\): followers is 16.*capacity"),
        ({"discount_rate": 0}, "discount_rate is 0; it must be above zero"),
        ({"fee": -1}, "fee is -1; it must be zero or more"),
        ({"fee": "two"}, "fee is 'two'; it must be made of numbers"),
        ({"fee": [1, 2]}, "fee has shape"),
        ({"conversion": None}, "conversion is missing"),
        ({"capability": [1, 2, 3]}, "capability has 3, capacity has 2"),
        ({"capability": [], "capacity": [], "followers": []}, "no creators"),
        ({"names": ["a", "a"]}, "'a' is repeated"),
        ({"names": ["a"]}, "1 names for 2 creators"),
        ({"count": [2.5, 1]}, "whole number"),
        ({"min_share": 0.6}, "min_share sums to 1.2"),
        ({"max_share": 0.4}, "max_share sums to 0.8"),
        ({"min_share": 0.2, "count": [5, 1]}, "min_share sums to 1.2"),
        ({"min_share": [0.6, 0], "max_share": [0.5, 1]}, "above max_share"),
        ({"horizon": 0}, "horizon is 0"),
        ({"traffic": [4, 10]}, "traffic must be one number, or rows"),
        ({"traffic": [[1, 4], [2, 10]]}, "must start at 0 and rise"),
        ({"traffic": [[0, 4], [2, -1]]}, "traffic holds -1"),
        ({"traffic": [[0, 0], [2, 0]]}, "zero throughout"),
        ({"types": "evn"}, "Did you mean 'even'"),
        ({"growth": 3}, "must be a function"),
    ],
)
def test_bad_value_is_refused_with_place_and_remedy(changes, message):
    with pytest.raises(InputError, match=message) as caught:
        case(**changes)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_single_precision_is_refused_with_the_line_to_add():
    with jax.enable_x64(False), pytest.raises(RuntimeError, match='"jax_enable_x64", True'):
        case()


def test_limits_that_do_not_bind_leave_a_base_problem():
    neutral = {"churn": 0, "min_share": 0, "max_share": [1, 1], "horizon": np.inf, "count": 1}
    problem = case(**neutral, traffic=[[0, 10], [1, 10]])
    assert jax.tree.structure(problem) == jax.tree.structure(case())
    assert problem.traffic.shape == ()


def test_floors_may_sum_to_one_up_to_rounding():
    assert case("cohorts_one_by_one", min_share=0.1, max_share=0.1).min_share == 0.1


def test_replace_makes_a_checked_copy():
    problem = case(names=["star", "newcomer"])
    assert (problem.replace(fee=3).fee, problem.fee) == (3, 2)
    assert problem.replace(fee=3).labels == ("star", "newcomer")
    assert case().labels == ("creator 1", "creator 2")
    with pytest.raises(InputError, match="fee"):
        problem.replace(fee=-3)


def test_problem_can_be_built_under_jit_vmap_and_grad():
    slope = jax.jit(jax.vmap(jax.grad(lambda start: stock(case(followers=[start, 0])))))
    assert_allclose(slope(np.array([1.0, 2.0])), [4, 4])
    assert {leaf.dtype for leaf in jax.tree.leaves(case())} == {np.dtype("float64")}


def test_growth_and_marginal_value_with_parameters_by_creator():
    changes = {"conversion": [1, 0.5], "word_of_mouth": [0, 20]}
    followers = np.array([3.0, 4.0])
    expected = growth(CASES["bass_reversal"]["problem"] | changes, followers)
    assert_allclose(growth_rate(case(**changes), followers), expected)
    assert_allclose(marginal_value(case(**changes), followers), [2, 1.5] * (1 + 2 * expected))


def test_traffic_profile():
    problem = case(traffic=[[0, 4], [0.1, 0], [0.5, 10]])
    assert_allclose(problem.traffic_at(np.array([0, 0.1, 0.4, 0.5, 9])), [4, 0, 0, 10, 10])
    assert_allclose(problem.traffic_until(np.array([0.05, 0.3, 1])), [0.2, 0.4, 5.4])


def test_a_bad_value_is_named_under_grad_too():
    with pytest.raises(InputError, match="fee is -1"):
        jax.grad(lambda fee: case(fee=fee).fee)(-1.0)

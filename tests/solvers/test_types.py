"""Types of identical creators, in both readings."""

import jax
import numpy as np
import pytest
from cases import CASES, case
from numpy.testing import assert_allclose

from jaxalloc.solvers import plan, solve


def test_members_are_launched_one_by_one_by_default():
    expected, solution = CASES["cohorts_one_by_one"]["expected"], solve(case(count=[5, 5]))
    assert_allclose(solution.npv, expected["npv"], rtol=1e-8)
    assert_allclose(solution.index, expected["index"][::5], rtol=1e-8)
    assert_allclose(solution.ceiling, expected["ceiling"][::5], rtol=1e-8)


def test_evenly_split_type_is_one_large_creator():
    expected = CASES["cohorts_pooled"]["expected"]
    solution = solve(case(count=[5, 5], types="even"))
    for field in ("npv", "index", "entry_time"):
        assert_allclose(getattr(solution, field), expected[field], rtol=1e-8)
    assert_allclose(5 * solution.ceiling, expected["ceiling"], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("period", [0.05, 0.25, 0.9, 3])
def test_plan_of_a_type_is_that_of_its_members(period):
    typed, listed = plan(case(count=[5, 5]), period), plan(case("cohorts_one_by_one"), period)
    assert_allclose(typed.traffic, np.reshape(listed.traffic, (2, 5)).sum(1), rtol=1e-9)
    after = np.reshape(listed.followers_after, (2, 5)).mean(1)
    assert_allclose(typed.followers_after, after, rtol=1e-9)
    assert typed.to_frame()["count"].to_list() == [5, 5]


def test_a_million_members_take_no_more_room_than_five():
    many, few = case(count=[1e6, 1e6]), case(count=[5, 5])
    solution = solve(many)
    shapes = [[np.shape(leaf) for leaf in jax.tree.leaves(one)] for one in (solution, solve(few))]
    assert shapes[0] == shapes[1]
    # The queue of launches never runs out, so all traffic earns the best index.
    best = CASES["bass_reversal"]["expected"]["index"][0]
    assert_allclose(solution.npv - solution.stock, 10 * best, rtol=1e-8)
    assert_allclose(plan(many, 7).traffic, [70, 0], rtol=1e-12)


def test_even_types_scale_with_the_traffic():
    solution = solve(case(count=[1e6, 1e6], traffic=1e7, types="even"))
    assert_allclose(solution.npv, 1e6 * CASES["bass_reversal"]["expected"]["npv"], rtol=1e-8)

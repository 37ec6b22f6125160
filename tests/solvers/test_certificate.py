"""The upper bound."""

import numpy as np
import pytest
from cases import CASES, case
from hypothesis import given
from hypothesis import strategies as st
from random_problems import random_problem

from jaxalloc.solvers import solve
from jaxalloc.solvers._transcription.creators.upper_bound import upper_bound

PAIRS = [name for name, entry in CASES.items() if len(entry["problem"]["capacity"]) == 2]


@pytest.mark.parametrize("name", PAIRS)
def test_lies_just_above_each_reference_optimum(name):
    best = CASES[name]["expected"]["npv"]
    assert best <= solve(case(name), "transcription").upper_bound <= 1.003 * best


@pytest.mark.slow
@given(st.integers(0, 10**6))
def test_is_never_below_the_exact_optimum(seed):
    problem = random_problem(seed, 2)
    bound = solve(problem, "transcription", tolerance=1e-3).upper_bound
    assert solve(problem).npv <= bound < np.inf


@pytest.mark.parametrize("factor", [0.0, 0.5, 0.9, 1.1, 3.0])
@pytest.mark.slow
def test_holds_at_a_wrong_price(factor):
    found = solve(case(), "transcription")
    bound = upper_bound(case(), found.policy.times, factor * found.price, found.policy.shares)
    assert found.upper_bound < bound < np.inf


@pytest.mark.parametrize(
    ("changes", "feasible"),
    [
        ({"churn": 0.3}, 81.848018),
        ({"min_share": 0.1, "max_share": 0.7}, 83.872335),
        ({"horizon": 1}, 46.744691),
    ],
    ids=str,
)
@pytest.mark.slow
def test_lies_just_above_the_npv_of_casadi(changes, feasible):
    assert feasible <= solve(case(**changes)).upper_bound <= 1.003 * feasible


@pytest.mark.parametrize(
    "changes", [{"traffic": 1e5}, {"conversion": 0, "followers": [0, 0]}], ids=str
)
def test_stays_tight_at_the_extremes(changes):
    best = solve(case(**changes)).npv
    assert best <= solve(case(**changes), "transcription").upper_bound <= 1.003 * best


@pytest.mark.slow
def test_covers_the_members_of_a_type_apart():
    best = CASES["cohorts_one_by_one"]["expected"]["npv"]
    assert best <= solve(case(count=5), "transcription").upper_bound <= 1.003 * best

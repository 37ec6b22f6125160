"""The exact solver against reference values, a SciPy oracle and its own direct sum."""

import jax
import numpy as np
import pytest
from cases import CASES, POPULATION_NPV, case, population
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import index_optimum

from jaxalloc import InputError, Problem, SolverError, Status
from jaxalloc.solvers import admission, plan, solve
from jaxalloc.solvers._index.segments import direct_sums

BASE = CASES["bass_reversal"]["problem"]


@pytest.mark.parametrize("name", CASES)
def test_reference_case(name):
    expected, solution = CASES[name]["expected"], solve(case(name))
    assert solution.method == "index"
    assert solution.upper_bound == solution.npv
    for field in ("npv", "index", "ceiling"):
        assert_allclose(getattr(solution, field), expected[field], rtol=1e-8)
    if "entry_time" in expected:
        times = [np.inf if time is None else time for time in expected["entry_time"]]
        assert_allclose(solution.entry_time, times, rtol=1e-8)
    if "plan" in expected:
        found = plan(case(name), expected["plan"]["period"])
        assert_allclose(found.traffic, expected["plan"]["traffic"], rtol=1e-8)


@pytest.mark.parametrize("size", POPULATION_NPV)
def test_benchmark_population(size):
    assert_allclose(solve(population(size)).npv, POPULATION_NPV[size], rtol=1e-8)


def decades(low, high):
    return st.integers(100 * low, 100 * high).map(lambda power: 10 ** (power / 100))


def pairs(values):
    return st.lists(values, min_size=2, max_size=2)


@st.composite
def problems(draw):
    capacity = draw(pairs(decades(0, 2)))
    filled = np.array(draw(pairs(st.integers(0, 99)))) / 100
    return {
        "capability": draw(pairs(decades(-1, 1))),
        "capacity": capacity,
        "followers": capacity * filled**2,
        "conversion": draw(decades(-2, 1)),
        "word_of_mouth": draw(decades(-1, 2) | st.just(0.0)),
        "fee": draw(decades(-1, 1)),
        "discount_rate": draw(decades(-1, 1)),
        "traffic": draw(decades(0, 2)),
    }


@given(problems())
def test_random_problem_matches_scipy(values):
    expected, solution = index_optimum(values), solve(Problem(**values))
    for field in ("npv", "index", "entry_time"):
        assert_allclose(getattr(solution, field), expected[field], rtol=1e-8, atol=1e-12)


@given(problems(), decades(-4, 3))
def test_plan_spends_the_budget(values, period):
    found = plan(Problem(**values), period)
    assert_allclose(np.sum(found.traffic), values["traffic"] * period, rtol=1e-12)
    assert np.min(found.traffic) >= 0
    assert np.all(np.asarray(found.followers_after) >= values["followers"])
    assert np.all(np.asarray(found.followers_after) <= np.multiply(values["capacity"], 1 + 1e-14))


def test_phases_and_shares_of_a_reversal():
    solution = solve(case())
    phases = solution.phases
    assert [phase.kind for phase in phases] == [
        "prioritisation",
        "conditional_reversal",
        "balanced",
    ]
    assert [phase.start for phase in phases] == [0, phases[0].end, phases[1].end]
    assert phases[-1].end == np.inf
    assert_allclose(phases[1].start, 0.14888705799518842, rtol=1e-8)
    assert_allclose(solution.shares_at(0.1), [1, 0])
    assert_allclose(solution.shares_at(0.2), [0, 1])
    first, second = solution.marginal_values_at(phases[2].start + 0.1)
    assert_allclose(first, second, rtol=1e-10)


def test_twins_launch_in_turn_and_then_share():
    twins = {"capability": [2, 2], "capacity": [10, 10], "followers": [1, 1]}
    solution = solve(case(**twins))
    assert_allclose(solution.npv, index_optimum(BASE | twins)["npv"], rtol=1e-8)
    assert sorted(solution.shares_at(0.01).tolist()) == [0, 1]
    assert_allclose(solution.shares_at(1.0), [0.5, 0.5], rtol=1e-10)


def test_word_of_mouth_alone_matches_scipy():
    changes = {"conversion": 0, "followers": [1, 2]}
    assert_allclose(solve(case(**changes)).npv, index_optimum(BASE | changes)["npv"], rtol=1e-8)


@pytest.mark.parametrize(
    ("changes", "npv"),
    [
        ({"conversion": 0, "word_of_mouth": 0}, 24),
        ({"conversion": 0, "followers": [0, 0]}, 20),
        ({"followers": [10, 15]}, 105),
        ({"fee": 0}, 20),
    ],
)
def test_without_growth_to_gain_the_most_capable_gets_all(changes, npv):
    solution = solve(case(**changes))
    assert_allclose(solution.npv, npv, rtol=1e-12)
    assert_allclose(solution.index, [2, 1.5], rtol=1e-12)
    assert solution.entry_time.tolist() == [0, np.inf]
    assert solution.ceiling[1] == solution.problem.followers[1]
    assert_allclose(plan(case(**changes), 0.25).traffic, [2.5, 0], rtol=1e-12)


def test_creator_who_cannot_start_is_left_out():
    alone = CASES["one_creator"]["problem"] | {"conversion": 0}
    solution = solve(case(conversion=0))
    assert_allclose(solution.npv, index_optimum(alone)["npv"], rtol=1e-8)
    assert_allclose(solution.ceiling, [10, 0])


@pytest.mark.parametrize(
    ("money", "people", "clock"),
    [(1e9, 1, 1), (1e-9, 1, 1), (1, 1e9, 1), (1, 1e-9, 1), (1, 1, 86400)],
)
def test_units_change_nothing(money, people, clock):
    scaled = case(
        capability=money * np.array([2, 1.5]),
        capacity=people * np.array([10, 15]),
        followers=people * np.array([1, 0]),
        conversion=people / money,
        word_of_mouth=20 * people,
        fee=2 / people / clock,
        traffic=10 / clock,
        discount_rate=1 / clock,
    )
    found, expected = solve(scaled), solve(case())
    assert_allclose(found.npv, money * expected.npv, rtol=1e-11)
    assert_allclose(found.ceiling, people * expected.ceiling, rtol=1e-11)
    for time in (0.1, 0.2, 0.5, 2.0):
        assert_allclose(found.shares_at(clock * time), expected.shares_at(time), atol=1e-10)


def test_order_changes_nothing():
    problem, order = population(10), np.random.default_rng(1).permutation(10)
    fields = ("capability", "capacity", "followers")
    shuffled = problem.replace(**{key: np.asarray(getattr(problem, key))[order] for key in fields})
    found, expected = solve(shuffled), solve(problem)
    assert_allclose(found.npv, expected.npv, rtol=1e-13)
    for field in ("index", "entry_time", "ceiling"):
        assert_allclose(getattr(found, field), np.asarray(getattr(expected, field))[order], 1e-12)


@pytest.mark.parametrize("kind", ["heavy tails", "ties", "all alike"])
@pytest.mark.slow
def test_fast_sum_matches_the_direct_one(kind):
    random, size = np.random.default_rng(2), 3000
    capacity, capability = 1 + random.pareto(0.8, size), random.uniform(1, 3, size)
    filled = random.uniform(0, 1, size) ** 3
    if kind != "heavy tails":
        copied = random.integers(40 if kind == "ties" else 1, size=size)
        capacity, capability, filled = capacity[copied], capability[copied], filled[copied]
    problem = population(
        size, capability=capability, capacity=capacity, followers=capacity * filled
    )
    fast, impatience = solve(problem), problem.discount_rate / problem.traffic
    levels = fast.policy.levels
    direct = jax.jit(direct_sums)(levels, impatience)
    assert_allclose(fast.npv - fast.stock, (levels.floor + direct.integral) / impatience, rtol=1e-8)
    served = np.asarray(levels.entry) > 0
    found, expected = (np.asarray(sums.spent_before)[served] for sums in (fast, direct))
    assert_allclose(found, expected, rtol=1e-8, atol=1e-9)


def test_admission_threshold_and_the_papers_bound():
    found = admission(case("admitted_below_the_bound"))
    assert_allclose(found.threshold[1], 0.661184374, atol=5e-10, rtol=0)
    assert_allclose(found.bound[1], 1.350781, atol=5e-7, rtol=0)
    assert found.to_frame()["admitted"].to_list() == [True, True]
    for factor, served in ((1 + 1e-7, True), (1 - 1e-7, False)):
        problem = case(capability=[5, factor * float(found.threshold[1])])
        assert np.isfinite(solve(problem).entry_time[1]) == served
        assert admission(problem).admitted[1] == served


def test_admission_bound_is_exact_in_the_linear_model():
    found = admission(case("linear"))
    assert_allclose(found.threshold, found.bound, rtol=1e-12)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"churn": 0.3}, "churn"),
        ({"max_share": 0.7}, "share limits"),
        ({"horizon": 1}, "a horizon"),
        ({"traffic": [[0, 4], [1, 8]]}, "a traffic profile"),
    ],
)
def test_index_is_refused_outside_the_base_model(changes, reason):
    with pytest.raises(InputError, match=reason):
        solve(case(**changes), "index")
    with pytest.raises(InputError, match=reason):
        plan(case(**changes), 0.25, "index")


@pytest.mark.parametrize("period", [0, -1, np.nan, np.inf, [1, 2]])
def test_bad_period_is_refused(period):
    with pytest.raises(InputError, match="period"):
        plan(case(), period)


def test_value_that_escaped_the_checks_shows_in_the_status():
    broken = jax.tree.map(lambda leaf: -leaf, case())
    assert solve(broken, throw=False).status == Status.invalid_problem
    with pytest.raises(SolverError, match="out of range"):
        solve(broken)


def test_results_print_and_turn_into_frames():
    problem = case("never_admitted", names=["<b>star</b>", "$new$"])
    solution = solve(problem)
    assert solution.to_frame()["entry_time"].to_list() == [0, None]
    assert "NPV 178.95265" in repr(solution)
    for result in (solution, plan(problem, 0.25), admission(problem)):
        assert result.to_frame()["name"].to_list() == ["<b>star</b>", "$new$"]
        assert "$new$" in repr(result)
        assert "&lt;b&gt;star" in result._repr_html_()

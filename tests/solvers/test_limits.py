"""Limits relative to usual traffic, and the solver for many creators."""

import jax
import numpy as np
import pytest
from cases import POPULATION_NPV, case, population, realistic
from hypothesis import given
from hypothesis import strategies as st
from runge_kutta import stepped

from jaxalloc import InputError, Problem, Schedule, Status, simulate
from jaxalloc._core import memory as _memory
from jaxalloc.solvers import compare, plan, solve
from jaxalloc.solvers._transcription.creators.many.tuning import DDP
from jaxalloc.solvers._transcription.creators.reachable import reachable_bound
from jaxalloc.solvers._transcription.creators.tuning import BOUND

GIVEN = realistic(200, churn=3e-4)
# By an independent Frank–Wolfe computation: usual traffic, and a feasible schedule.
USUAL, FEASIBLE = 2.27411806e8, 2.41614756e8


@pytest.fixture(scope="module")
def solution():
    return solve(Problem(**GIVEN))


def test_earns_the_reference_gain_by_an_independent_integration(solution):
    npv, gain = stepped(GIVEN, solution.policy.times, solution.policy.shares)[0], FEASIBLE - USUAL
    assert npv - USUAL > 0.9995 * gain
    assert solution.npv == pytest.approx(npv, abs=1e-5 * gain)
    assert solution.usual_npv == pytest.approx(USUAL, rel=1e-8)


@pytest.mark.slow
def test_both_bounds_hold_and_the_dual_one_is_within_a_tenth_of_the_gain(solution):
    assert FEASIBLE < solution.upper_bound < FEASIBLE + 0.1 * (FEASIBLE - USUAL)
    loose = jax.jit(reachable_bound)(solution.problem, 30 / GIVEN["discount_rate"])
    assert solution.upper_bound < loose < 1.5 * FEASIBLE


@pytest.mark.slow
@given(st.integers(0, 10**6), st.floats(0, 1), st.floats(1, 4))
def test_a_plan_spends_the_traffic_within_its_limits(seed, low, high):
    drawn = realistic(200, seed, churn=3e-4, min_ratio=low + 1e-9 * (low == 0), max_ratio=high)
    found = plan(Problem(**drawn), 7)
    np.testing.assert_allclose(found.ratio, found.traffic / (7 * drawn["usual_traffic"]))
    assert found.traffic.sum() == pytest.approx(7 * drawn["traffic"], rel=1e-11)
    assert low - 1e-9 <= found.ratio.min() and found.ratio.max() <= high + 1e-9
    schedule = found.solution.policy
    after = stepped(drawn, schedule.times, schedule.shares, until=7)[1]
    np.testing.assert_allclose(found.followers_after, after, rtol=1e-7)


def test_the_week_is_that_of_a_far_tighter_solve():
    usual, tight = (plan(Problem(**GIVEN), 7, tolerance=aim) for aim in (None, 6e-5))
    assert np.abs(usual.share - tight.share).sum() / 2 < 0.01


def test_the_gradient_matches_finite_differences():
    def npv(factors):
        fee, churn, low, high = factors * np.array([0.1, 3e-4, 0.5, 2])
        changes = {"fee": fee, "churn": churn, "min_ratio": low, "max_ratio": high}
        return solve(Problem(**GIVEN | changes)).npv

    steps = 0.02 * np.eye(4)
    differences = [(npv(1 + step) - npv(1 - step)) / 0.04 for step in steps]
    np.testing.assert_allclose(jax.grad(npv)(np.ones(4)), differences, rtol=0.01)


def test_a_warm_start_takes_fewer_steps(solution):
    later = solution.problem.replace(followers=solution.followers_at(7.0))
    warm, cold = solve(later, warm_start=solution), solve(later)
    assert warm.steps < cold.steps
    assert warm.npv == pytest.approx(float(cold.npv), abs=2e-4 * (FEASIBLE - USUAL))


@pytest.mark.slow
def test_a_horizon_and_a_profile_under_jit():
    traffic = GIVEN["traffic"] * np.array([1, 0, 2.0])
    problem = Problem(**GIVEN | {"horizon": 400, "traffic": np.c_[[0, 30, 100], traffic]})
    found = jax.jit(solve)(problem)
    times = np.asarray(found.policy.times)
    scaled = found.policy.shares * np.array([1, 0, 2.0])[np.digitize(times, [30, 100]), None]
    assert found.npv == pytest.approx(stepped(GIVEN, times, scaled, until=400)[0], rel=1e-7)
    assert found.usual_npv < found.npv


@pytest.mark.slow
def test_without_limits_many_creators_come_near_the_exact_optimum(monkeypatch):
    monkeypatch.setitem(vars(BOUND), "most_creators", 1000)
    found, best = solve(population(3000), "transcription"), POPULATION_NPV[3000]
    assert 0 < (best - found.npv) / (best - found.stock) < 2e-3
    assert best < found.upper_bound < 2 * best


def test_a_search_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setitem(vars(DDP), "max_steps", 1)
    assert plan(Problem(**GIVEN), 7, throw=False).status == Status.not_converged


def test_too_large_a_problem_is_refused_before_the_work(monkeypatch):
    monkeypatch.setattr(_memory, "memory_limit", lambda: 2**29)
    with pytest.raises(InputError, match="200 creators needs about 1.0 GB.* may use 0.5 GB"):
        solve(Problem(**GIVEN))


def test_the_rules_are_scored_within_the_limits_against_usual_traffic(solution):
    kappa = GIVEN["fee"] / GIVEN["discount_rate"]
    table = compare(solution.problem, solution=solution, weight=0, kappa=kappa).to_frame()
    gains = dict(table.select("policy", "gain_over_usual").iter_rows())
    assert gains["usual"] == 0 and gains["optimal"] == pytest.approx(FEASIBLE - USUAL, rel=1e-3)
    followers, usual, rows = GIVEN["followers"], GIVEN["usual_traffic"] / GIVEN["traffic"], []
    times = np.geomspace(5, 9e4, 400) - 5
    for length in np.diff(times):
        filled = followers / GIVEN["capacity"]
        appeal = GIVEN["conversion"] * GIVEN["capability"] + GIVEN["word_of_mouth"] * filled
        order = np.argsort(-GIVEN["capability"] * (1 + kappa * appeal * (1 - filled)))
        rows.append(usual / 2)
        rows[-1][order] += np.diff(np.cumsum(1.5 * usual[order]).clip(max=0.5), prepend=0)
        followers = stepped(GIVEN | {"followers": followers}, [0], rows[-1:], until=length)[1]
    by_hand = stepped(GIVEN, times[:-1], rows)[0] - USUAL
    assert gains["follower_growth"] == pytest.approx(by_hand, rel=0.005)


def test_ratios_for_a_few_creators_are_the_share_limits_that_they_stand_for():
    ratios = solve(case(usual_traffic=[3, 3], min_ratio=0.2, max_ratio=1.4))
    assert ratios.npv == pytest.approx(83.872335, rel=1e-5)  # By CasADi, for 0.1 to 0.7.


def test_a_creator_without_usual_traffic_is_not_shut_out():
    usual, conversion = GIVEN["usual_traffic"].copy(), GIVEN["conversion"].copy()
    usual[:2], conversion[0], conversion[1] = 0, 1e3, 1e-9
    changes = {"usual_traffic": usual, "conversion": conversion}
    found = plan(Problem(**GIVEN | changes), 7)
    assert found.share[0] == pytest.approx(2 * 0.01 / 200)
    assert found.ratio[0] == np.inf and found.to_frame()["ratio"][0] is None


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"min_ratio": 1.2}, "min_ratio gives shares that sum to 1.2 .* lower the floors"),
        ({"max_ratio": 0.8}, "max_ratio gives shares that sum to 0.8 .* raise the caps"),
        ({"max_ratio": 1.5, "max_share": 0.6}, "max_share with max_ratio .* sum to 0.975"),
        (
            {"min_ratio": 1, "max_share": 0.6},
            "creator 2: min_ratio gives a floor above the cap of max_share",
        ),
        ({"min_ratio": 0.9, "max_ratio": 0.5}, "min_ratio is 0.9; that is above max_ratio"),
        ({"max_ratio": np.nan}, "max_ratio is nan"),
        ({"usual_traffic": None, "max_ratio": 2}, "usual_traffic, which is missing"),
        ({"usual_traffic": [0, 0]}, "gives no creator any traffic"),
    ],
)
def test_limits_that_cannot_be_met_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        case(**{"usual_traffic": [1, 3]} | changes)


@pytest.mark.slow
def test_a_short_period_is_planned_as_the_exact_solver_plans_it():
    random = np.random.default_rng(4)
    capacity, conversion = np.exp(random.normal(13, 1, 10)), random.uniform(6, 8, 10)
    problem = population(
        10,
        capability=random.uniform(0.0045, 0.005, 10),
        capacity=capacity,
        followers=capacity / 4,
        conversion=conversion,
        word_of_mouth=0.022 * conversion,
        traffic=1e6,
        discount_rate=np.log(1.1) / 365,
        fee=0.02,
    )
    exact, found = (plan(problem, 7, method).share for method in ("index", "transcription"))
    assert (exact > 0).sum() > 1 and np.abs(found - exact).sum() / 2 < 0.01


@pytest.mark.parametrize("limits", [(1, 1), (1, 2), (0.5, 1)])
def test_limits_that_allow_usual_traffic_only_gain_exactly_nothing_at_once(limits):
    only = dict(zip(("min_ratio", "max_ratio"), limits, strict=True))
    found = plan(Problem(**GIVEN | only), 7)
    assert found.solution.npv == found.solution.usual_npv and found.solution.steps == 0
    np.testing.assert_allclose(found.ratio, 1, rtol=1e-12)


def test_floors_that_take_all_traffic_are_followed_without_a_search():
    problem = case(min_share=[0.3, 0.7], churn=0.2)
    found = solve(problem)
    assert found.steps == 0
    expected = float(simulate(problem, Schedule([0], [[0.3, 0.7]])).npv)
    assert found.npv == pytest.approx(expected, rel=1e-8)

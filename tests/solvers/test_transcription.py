"""Transcription on base problems, whose optimum is known."""

import ast
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import CASES, POPULATION_NPV, case, population
from hypothesis import given
from hypothesis import strategies as st
from random_problems import random_problem
from scipy_replay import replay

from jaxalloc import InputError, SolverError, Status
from jaxalloc.solvers import _transcription, solve
from jaxalloc.solvers._transcription.creators.few.tuning import FEW

BASE = CASES["bass_reversal"]
PAIRS = [name for name, entry in CASES.items() if len(entry["problem"]["capacity"]) == 2]


def numeric(problem, **options):
    return solve(problem, "transcription", **options)


def shortfall(solution, best):
    return float((best - solution.npv) / (best - solution.stock))


def assert_optimal(solution, best, within=1e-5):
    assert shortfall(solution, best) <= within
    assert solution.npv <= best * (1 + 1e-9)


@pytest.mark.parametrize("name", CASES)
def test_reaches_each_reference_optimum(name):
    assert_optimal(numeric(case(name)), CASES[name]["expected"]["npv"])


@pytest.mark.parametrize("name", PAIRS)
def test_a_tight_tolerance_is_met(name):
    assert_optimal(numeric(case(name), tolerance=1e-7), CASES[name]["expected"]["npv"], 1e-7)


def test_reaches_the_optimum_of_a_population():
    assert_optimal(numeric(population(10)), POPULATION_NPV[10])


@given(st.integers(0, 10**6), st.sampled_from([2, 3, 10]))
def test_agrees_with_the_index_solver_on_random_problems(seed, size):
    problem = random_problem(seed, size)
    assert_optimal(numeric(problem), solve(problem).npv)


@pytest.mark.parametrize(
    "changes",
    [
        {"capability": 2, "capacity": 10, "followers": [1, 1]},
        {"conversion": 0},
        {"conversion": 0, "followers": [0, 0]},
        {"conversion": 0, "word_of_mouth": 0},
        {"conversion": 1e-9, "followers": [0, 0]},
        {"followers": [10, 15]},
        {"fee": 0, "capability": 2},
        {"traffic": 1e5},
        {"traffic": 1e-4},
    ],
    ids=str,
)
def test_degenerate_problems_give_right_and_finite_answers(changes):
    found = numeric(case(**changes))
    assert_optimal(found, solve(case(**changes)).npv)
    assert found.optimality_gap < 1e-5
    for table in (found.policy.shares, found.costates, found.switching_values, found.ceiling):
        assert np.isfinite(table).all()


def test_imports_nothing_of_the_index_solver():
    files = list(Path(_transcription.__file__).parent.rglob("*.py"))
    nodes = [node for file in files for node in ast.walk(ast.parse(file.read_text()))]
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    solvers = {module for module in modules if module.startswith("jaxalloc.solvers")}
    shared = ("_algorithm", "_runtime.compiling", "_runtime.processes", "_training.lagrangian")
    shared += ("_training.tuning",)
    solvers -= {f"jaxalloc.solvers.{name}" for name in shared}
    assert solvers and all(module.split(".")[2] == "_transcription" for module in solvers)


def test_the_npv_is_that_of_the_schedule():
    found = numeric(case())
    assert found.npv == pytest.approx(replay(BASE["problem"], found.policy), rel=1e-9)
    assert found.policy.shares.min() >= 0
    np.testing.assert_allclose(found.policy.shares.sum(1), 1, atol=1e-14)


def test_entries_phases_and_paths_match_the_exact_ones():
    found, exact, times = numeric(case()), solve(case()), np.array([0.1, 0.3, 0.6, 2.0])
    np.testing.assert_allclose(found.entry_time, BASE["expected"]["entry_time"], atol=1e-3)
    np.testing.assert_allclose(found.ceiling, BASE["expected"]["ceiling"], rtol=1e-3)
    np.testing.assert_allclose(found.followers_at(times), exact.followers_at(times), atol=0.02)
    np.testing.assert_allclose(found.exposure_at(times), exact.exposure_at(times), atol=0.05)
    for ours, theirs in zip(found.phases, exact.phases, strict=True):
        assert (ours.kind, ours.creator, ours.served) == (
            theirs.kind,
            theirs.creator,
            theirs.served,
        )
        assert ours.start == pytest.approx(theirs.start, abs=0.01)
    assert numeric(case("never_admitted")).entry_time[1] == np.inf


@pytest.mark.parametrize("tolerance", [None, 1e-7])
def test_the_balanced_phase_is_smooth(tolerance):
    found, exact = numeric(case(), tolerance=tolerance), solve(case())
    times = found.policy.times
    rows = np.flatnonzero((times > exact.phases[-1].start + 0.02) & (times < 3))
    spent = np.diff(exact.exposure_at(times)[:, 0]) / (10 * np.diff(times))
    assert len(rows) >= 5
    np.testing.assert_allclose(found.policy.shares[rows, 0], spent[rows], atol=0.02)


def test_costates_are_the_worth_of_a_follower():
    found, extra = numeric(case()), np.array([1e-3, 0])
    up, down = (replay(BASE["problem"], found.policy, sign * extra) for sign in (1, -1))
    assert found.costates[0, 0] == pytest.approx((up - down) / 2e-3, rel=1e-4)


def test_those_served_have_the_highest_switching_value():
    found = numeric(case())
    lag = 1 - found.switching_values / found.switching_values.max(1, keepdims=True)
    early = (found.policy.times < 5)[:, None]
    assert lag[early & (found.policy.shares > 0.01)].max() < 1e-3
    assert lag[0, 1] > 0.01
    assert 0 <= found.optimality_gap < 1e-5


def near_twins():
    """A problem, and the solution of its mirror image, which launches the worse creator first."""
    twins = {"capacity": 10, "followers": [0, 0], "conversion": 0.2}
    return case(capability=[2, 1.98], **twins), numeric(case(capability=[1.98, 2], **twins))


def test_escapes_the_wrong_order_of_launches():
    problem, mirrored = near_twins()
    assert_optimal(numeric(problem, warm_start=mirrored), solve(problem).npv)


def test_reports_a_search_that_is_stopped_while_it_escapes(monkeypatch):
    problem, mirrored = near_twins()
    monkeypatch.setitem(vars(FEW), "max_rounds", 1)
    monkeypatch.setitem(vars(FEW), "most_intervals", 32)
    # With a progress bar, rounds are counted outside the compiled search.
    found = numeric(problem, warm_start=mirrored, progress=lambda *_: None, throw=False)
    assert found.status == Status.local_optimum
    assert shortfall(found, solve(problem).npv) > 1e-5


def test_an_unmet_tolerance_is_reported(monkeypatch):
    monkeypatch.setitem(vars(FEW), "most_at_first", 32)
    monkeypatch.setitem(vars(FEW), "most_intervals", 32)
    found = numeric(case(), tolerance=1e-12, throw=False)
    assert found.status == Status.not_converged
    assert shortfall(found, BASE["expected"]["npv"]) < 1e-5
    with pytest.raises(SolverError, match="raise the tolerance"):
        numeric(case(), tolerance=1e-12)


def test_types_are_launched_one_by_one_or_split_evenly():
    apart, even = (numeric(case(count=5, types=types)) for types in ("one_by_one", "even"))
    assert_optimal(apart, CASES["cohorts_one_by_one"]["expected"]["npv"])
    assert_optimal(even, CASES["cohorts_pooled"]["expected"]["npv"])
    np.testing.assert_allclose(apart.ceiling, BASE["expected"]["ceiling"], rtol=1e-3)
    assert apart.exposure_at(2.0).sum() == pytest.approx(20)


@pytest.mark.parametrize(
    ("money", "people", "time"),
    [(1e9, 1, 1), (1e-9, 1, 1), (1, 1e9, 1), (1, 1e-9, 1), (1, 1, 86400)],
)
def test_units_change_nothing(money, people, time):
    problem = case("platform_units")
    scaled = problem.replace(
        capability=problem.capability * money,
        capacity=problem.capacity * people,
        followers=problem.followers * people,
        conversion=problem.conversion * people / money,
        word_of_mouth=problem.word_of_mouth * people,
        fee=problem.fee / people / time,
        traffic=problem.traffic / time,
        discount_rate=problem.discount_rate / time,
    )
    plain, found = numeric(problem), numeric(scaled)
    assert found.npv == pytest.approx(float(plain.npv) * money, rel=1e-9, abs=0)
    np.testing.assert_allclose(found.policy.times, plain.policy.times * time, rtol=1e-5)
    np.testing.assert_allclose(found.policy.shares, plain.policy.shares, atol=1e-5)


def test_order_changes_nothing():
    problem, order = population(10), np.random.default_rng(1).permutation(10)
    fields = ("capability", "capacity", "followers")
    plain = numeric(problem)
    found = numeric(problem.replace(**{field: getattr(problem, field)[order] for field in fields}))
    np.testing.assert_allclose(found.policy.times, plain.policy.times, rtol=1e-5)
    np.testing.assert_allclose(found.policy.shares, plain.policy.shares[:, order], atol=1e-5)


def test_new_values_and_names_are_not_traced_again(never_traced):
    float(numeric(case()).upper_bound)
    with never_traced():
        other = case(fee=3, capability=[1.1, 2.5], traffic=7, names=["a", "b"])
        float(numeric(other, tolerance=1e-5).upper_bound)


def test_progress_rises_and_changes_nothing():
    seen = []
    found = numeric(case(), progress=lambda done, words: seen.append(done))
    assert len(seen) > 3 and seen == sorted(seen) and seen[0] >= 0 and seen[-1] <= 1
    assert found.npv == numeric(case()).npv


def test_the_gradient_matches_the_reference():
    slope = jax.grad(lambda problem: numeric(problem).npv)(case())
    found = [slope.conversion, slope.word_of_mouth, slope.fee, slope.discount_rate, slope.traffic]
    expected = [4.3456869, 0.5671436, 33.4015775, -100.7996987, 3.3996544]
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_other_results_refuse_a_derivative():
    with pytest.raises(RuntimeError, match="only `npv` has a derivative"):
        jax.grad(lambda fee: numeric(case(fee=fee)).ceiling.sum())(2.0)


@pytest.mark.slow
def test_a_batch_reports_a_bad_member_and_solves_the_rest():
    def outcome(fee):
        found = numeric(case(fee=fee), throw=False)
        return found.npv, found.status == Status.converged, found.status == Status.invalid_problem

    npv, converged, invalid = jax.jit(jax.vmap(outcome))(jnp.array([2.0, -1.0]))
    assert npv[0] == pytest.approx(BASE["expected"]["npv"], rel=1e-6)
    assert (converged.tolist(), invalid.tolist()) == ([True, False], [False, True])


def test_a_warm_start_replans_in_fewer_steps():
    first = numeric(case())
    later = case(followers=first.followers_at(0.1) * np.array([0.97, 1]))
    warm, cold = numeric(later, warm_start=first), numeric(later)
    assert_optimal(warm, solve(later).npv)
    assert warm.steps < 0.7 * cold.steps


def test_bad_options_are_refused():
    with pytest.raises(InputError, match="between 0 and 1"):
        numeric(case(), tolerance=0)
    with pytest.raises(InputError, match="give a TranscriptionSolution"):
        numeric(case(), warm_start=solve(case()))
    with pytest.raises(InputError, match="creators come or go"):
        numeric(case("platform_units"), warm_start=numeric(case()))

"""A budget of moved traffic, categories and promises, against a linear programme."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from cases import realistic
from hypothesis import given
from hypothesis import strategies as st
from linear_programme import best_by_highs, breach, ruled_platform, view_values
from runge_kutta import stepped
from typer.testing import CliRunner

from jaxalloc import InputError, Problem, Schedule, Status, load_problem, save_problem, simulate
from jaxalloc._creators.problem import limit_fields_in_numpy
from jaxalloc._limits.limits import limits_of
from jaxalloc._limits.pricing import Prices, best_shares, dual_value, nearest_shares
from jaxalloc.scripts._main import app
from jaxalloc.solvers import compare, explain, plan, solve
from jaxalloc.validation import validate

GIVEN = ruled_platform(20)
RULES = ("min_traffic", "category", "min_category_ratio", "max_category_ratio", "max_moved")


def gain(given, shares):
    return view_values(given) @ (shares - given["usual_traffic"] / given["traffic"])


def run(*arguments):
    result = CliRunner().invoke(app, [str(argument) for argument in arguments])
    assert result.exit_code == 0, result.output
    return result


@given(
    st.integers(0, 10**6),
    st.integers(3, 40),
    st.sampled_from([0, 0.01, 0.03, 0.1, 1]),
    st.sampled_from([(1, 1), (0.9, 1.02), (1.01, 2), (0.97, 1e3), (0, 1e3)]),
)
def test_prices_find_what_highs_does_and_only_a_real_clash_is_refused(seed, size, budget, ratios):
    rules = dict(zip(RULES[2:], (*ratios, budget), strict=True))
    given = ruled_platform(size, seed) | rules
    if seed % 2:
        del given["min_traffic"]
    values = view_values(given)
    best = best_by_highs(given, values)
    if best is None:
        with pytest.raises(InputError):
            Problem(**given)
        return
    limits = limits_of(limit_fields_in_numpy(Problem(**given)), size)
    prices, shares = best_shares(values, limits)
    assert breach(given, shares) < 1e-12
    assert values @ shares == pytest.approx(values @ best, rel=1e-6)
    assert values @ best * (1 - 1e-9) <= dual_value(values, limits, prices)
    assert dual_value(values, limits, prices) <= values @ best * (1 + 1e-4)
    assert breach(given, nearest_shares(np.full(size, 1 / size), limits)) < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("size", [20, 2000])
def test_a_plan_wins_what_the_linear_programme_does(size):
    given = ruled_platform(size)
    found = plan(Problem(**given), 7)
    assert breach(given, np.asarray(found.solution.policy.shares)) < 1e-9
    best = best_by_highs(given, view_values(given))
    assert gain(given, np.asarray(found.share)) > 0.999 * gain(given, best)


@pytest.mark.slow
def test_the_prices_of_limits_are_what_easing_them_gains():
    def best_gain(**changes):
        return (
            7 * GIVEN["traffic"] * gain(GIVEN, best_by_highs(GIVEN | changes, view_values(GIVEN)))
        )

    found = plan(Problem(**GIVEN), 7)
    why = explain(found)
    assert {"min_traffic", "max_moved"} <= why.limit_prices.keys()
    for key in ("min_ratio", "max_ratio", "min_traffic", *RULES[2:]):
        step = 1e-4 if key.startswith("max") else -1e-4
        slope = (best_gain(**{key: GIVEN[key] * (1 + step)}) - best_gain()) / 1e-4
        assert why.limit_prices.get(key, 0) == pytest.approx(0.01 * slope, rel=0.02, abs=1e-3), key
    rows = why.to_frame().with_columns(ratio=np.asarray(found.ratio))
    for reason, ratio in {"min_ratio": 0.5, "max_moved": 1, "min_traffic": 2.2}.items():
        held = rows.filter(reason=reason)
        assert len(held) and np.allclose(held["ratio"], ratio)


@pytest.mark.slow
def test_the_rules_hold_with_saturation_and_diminishing_returns_and_have_a_gradient():
    given = realistic(20, churn=3e-4, lift=0.68, diminishing_returns=0.45)
    given |= {key: GIVEN[key] for key in RULES[1:]}
    found = solve(Problem(**given))
    times, shares = found.policy.times, np.asarray(found.policy.shares)
    won = float(found.npv - found.usual_npv)
    assert breach(given, shares) < 1e-9 and won > 0 and found.npv <= found.upper_bound < np.inf
    assert found.npv == pytest.approx(stepped(given, times, shares)[0], abs=1e-3 * won)

    def npv(budget):
        return solve(Problem(**given | {"max_moved": budget})).npv

    slope = float(npv(0.065) - npv(0.055)) / 0.01
    assert jax.grad(npv)(0.06) == pytest.approx(slope, rel=0.05)


@pytest.mark.slow
def test_the_simple_rules_obey_them_and_validation_passes():
    problem = Problem(**GIVEN)
    for name, standing in compare(problem, weight=0.0, kappa=100.0).policies.items():
        if name not in ("optimal", "usual"):
            shares = standing.policy(0.0, problem.followers, problem)
            assert breach(GIVEN, np.asarray(shares)) < 1e-9, name
            assert standing.gap > -1e-6
    assert validate(problem).passed
    beyond = best_by_highs(GIVEN | {"max_moved": 0.08}, view_values(GIVEN))
    found = simulate(problem, Schedule([0], [beyond]), throw=False)
    assert found.status == Status.infeasible_policy


@pytest.mark.slow
def test_the_command_gives_reasons_keeps_a_holdout_and_says_when_it_replaces_a_contract(tmp_path):
    contract = np.where(np.arange(20) == np.argsort(GIVEN["usual_traffic"])[3], 1.2, 0.5)
    save_problem(Problem(**GIVEN | {"min_ratio": contract}), path := tmp_path / "p.toml")
    said = run("plan", path, "--period", 7, "--min-ratio", 0.5, "--holdout", 0.2, "--json")
    found = json.loads(said.stdout)
    assert "replaces the own min_ratio of 1 creator" in " ".join(said.stderr.split())
    assert breach(GIVEN, np.array([row["share"] for row in found["creators"]])) < 1e-9
    assert "min_traffic" in {row["reason"] for row in found["creators"]} & set(
        found["limit_prices"]
    )


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"max_moved": 0.01}, r"max_moved.*too little for min_traffic.*must move 0\.0\d+"),
        ({"min_category_ratio": 1.1, "max_category_ratio": 2}, "min_category_ratio.*sum to 1.1"),
        ({"max_category_ratio": {"de": 0.4}, "min_category_ratio": 0}, "'de'.*Raise it to 0"),
        ({"min_category_ratio": {"ed": 1}}, "'ed', which has no creator"),
        ({"category": None}, "needs each creator's category"),
        ({"category": ["de"]}, "1 names for 20"),
        ({"max_share": 0.001}, "floor above the cap"),
        ({"max_moved": 5}, "such as 0.05"),
        ({"traffic": [[0, 1e6], [1, 0]]}, "while traffic is zero"),
    ],
)
def test_rules_that_no_plan_can_meet_are_refused_at_once(changes, words):
    with pytest.raises(InputError, match=words):
        Problem(**GIVEN | changes)


def test_they_are_stored_and_a_category_may_have_its_own(tmp_path):
    problem = Problem(**GIVEN | {"min_category_ratio": {"en": 0.8}})
    save_problem(problem, path := tmp_path / "p.toml")
    again = load_problem(path)
    assert again.category.tolist() == GIVEN["category"] and again.max_moved == 0.06
    assert again.min_category_ratio.tolist() == [0, 0.8, 0]
    assert np.all(again.max_category_ratio == 1.005)
    np.testing.assert_array_equal(again.min_traffic, GIVEN["min_traffic"])


def test_the_sample_still_opens():
    problem = load_problem(Path(__file__).parents[1] / "samples" / "joint_limits_v3.toml")
    assert problem.max_moved == 0.3 and problem.min_category_ratio.tolist() == [0, 0.8, 0]
    assert list(problem.category) == ["de", "en", "fr"] * 2 and problem.min_traffic.any()


def test_a_column_of_categories_without_limits_changes_nothing(tmp_path):
    (tmp_path / "c.csv").write_text("name,category,capability\na,en,2\nb,,1.5\n")
    top = "traffic=10\ndiscount_rate=1\nfee=2\nconversion=1\ncapacity=10\nfollowers=1\n"
    (tmp_path / "p.toml").write_text(top + 'creators = "c.csv"')
    problem = load_problem(tmp_path / "p.toml")
    assert list(problem.category) == ["en", ""] and solve(problem).method == "index"


@pytest.mark.slow
def test_a_table_of_demand_finds_what_highs_does_from_any_guess():
    rules = ruled_platform(900)
    limits = jax.device_put(limits_of(limit_fields_in_numpy(Problem(**rules)), 900))
    find = jax.jit(best_shares)
    guess, _ = find(view_values(rules), limits, Prices.single(0.0, limits))
    for factor in (1.0, 1e-3, 1e3):
        values = factor * np.random.default_rng(1).permutation(view_values(rules))
        _, shares = find(values, limits, guess)
        assert breach(rules, np.asarray(shares)) < 1e-11
        assert values @ shares == pytest.approx(values @ best_by_highs(rules, values), rel=1e-6)

"""The heuristics against finely time-stepped NumPy."""

import jax
import numpy as np
import pytest
from cases import CASES, case, population
from numpy.testing import assert_allclose
from oracles import growth, highest, time_stepped

from jaxalloc import (
    EvenSplit,
    FollowerBase,
    FollowerGrowth,
    InputError,
    MeasuredGrowth,
    Myopic,
    NeuralPolicy,
    Proportional,
    Status,
    simulate,
)
from jaxalloc.solvers import IndexRule
from jaxalloc.solvers._score import score

BASE = CASES["bass_reversal"]["problem"]
CAPABILITY = np.array(BASE["capability"])
LIMITED = {"churn": 0.3, "min_share": 0.1, "max_share": 0.7}
# The oracle's own error: it switches up to one step late.
STEPPING = 1e-4


def by_growth(given, kappa, most=1.0):
    return highest(lambda followers: CAPABILITY * (1 + kappa * growth(given, followers)), most)


@pytest.mark.parametrize(
    "name", [name for name in CASES if "myopic_npv" in CASES[name]["expected"]]
)
def test_myopic_matches_the_reference(name):
    expected = CASES[name]["expected"]["myopic_npv"]
    assert_allclose(score(case(name), Myopic()).npv, expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("name", "kappa"),
    [("bass_reversal", 2), ("bass_reversal", 0.1), ("both_accelerating", 2), ("linear", 2)],
)
def test_follower_growth(name, kappa):
    given = CASES[name]["problem"]
    found = score(case(name), FollowerGrowth(kappa)).npv
    assert_allclose(found, time_stepped(given, by_growth(given, kappa)), rtol=STEPPING)
    assert_allclose(simulate(case(name), FollowerGrowth(kappa), times=[1]).npv, found, rtol=1e-8)


@pytest.mark.parametrize(
    ("name", "weight", "steps"),
    # The first hands over in mid-launch, where the oracle pays dearly for being a step late.
    [
        ("bass_reversal", -0.05, 200_000),
        ("bass_reversal", -1, 12_000),
        ("bass_no_reversal", 1, 12_000),
    ],
)
def test_follower_base(name, weight, steps):
    rule = highest(lambda followers: CAPABILITY * (1 + weight * followers))
    expected = time_stepped(CASES[name]["problem"], rule, steps)
    assert_allclose(score(case(name), FollowerBase(weight)).npv, expected, rtol=STEPPING)


@pytest.mark.parametrize(
    ("policy", "rule"),
    [
        (EvenSplit(), lambda followers: np.array([0.5, 0.5])),
        (Proportional(), lambda followers: followers / followers.sum()),
    ],
)
def test_splits(policy, rule):
    expected = time_stepped(BASE | {"followers": [1, 2]}, rule)
    assert_allclose(score(case(followers=[1, 2]), policy).npv, expected, rtol=STEPPING)


def test_follower_growth_among_many():
    problem, rows = population(100), np.eye(100)
    given = {key: np.asarray(getattr(problem, key)) for key in BASE}

    def rule(followers):
        return rows[np.argmax(given["capability"] * (1 + 2 * growth(given, followers)))]

    # The oracle serves one of many equals at a time; that error halves with the step.
    coarse, fine = (time_stepped(given, rule, steps) for steps in (30_000, 60_000))
    assert_allclose(score(problem, FollowerGrowth(2.0)).npv, 2 * fine - coarse, rtol=STEPPING)


def test_index_rule_is_the_optimum_in_the_base_model():
    expected = CASES["both_accelerating"]["expected"]["npv"]
    assert_allclose(score(case("both_accelerating"), IndexRule()).npv, expected, rtol=1e-8)


def test_equal_scores_share_without_chatter():
    policy, times = FollowerGrowth(2.0), np.linspace(0.6, 0.8, 9)
    paths = [simulate(case(), policy, times=[time]) for time in times]
    shares = np.array([path.traffic[0, 0] / 10 for path in paths])
    assert np.all((shares > 0.2) & (shares < 0.8))
    assert np.abs(np.diff(shares, 2)).max() < 0.02
    for path in paths:
        assert_allclose(*policy.score(case(), path.followers[0]), rtol=1e-7)


def test_exact_ties_are_split_evenly():
    twins = case(capability=[2, 2], capacity=[10, 10], followers=[6, 6])
    assert_allclose(simulate(twins, FollowerGrowth(2.0), times=[0.05]).traffic, [[5, 5]])
    assert_allclose(Myopic()(0.0, twins.followers, twins), [0.5, 0.5])
    assert_allclose(Proportional()(0.0, np.zeros(2), twins), [0.5, 0.5])


def test_follower_growth_with_churn_and_limits():
    given = BASE | LIMITED
    outcome = score(case(**LIMITED), FollowerGrowth(2.0))
    assert outcome.status == Status.converged
    assert_allclose(outcome.npv, time_stepped(given, by_growth(given, 2, 0.7)), rtol=STEPPING)


def test_a_rule_stops_serving_a_creator_whom_an_own_law_has_filled():
    def law(followers, creator):
        return (2 + 20 * followers / creator.capacity) * (1 - followers / creator.capacity)

    npv = score(case(**LIMITED, traffic=5000.0, growth=law), FollowerGrowth(2.0)).npv
    # Both stay nearly full, so the more capable one gets its cap.
    traffic, fees = 5000 * np.array([0.7, 0.3]), BASE["fee"] * np.array(BASE["capacity"])
    assert_allclose(npv, CAPABILITY @ (traffic + fees), rtol=1e-3)


@pytest.mark.slow
def test_a_rule_has_its_gradient_where_a_full_creator_takes_the_rest():
    problem = population(3, traffic=5000.0, churn=0.3, max_share=0.7)
    npv = jax.jit(jax.value_and_grad(lambda kappa: score(problem, FollowerGrowth(kappa)).npv))
    assert_allclose(npv(2.0)[1], (npv(2.001)[0] - npv(1.999)[0]) / 0.002, rtol=1e-3)


@pytest.mark.parametrize(
    ("floor", "cap", "expected"),
    [([0.1, 0.1], [0.7, 0.7], 0.7), ([0.2, 0.8], [0.9, 0.9], 0.2), ([0.4, 0.1], [0.4, 0.9], 0.4)],
)
def test_every_rule_obeys_the_limits(floor, cap, expected):
    problem = case(min_share=floor, max_share=cap)
    rules = [Myopic(), Proportional(), FollowerBase(1.0), FollowerGrowth(2.0)]
    rules.append(NeuralPolicy(jax.random.key(0)))
    for rule in rules:
        shares = _shares_now(rule, problem)
        assert_allclose(shares, [expected, 1 - expected], rtol=1e-12, err_msg=str(type(rule)))
        assert np.all((shares >= np.array(floor)) & (shares <= np.array(cap)))
    even = min(0.5, expected)
    assert_allclose(_shares_now(EvenSplit(), problem), [even, 1 - even], rtol=1e-12)


@jax.jit
def _shares_now(rule, problem):
    return rule(0.0, problem.followers, problem)


def test_measured_growth_tries_everyone_and_then_follows_the_growth():
    schedule = MeasuredGrowth(2.0).unroll(case())
    assert_allclose(schedule.shares[0], [0.5, 0.5])
    found = simulate(case(), schedule, times=[]).npv
    assert_allclose(found, time_stepped(BASE, by_growth(BASE, 2)), rtol=1e-3)


@pytest.mark.slow
def test_the_gradient_of_a_rule_in_rounds_moves_the_rounds_too():
    def npv(traffic):
        # The second creator cannot grow.
        problem = case(traffic=traffic, conversion=[1, 0], word_of_mouth=[20, 0])
        return score(problem, MeasuredGrowth(2.0, rounds=16)).npv

    npv = jax.jit(jax.value_and_grad(npv))
    assert_allclose(npv(50.0)[1], (npv(50.001)[0] - npv(49.999)[0]) / 0.002, rtol=1e-5)


def test_noisy_measurements_are_seeded_and_never_beat_the_optimum():
    first, again, other = (
        MeasuredGrowth(2.0, noise=0.5, seed=seed).unroll(case()) for seed in (0, 0, 1)
    )
    assert np.array_equal(first.shares, again.shares)
    assert not np.array_equal(first.shares, other.shares)
    expected = CASES["bass_reversal"]["expected"]
    assert expected["myopic_npv"] < simulate(case(), first, times=[]).npv < expected["npv"]


@pytest.mark.parametrize(
    "build",
    [lambda: FollowerGrowth(-1), lambda: FollowerBase(np.nan), lambda: MeasuredGrowth(1, noise=-1)],
)
def test_bad_parameter_is_refused(build):
    with pytest.raises(InputError, match="one finite number"):
        build()

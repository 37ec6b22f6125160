"""Churn, share limits, a horizon, a traffic profile and custom growth."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import CASES, case
from scipy.optimize import fsolve
from scipy_replay import replay
from typer.testing import CliRunner

from jaxalloc import InputError, Schedule, save_problem, simulate
from jaxalloc.scripts._main import app
from jaxalloc.solvers import solve
from jaxalloc.solvers._transcription.creators.long_run import find_long_run

BASE = CASES["bass_reversal"]["problem"]
CHURN, LIMITS, HORIZON = {"churn": 0.3}, {"min_share": 0.1, "max_share": 0.7}, {"horizon": 1}
PROFILE = {"traffic": [[0, 4], [0.1, 25], [0.5, 10]]}
TOGETHER = CHURN | LIMITS | HORIZON | PROFILE


@pytest.mark.parametrize(
    ("changes", "reference"),
    [(CHURN, 81.848018), (LIMITS, 83.872335), (HORIZON, 46.744691), (PROFILE, 96.893977)],
    ids=str,
)
def test_reaches_the_npv_of_casadi(changes, reference):
    found = solve(case(**changes))
    assert found.method == "transcription"
    assert found.npv >= reference * (1 - 1e-5)
    assert found.npv == pytest.approx(replay(BASE | changes, found.policy), rel=1e-8)
    with pytest.raises(InputError, match="index policy is not exact with"):
        solve(case(**changes), "index")


@pytest.mark.slow
def test_all_four_together():
    found = solve(case(**TOGETHER))
    assert found.npv == pytest.approx(replay(BASE | TOGETHER, found.policy), rel=1e-8)
    assert found.npv <= found.upper_bound <= 1.002 * found.npv
    assert found.policy.shares.min() >= 0.1 and found.policy.shares.max() <= 0.7
    assert found.long_run is None


@pytest.mark.parametrize(
    ("floor", "cap", "shares"),
    [([0.3, 0], [0.3, 1], [0.3, 0.7]), ([0.3, 0.7], 0.9, [0.3, 0.7]), (0.1, 0.5, [0.5, 0.5])],
)
def test_limits_that_leave_no_choice_hold_exactly(floor, cap, shares):
    found = solve(case(min_share=np.broadcast_to(floor, 2), max_share=np.broadcast_to(cap, 2)))
    assert (found.policy.shares >= np.array(floor)).all()
    assert (found.policy.shares <= np.array(cap)).all()
    np.testing.assert_allclose(found.policy.shares, [shares] * len(found.price), rtol=0, atol=1e-15)
    assert len(found.phases) == 1


def test_a_binding_cap_is_met_exactly():
    shares = solve(case(**LIMITS)).policy.shares
    assert shares[0, 0] == shares.max() == 0.7
    np.testing.assert_allclose(shares.sum(1), 1, rtol=0, atol=1e-15)


def test_waiting_for_traffic_only_delays_the_optimum():
    found = solve(case(traffic=[[0, 0], [0.5, 10], [1e3, 9]]))
    best = CASES["bass_reversal"]["expected"]["npv"]
    assert found.npv == pytest.approx(4 + np.exp(-0.5) * (best - 4), rel=1e-5)
    np.testing.assert_allclose(found.entry_time, [0.5, 0.648887], atol=1e-3)


@pytest.mark.parametrize("traffic", [[[0, 10], [0.1, 0], [0.6, 10]], [[0, 4], [0.2, 9], [0.4, 0]]])
def test_a_stretch_without_traffic(traffic):
    found = solve(case(traffic=traffic))
    assert found.npv == pytest.approx(replay(BASE | {"traffic": traffic}, found.policy), rel=1e-8)
    assert found.npv <= found.upper_bound < np.inf
    np.testing.assert_array_equal(found.exposure_at(0.45), found.exposure_at(0.55))


def test_the_steady_state_solves_the_maximum_principle():
    capability, capacity = np.array([2, 1.5]), np.array([10, 15])

    def traffic_and_value(followers):
        filled = followers / capacity
        growth = (capability + 20 * filled) * (1 - filled)
        slope = (20 - capability - 40 * filled) / capacity
        traffic = 0.3 * followers / growth
        return traffic, capability + growth * 2 * capability / (1 + 0.3 - traffic * slope)

    def conditions(followers):
        traffic, value = traffic_and_value(followers)
        return [traffic.sum() - 10, value[0] - value[1]]

    followers = fsolve(conditions, [9.8, 14])
    found = solve(case(**CHURN))
    assert found.long_run.kind == "steady_state"
    np.testing.assert_allclose(found.long_run.followers, followers, rtol=1e-7)
    np.testing.assert_allclose(
        found.long_run.shares, traffic_and_value(followers)[0] / 10, atol=1e-6
    )
    np.testing.assert_allclose(found.ceiling, followers, rtol=1e-7)


def test_a_creator_who_is_never_served_fades_to_nothing():
    long_run = solve(case("never_admitted", followers=[1, 5], churn=0.01)).long_run
    assert long_run.kind == "steady_state"
    assert long_run.followers[1] == pytest.approx(0, abs=1e-6)


def test_a_cycle_is_told_from_a_steady_state():
    problem, times = case(churn=3), np.arange(0, 16, 0.05)
    first = np.arange(len(times)) % 20 < 5
    turns = Schedule(times, np.stack([first, ~first], axis=1))
    long_run = find_long_run(problem, turns, simulate(problem, turns, times=times).followers)
    assert (long_run.kind, long_run.period) == ("cycle", pytest.approx(1, rel=0.02))
    np.testing.assert_allclose(long_run.shares, [0.25, 0.75], atol=0.02)
    assert (long_run.low < long_run.followers).all() and (long_run.followers < long_run.high).all()


@pytest.mark.slow
def test_the_gradient_matches_finite_differences():
    def npv(values):
        churn, cap, horizon, when, rate, fee = values
        traffic = jnp.array([[0, 4], [when, rate], [0.5, 10]])
        changes = {"churn": churn, "max_share": cap, "horizon": horizon, "traffic": traffic}
        return solve(case(**(TOGETHER | changes), fee=fee)).npv

    values = np.array([0.3, 0.7, 1.0, 0.1, 25.0, 2.0])
    steps = np.diag(0.01 * values)
    differences = [(npv(values + step) - npv(values - step)) / (2 * step.sum()) for step in steps]
    np.testing.assert_allclose(jax.grad(npv)(values), differences, rtol=5e-3)


def humps(followers, creator):
    """Two waves of growth, with a trough between them as deep as `word_of_mouth` is high."""
    filled = followers / creator.capacity
    waves = jnp.exp(-(((filled - 0.2) / 0.1) ** 2)) + 2 * jnp.exp(-(((filled - 0.65) / 0.1) ** 2))
    return (creator.conversion * creator.capability + creator.word_of_mouth * waves) * (1 - filled)


@pytest.mark.parametrize("word_of_mouth", [0, 20])
@pytest.mark.slow
def test_a_custom_growth_law_agrees_with_the_exact_solver(word_of_mouth):
    problem = case(growth=humps, word_of_mouth=word_of_mouth)
    exact, found = solve(problem), solve(problem, "transcription")
    assert exact.method == "index"
    assert -1e-7 < (exact.npv - found.npv) / (exact.npv - exact.stock) < 1e-5
    assert found.upper_bound == np.inf


def command(folder, changes, *options):
    save_problem(case(**changes), folder / "problem.toml")
    result = CliRunner().invoke(app, ["solve", str(folder / "problem.toml"), *map(str, options)])
    assert result.exit_code == 0, result.output
    return result.stdout


def test_the_command_says_how_good_the_result_is(tmp_path):
    text = command(tmp_path, CHURN, "--plot", tmp_path / "plot.png")
    assert "transcription, because the index policy is not exact with churn" in text
    assert "within 0.1" in text and "% of the best possible" in text
    assert "Optimality gap" in text and "steady state" in text and "long run share" in text
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_the_command_gives_the_same_in_json(tmp_path):
    result = json.loads(command(tmp_path, CHURN, "--json"))
    assert result["npv"] < 81.848018 < result["upper_bound"] < np.inf
    assert result["certified_gap"] == pytest.approx(1 - result["npv"] / result["upper_bound"])
    assert result["long_run"] == {"kind": "steady_state", "period": None}
    assert sum(row["long_run_share"] for row in result["creators"]) == pytest.approx(1)


@pytest.mark.slow
def test_the_command_with_all_four(tmp_path):
    text = command(tmp_path, TOGETHER, "--sensitivities", "--plot", tmp_path / "plot.svg")
    assert "followers at horizon" in text and "steady state" not in text
    assert float(text.split("\nchurn")[1].split()[0]) < 0

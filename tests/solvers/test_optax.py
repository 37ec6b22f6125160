"""Training with optax through diffrax. Each case fails if the optimiser is taken away."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import CASES, all_rules, case, realistic

from jaxalloc import ControlProblem, Problem, Status
from jaxalloc.solvers import Transcription, solve
from jaxalloc.solvers._transcription.descent import DEFAULT_OPTIMISER

BASE = CASES["bass_reversal"]["expected"]
ADAM = optax.adam(0.05)


def push(time, state, controls, parameters):
    return controls


def stock_less_effort(time, state, controls, parameters):
    return state[0] - controls[0] ** 2 / 2


def shortfall(found):
    return (BASE["npv"] - found.npv) / (BASE["npv"] - found.stock)


@pytest.mark.parametrize("fee", [1.0, 2.0, 3.0])
def test_a_jump_that_the_optimiser_smears_is_placed_where_the_exact_one_is(fee):
    problem = case(word_of_mouth=0, fee=fee)
    trained, exact = solve(problem, "optax"), solve(problem)
    np.testing.assert_allclose(trained.entry_time, exact.entry_time, atol=0.03)


@pytest.mark.slow
def test_under_heavy_churn_both_methods_come_near_the_upper_bound():
    random = np.random.default_rng(12)
    capability, capacity = random.uniform(0.5, 2, 12), random.uniform(5, 30, 12)
    problem = Problem(
        capability=capability,
        capacity=capacity,
        followers=random.uniform(0, 1, 12) * (random.random(12) < 0.6),
        word_of_mouth=random.uniform(5, 30, 12),
        churn=random.uniform(0.2, 2, 12),
        traffic=10,
        conversion=0.2,
        fee=2,
        discount_rate=0.3,
    )
    found = solve(problem)
    assert found.npv > 0.97 * found.upper_bound
    assert solve(problem, "optax").npv == pytest.approx(float(found.npv), rel=1e-3)
    assert jax.jit(lambda problem: solve(problem).npv)(problem) > 0.999 * found.npv


@pytest.mark.parametrize("high", [100.0, 1e4])
def test_a_box_that_is_far_too_wide_does_not_loosen_the_test_of_optimality(high):
    problem = ControlProblem(
        dynamics=push,
        reward=stock_less_effort,
        initial_state=[0.0],
        control_bounds=(0.0, high),
        horizon=1.0,
    )
    assert solve(problem, Transcription(optimiser=ADAM)).npv == pytest.approx(1 / 6, rel=1e-3)


@pytest.mark.parametrize("method", ["optax", Transcription(optimiser=ADAM)])
def test_an_optimum_that_earns_exactly_nothing_converges(method):
    problem = ControlProblem(
        dynamics=push,
        reward=lambda time, state, controls, _: -(state[0] ** 2) - controls[0] ** 2,
        initial_state=[0.0],
        control_bounds=(-1.0, 1.0),
        horizon=1.0,
    )
    assert solve(problem, method).npv == pytest.approx(0, abs=1e-12)


def test_the_default_optimiser_finds_the_reversal_and_tells_how():
    told = []
    found = solve(case(), "optax", progress=lambda fraction, words: told.append(words))
    assert found.method == "optax" and 0 < shortfall(found) < 1e-4
    assert len(found.losses) == found.steps
    assert -found.losses[0] < 0.98 * found.npv
    assert -found.losses[-1] == pytest.approx(float(found.npv), rel=1e-4)
    assert any("NPV 85.1" in words for words in told)


@pytest.mark.slow
def test_all_rules_are_kept_and_the_default_methods_gain_is_earned():
    given = all_rules(realistic(12, churn=3e-4), categories=3) | {"horizon": 365}
    found = solve(Problem(**given), "optax")
    schedule, usual = found.policy, given["usual_traffic"] / given["traffic"]
    best = solve(Problem(**given)).npv - found.usual_npv
    assert found.npv - found.usual_npv > 0.999 * best > 0
    shares = np.asarray(schedule.shares)
    assert np.abs(shares - usual).sum(1).max() / 2 < 0.05 + 1e-9
    totals = shares.reshape(len(shares), -1, 3).sum(1) / usual.reshape(-1, 3).sum(0)
    assert np.abs(totals - 1).max() < 0.01 + 1e-9


def moves(time, state, controls, given):
    return jnp.array([state[1], controls[0]])


def effort(time, state, controls, given):
    return -given["hurry"] - controls[0] ** 2 / 2


def wall(time, state, controls, given):
    return state[:1] - given["wall"]


def arrives(state, given):
    return state - given["goal"]


def cart(first, goal, *, hurry, limit, horizon_bounds):
    return ControlProblem(
        dynamics=moves,
        reward=effort,
        path_inequality=wall,
        terminal_equality=arrives,
        initial_state=first,
        control_bounds=(-20, np.inf),
        control_guess=0,
        horizon=1,
        horizon_bounds=horizon_bounds,
        parameters={"hurry": hurry, "wall": limit, "goal": np.array(goal, float)},
    )


def bryson_denham(limit=0.12):
    """Its optimum is −4/(9 · limit) at any horizon beyond 6 · limit."""
    return cart([0, 1], [0, -1], hurry=0.0, limit=limit, horizon_bounds=(0.9, 1))


def test_plain_adam_keeps_a_path_and_a_terminal_constraint():
    found = solve(bryson_denham(), Transcription(optimiser=ADAM))
    assert found.npv == pytest.approx(-4 / 9 / 0.12, rel=1e-3)
    assert found.violation < 1e-4
    assert found.multipliers.path_inequality.sum() == pytest.approx(4 / 9 / 0.12**2, rel=2e-2)
    assert found.method == "optax" and len(found.losses) == found.steps


def test_plain_adam_settles_in_a_box_far_wider_than_its_control_needs():
    found = solve(bryson_denham().replace(control_bounds=(-20, 20)), Transcription(optimiser=ADAM))
    assert found.npv == pytest.approx(-4 / 9 / 0.12, rel=1e-3)


def test_plain_adam_finds_a_free_horizon():
    # A trip of 1 in a time T takes an effort of 6/T³, so at a price of 1.125 for time T is 2.
    problem = cart([0, 0], [1, 0], hurry=1.125, limit=2.0, horizon_bounds=(0, np.inf))
    found = solve(problem, Transcription(optimiser=ADAM))
    assert found.npv == pytest.approx(-3, rel=1e-3)
    assert found.horizon == pytest.approx(2, rel=3e-2)


@pytest.mark.slow
def test_the_npv_has_its_gradient_under_jit():
    def npv(limit):
        return solve(bryson_denham(limit), Transcription(optimiser=ADAM)).npv

    value, slope = jax.jit(jax.value_and_grad(npv))(0.12)
    assert value == npv(0.12)
    assert slope == pytest.approx(4 / 9 / 0.12**2, rel=2e-2)


@pytest.mark.slow
@pytest.mark.parametrize("optimiser", [optax.lbfgs(), optax.set_to_zero()], ids=["lbfgs", "none"])
def test_only_an_optimiser_that_moves_solves_a_constrained_problem(optimiser, request):
    found = solve(bryson_denham(), Transcription(optimiser=optimiser), throw=False)
    is_solved = abs(found.npv / (-4 / 9 / 0.12) - 1) < 1e-3
    assert is_solved == (found.status == Status.converged) == ("lbfgs" in request.node.name)


@pytest.mark.slow
def test_shares_leave_a_saddle_at_the_even_split():
    # x(1)² ≤ ∫ u² by Cauchy and Schwarz, so the best of x(1)² − ∫ u² / 2 is 1/2.
    problem = ControlProblem(
        dynamics=lambda time, state, shares, _: shares[:1] - shares[1:],
        reward=lambda time, state, shares, _: -((shares[0] - shares[1]) ** 2) / 2,
        terminal_reward=lambda state, _: state[0] ** 2,
        initial_state=[0],
        controls=2,
        horizon=1,
    )
    assert solve(problem, "optax").npv == pytest.approx(0.5, rel=2e-3)
    hardly = solve(problem, Transcription(optimiser=DEFAULT_OPTIMISER, max_steps=2), throw=False)
    assert hardly.status == Status.not_converged and hardly.npv < 0.1

"""Thresholds, kinks, tables, constants and angles, each against its optimum in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from control_problems import heated_rod

from jaxalloc import ControlProblem, simulate
from jaxalloc.solvers import Transcription, solve

ONE_START = Transcription(starts=1)


def pushed(reward, **more):
    given = {"initial_state": [0.0], "control_bounds": (0, np.inf)} | more
    return ControlProblem(dynamics=lambda time, state, push, _: push, reward=reward, **given)


@pytest.mark.slow
def test_a_threshold_in_the_state_is_reached_at_the_best_time():
    # With the threshold reached at time s, the control is 2 − t after s, and higher before.
    s = np.linspace(0.05, 0.99, 200_001)
    best = (4 / 3 - (1.5 - 2 * s + s**2 / 2) ** 2 / (2 * s) + 10 * (2 - s)).max()
    problem = pushed(lambda time, x, u, _: x[0] + 10 * (x[0] >= 1.5) - u[0] ** 2 / 2, horizon=2)
    assert solve(problem, Transcription(1e-4, starts=1)).npv == pytest.approx(best, rel=3e-4)


def audience(earnings, churn=0.0):
    return ControlProblem(
        dynamics=promoted,
        reward=earnings,
        initial_state=[200.0],
        control_bounds=(0, np.inf),
        horizon=30,
        parameters=churn,
    )


def promoted(time, followers, push, churn):
    return push - churn * followers


def partner_programme(time, followers, push, _):
    return jax.lax.cond(followers[0] >= 1000, lambda: 50.0, lambda: 0.0) - push[0] ** 2 / 200


@pytest.mark.slow
@pytest.mark.parametrize("churn", [1e-9, 0.02, 0.2], ids=["passed", "held", "not worth it"])
def test_a_threshold_far_from_the_first_path_is_reached_if_that_pays(churn):
    # The least effort that reaches 1,000 followers on day s, and then the push that holds them.
    s = np.linspace(0.01, 30, 300_000)
    effort = (1000 - 200 * np.exp(-churn * s)) ** 2 * churn / -np.expm1(-2 * churn * s) / 100
    best = max(((50 - (1000 * churn) ** 2 / 200) * (30 - s) - effort).max(), 0)
    found = solve(audience(partner_programme, churn), ONE_START)
    assert found.npv == pytest.approx(best, rel=2e-4, abs=1e-6)


@pytest.mark.slow
def test_a_jump_that_cannot_be_smoothed_warns_though_the_path_misses_it():
    def by_thousands(time, followers, push, _):
        return 50 * jnp.floor(followers[0] / 1000) - push[0] ** 2 / 200

    with pytest.warns(RuntimeWarning, match="could not smooth"):
        solve(audience(by_thousands), ONE_START)


@pytest.mark.slow
def test_many_stiff_states_that_start_at_zero_take_few_steps():
    found = solve(ControlProblem(**heated_rod(30)(jnp)), Transcription(starts=1, max_steps=60))
    # By CasADi and IPOPT on 100 intervals.
    assert found.npv == pytest.approx(-0.1089948, rel=5e-6)


@pytest.mark.slow
def test_a_cost_with_a_kink_leaves_the_control_at_rest_on_it():
    # A push pays while the price 2 − t is above its cost of 1, and pulling never does.
    problem = pushed(
        lambda time, state, push, _: (2 - time) * push[0] - jnp.abs(push[0]) - push[0] ** 2 / 2,
        control_bounds=(-5, 5),
        horizon=2.5,
    )
    found = solve(problem, ONE_START)
    assert found.npv == pytest.approx(1 / 6, rel=1e-4)
    np.testing.assert_allclose(found.controls_at([0.5, 2])[:, 0], [0.5, 0], atol=1e-3)


@pytest.mark.slow
def test_a_control_has_its_derivative_though_it_jumps_elsewhere():
    # In the first unit of time the best push is 1 − p t. Later a convex reward makes it 0 or 2.
    def profit(time, state, push, p):
        early = (1 - p * time) * push[0] - push[0] ** 2 / 2
        return jnp.where(time < 1, early, (time - 1.6) * push[0] + 0.01 * push[0] ** 2)

    def push(p):
        problem = pushed(profit, control_bounds=(0, 2), horizon=2, breakpoints=[1], parameters=p)
        return solve(problem, ONE_START).controls_at(0.5)[0]

    with pytest.warns(RuntimeWarning, match="A control of this solution jumps") as heard:
        assert jax.grad(push)(0.5) == pytest.approx(-0.5, rel=1e-2)
    assert not [one for one in heard if "no strict maximum" in str(one.message)]


@pytest.mark.slow
def test_a_table_of_prices_is_followed_day_by_day():
    prices = np.random.default_rng(0).uniform(1, 3, 365)

    def profit(time, state, sold, prices):
        return prices[jnp.minimum(time.astype(int), 364)] * sold[0] - sold[0] ** 2 / 2

    found = solve(pushed(profit, horizon=365, parameters=prices), ONE_START)
    assert found.npv == pytest.approx(prices @ prices / 2, rel=5e-6)


@pytest.mark.slow
def test_a_constant_in_the_reward_changes_no_control():
    def profit(time, state, push, other):
        return other + jnp.exp(-8 * time) * push[0] - push[0] ** 2 / 2

    found = solve(pushed(profit, horizon=2, parameters=1e9), ONE_START)
    assert found.controls_at(0.1)[0] == pytest.approx(np.exp(-0.8), rel=1e-2)
    assert found.npv - 2e9 == pytest.approx(1 / 32, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("speed", "words"),
    [
        (lambda time, state, at: 1.0 * (time < at), "not among its breakpoints"),
        (lambda time, state, at: jnp.where(state < at, 1.0, 0.5), "threshold in the state"),
    ],
    ids=["time", "state"],
)
def test_a_gradient_that_misses_a_switch_warns(speed, words):
    def npv(at):
        problem = ControlProblem(
            dynamics=lambda time, state, push, at: push * speed(time, state, at),
            terminal_reward=lambda state, _: state[0],
            initial_state=[0.0],
            control_bounds=(0, 1),
            horizon=2,
            parameters=at,
        )
        return simulate(problem, lambda *_: jnp.ones(1)).npv

    with pytest.warns(RuntimeWarning, match=words):
        jax.block_until_ready(jax.grad(npv)(0.7))
        jax.effects_barrier()


def test_noise_does_not_step_over_a_sale_and_gives_each_paths_npv():
    problem = pushed(
        lambda time, state, push, _: state[0] * (1 + 30 * (time >= 200) * (time < 201)),
        initial_state=[1.0],
        horizon=365,
        diffusion=lambda *_: jnp.full((1, 1), 1e-4),
    )
    run = simulate(problem, lambda *_: jnp.zeros(1), key=jax.random.key(0), paths=64)
    assert run.npv == pytest.approx(395, rel=1e-3)
    assert run.path_npvs.shape == (64,) and run.path_npvs.mean() == pytest.approx(float(run.npv))


@pytest.mark.slow
def test_two_thresholds_are_not_narrowed_beyond_what_the_mesh_resolves():
    # While it forgoes a reward of R, the best push is √(2R): so √12 up to 3, and then √8 up to 6.
    def two_tiers(time, state, push, _):
        return 2.0 * (state[0] >= 3) + 4.0 * (state[0] >= 6) - push[0] ** 2 / 2

    exact = 48 - 3 * np.sqrt(12) - 3 * np.sqrt(8)
    assert solve(pushed(two_tiers, horizon=8.0)).npv == pytest.approx(exact, rel=2e-4)


@pytest.mark.slow
def test_optax_is_not_stopped_by_a_kink():
    problem = pushed(
        lambda time, state, push, _: -jnp.abs(state[0]),
        initial_state=[1.0],
        control_bounds=(-1, 1),
        horizon=3.0,
    )
    assert solve(problem, "optax").npv == pytest.approx(-0.5, rel=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("verb", [solve, lambda it: simulate(it, lambda *_: jnp.ones(1))])
def test_a_gradient_that_is_lost_in_a_branch_not_taken_warns(verb):
    def reward(time, state, push, size):
        return state[0] - push[0] ** 2 / 2 + jnp.where(time > 1, jnp.sqrt(size * (time - 1)), 0.0)

    with pytest.warns(RuntimeWarning, match="gradient is NaN"):
        slope = jax.grad(lambda size: verb(pushed(reward, horizon=2.0, parameters=size)).npv)(0.7)
        assert np.isnan(slope)

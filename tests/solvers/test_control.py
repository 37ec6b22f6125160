"""General dynamics, checked on catalyst mixing from the COPS test set."""

import os
import subprocess
import sys

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import case
from jax.flatten_util import ravel_pytree
from matplotlib.figure import Figure
from scipy.linalg import expm

from jaxalloc import (
    ControlProblem,
    InputError,
    NeuralPolicy,
    Schedule,
    SolverError,
    Status,
    load_policy,
    save_policy,
    simulate,
)
from jaxalloc.plots import plot_control, plot_shares
from jaxalloc.solvers import Transcription, search, solve
from jaxalloc.solvers._transcription.control.collocation.tuning import INTERIOR_POINT


def reactions(time, state, shares, speed):
    exchange = shares[0] * (speed * state[1] - state[0])
    return jnp.array([exchange, -exchange - shares[1] * state[1]])


def product(state, speed):
    return 1 - state.sum()


def catalyst(**changes):
    given = {"dynamics": reactions, "terminal_reward": product, "parameters": 10.0}
    return ControlProblem(
        **(given | {"initial_state": [1, 0], "controls": 2, "horizon": 1} | changes)
    )


def by_matrix_exponentials(schedule):
    state = np.array([1.0, 0.0])
    for length, (mix, _) in zip(np.diff(schedule.times, append=1), schedule.shares, strict=True):
        state = expm(length * np.array([[-mix, 10 * mix], [mix, -9 * mix - 1]])) @ state
    return 1 - state.sum()


def test_catalyst_mixing_has_the_published_value():
    found = solve(catalyst())
    assert found.npv == pytest.approx(4.80556e-2, abs=1e-6)
    assert found.npv == pytest.approx(by_matrix_exponentials(found.policy), rel=1e-8)
    assert found.upper_bound == np.inf and found.optimality_gap < 1e-5
    assert repr(found).startswith("Local optimum, converged")
    assert found.to_frame().columns == ["time", "share_0", "share_1", "state_0", "state_1"]


def test_a_coarse_integrator_changes_the_reported_npv():
    found = solve(catalyst(), Transcription(1e-3, integrator=diffrax.Euler()), throw=False)
    assert 1e-7 < abs(found.npv / by_matrix_exponentials(found.policy) - 1) < 1e-2


def test_the_control_is_bang_singular_bang():
    found = solve(catalyst())
    np.testing.assert_array_equal(found.shares_at([0, 0.12, 0.75, 0.99])[:, 0], [1, 1, 0, 0])
    np.testing.assert_allclose(
        found.shares_at(np.linspace(0.17, 0.66, 50))[:, 0], 0.22714, atol=2e-4
    )
    assert 1 - found.states_at(1.0).sum() == pytest.approx(float(found.npv), rel=1e-8)


def test_a_solution_suits_a_notebook(never_traced):
    found = solve(catalyst())
    assert found.status == "converged" and found.status != "truncated"
    assert f"{found.status}" == "converged"
    with pytest.raises(InputError, match="converged"):
        assert found.status == "convergd"
    upper, lower = plot_control(found, Figure().subplots(2), states=["A", "B"])
    assert [text.get_text() for text in upper.get_legend().get_texts()] == ["A", "B"]
    assert 1 - sum(line.get_ydata()[-1] for line in upper.lines) == pytest.approx(float(found.npv))
    assert [line.get_ydata()[0] for line in lower.lines] == [1, 0]
    assert len(plot_shares(found, Figure().subplots()).lines) == 2
    with never_traced():
        assert found.states_at(np.zeros((5, 31))).shape == (5, 31, 2)


def test_jit_runs_the_same_search_even_of_a_closure():
    def npv(speed):
        return solve(catalyst(dynamics=lambda *given: reactions(*given[:3], speed))).npv

    traced = jax.jit(lambda speed: solve(catalyst(parameters=speed)))(10.0)
    found = solve(catalyst())
    assert traced.npv == found.npv and traced.steps == found.steps
    times = np.linspace(0, 1, 50)
    np.testing.assert_allclose(traced.controls_at(times), found.controls_at(times), atol=1e-15)
    assert jax.jit(npv)(10.0) == pytest.approx(float(found.npv), rel=1e-9)


@pytest.mark.slow
def test_a_neural_policy_is_trained_and_stored(tmp_path):
    trained = search(catalyst(), NeuralPolicy(jax.random.key(0), problem=catalyst()), steps=100)
    assert 0.046 < trained.npv < 0.0480557
    save_policy(trained.policy, tmp_path / "policy.json")
    assert eqx.tree_equal(load_policy(tmp_path / "policy.json"), trained.policy)


def test_a_long_round_reports_its_steps_and_ends_where_it_would_have(monkeypatch):
    whole, told = solve(catalyst(), Transcription(starts=1)), []
    monkeypatch.setitem(vars(INTERIOR_POINT), "work_at_once", 0)
    found = solve(catalyst(), Transcription(starts=1), progress=lambda _, words: told.append(words))
    assert len(told) == found.steps == whole.steps
    assert found.npv == pytest.approx(float(whole.npv), rel=1e-12)


def test_a_cap_holds_exactly_and_costs():
    found = solve(catalyst(max_share=[0.5, 1]))
    assert found.policy.shares[:, 0].max() == 0.5
    assert found.npv < 4.8e-2


def test_the_gradient_matches_finite_differences():
    def npv(values):
        speed, horizon, cap = values
        limits = jnp.array([cap, 1.0])
        return solve(catalyst(parameters=speed, horizon=horizon, max_share=limits)).npv

    values = np.array([10.0, 1.0, 0.5])
    steps = np.diag(0.02 * values)
    differences = [(npv(values + step) - npv(values - step)) / (2 * step.sum()) for step in steps]
    np.testing.assert_allclose(jax.grad(npv)(values), differences, rtol=5e-3)


def test_a_warm_start_takes_fewer_steps():
    nearby = catalyst(parameters=10.5)
    warm, cold = solve(nearby, warm_start=solve(catalyst())), solve(nearby)
    assert warm.npv == pytest.approx(float(cold.npv), rel=1e-5)
    assert warm.steps < cold.steps


def test_dynamics_that_blow_up_are_reported():
    found = solve(catalyst(parameters=-1e4), throw=False)
    assert found.status == Status.integration_failed


def test_shares_off_the_simplex_are_reported():
    with pytest.raises(SolverError, match="do not sum to 1"):
        simulate(catalyst(), Schedule([0], [[0.5, 0.6]]))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"controls": 0}, "number of shares"),
        ({"terminal_reward": None}, "a terminal_reward or both"),
        ({"horizon": None}, "needs a horizon"),
        ({"horizon": None, "terminal_reward": None, "reward": lambda *_: 1.0}, "give a horizon"),
        ({"initial_state": [1, np.nan]}, "finite"),
        ({"parameters": np.nan}, "NaN"),
        ({"min_share": 0.6}, "lower the floors"),
        ({"max_share": [1, 1, 1]}, "one number, or 2"),
        ({"dynamics": 3}, "must be a function"),
        ({"dynamics": lambda *_: jnp.zeros(3)}, "one rate a state"),
        ({"reward": lambda *_: jnp.zeros(2)}, "return one number"),
    ],
)
def test_bad_input_names_its_remedy(changes, words):
    with pytest.raises(InputError, match=words):
        catalyst(**changes)


def test_the_index_method_is_refused():
    with pytest.raises(InputError, match="general dynamics"):
        solve(catalyst(), "index")


def growing(growth):
    return ControlProblem(
        dynamics=compound,
        reward=wealth,
        initial_state=[1],
        controls=2,
        discount_rate=1,
        parameters=growth,
    )


def compound(time, state, shares, growth):
    return growth * shares[0] * state


def wealth(time, state, shares, growth):
    return state[0]


@pytest.mark.slow
def test_endless_growth_is_solved_or_owned_up_to():
    for growth in (0.2, 0.55):
        found = solve(growing(growth))
        assert found.npv == pytest.approx(1 / (1 - growth), rel=5e-6)
        assert found.horizon == np.inf
    for growth in (0.8, 1.0, 1.1):
        assert solve(growing(growth), throw=False).status == Status.truncated


def test_noise_is_refused_and_search_is_named():
    with pytest.raises(InputError, match=r"diffusion.*search\("):
        solve(catalyst(diffusion=lambda *_: jnp.ones((2, 1))))


@pytest.mark.parametrize("starts", [0, 1.5])
def test_the_number_of_starts_is_checked(starts):
    with pytest.raises(InputError, match="whole number from 1"):
        Transcription(starts=starts)


@pytest.mark.slow
def test_a_network_in_the_parameters_has_its_gradient():
    # The network is a price a, and the best of a u − u² / 2 for a unit of time is a² / 2.
    def price(network):
        return network(jnp.ones(1))

    def npv(network):
        problem = ControlProblem(
            dynamics=lambda time, state, controls, _: controls,
            reward=lambda time, state, u, network: price(network) * u[0] - u[0] ** 2 / 2,
            initial_state=[0],
            control_bounds=(-9, 9),
            horizon=1,
            parameters=network,
        )
        return solve(problem).npv

    network = eqx.nn.MLP(1, "scalar", 4, 1, jnp.tanh, key=jax.random.key(0))
    found, _ = ravel_pytree(eqx.filter_grad(npv)(network))
    right, _ = ravel_pytree(eqx.filter_grad(lambda network: price(network) ** 2 / 2)(network))
    np.testing.assert_allclose(found, right, rtol=1e-4)


@pytest.mark.slow
def test_a_network_may_be_the_growth_law():
    network = eqx.nn.MLP(1, "scalar", 4, 1, jnp.tanh, key=jax.random.key(0))

    def law(network, followers, creator):
        filled = followers / creator.capacity
        return jax.nn.softplus(network(filled[None])) * (1 - filled)

    def npv(network):
        return solve(case(growth=eqx.Partial(law, network))).npv

    def shifted(by):
        return eqx.tree_at(lambda one: one.layers[-1].bias, network, replace_fn=lambda b: b + by)

    slope = eqx.filter_grad(npv)(network).layers[-1].bias[0]
    assert slope == pytest.approx(float(npv(shifted(0.01)) - npv(shifted(-0.01))) / 0.02, rel=1e-3)


@pytest.mark.slow
def test_a_script_finds_its_programs_on_disk_and_keeps_its_own_settings(tmp_path):
    script = """
import jax
jax.config.update("jax_enable_x64", True)
from jaxalloc import ControlProblem
from jaxalloc.solvers import solve
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
solve(ControlProblem(dynamics=lambda t, x, u, _: u, reward=lambda t, x, u, _: x[0] - u[0] ** 2,
                     initial_state=[0], control_bounds=(0, 1), horizon=1))
assert jax.config.jax_compilation_cache_dir is None
print(events.count("cache_misses"), events.count("cache_hits"))
"""
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "HOME": str(tmp_path)}
    del environment["JAX_COMPILATION_CACHE_DIR"]
    command = [sys.executable, "-c", script]
    first, again = (subprocess.check_output(command, env=environment).split() for _ in range(2))
    assert int(first[0]) > 0 and first[1] == b"0"
    assert again == [b"0", first[0]]

"""Problems with a diffusion, against closed forms in which noise changes the best policy."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from jaxalloc import ControlProblem, InputError, SolverError, Status, simulate
from jaxalloc.solvers import search

KEY = jax.random.key(0)
SAFE, RISKY, VOLATILITY, AVERSION, YEARS = 0.02, 0.10, 0.25, 2.0, 5.0

# Merton (1969): wealth with a part in a risky asset, and a power utility of it at the end.
PORTFOLIO = ControlProblem(
    dynamics=lambda t, wealth, part, risky: wealth * (SAFE + part * (risky - SAFE)),
    diffusion=lambda t, wealth, part, _: (wealth * part * VOLATILITY)[:, None],
    terminal_reward=lambda wealth, _: wealth[0] ** (1 - AVERSION) / (1 - AVERSION),
    initial_state=[1.0],
    control_bounds=(-np.inf, np.inf),
    horizon=YEARS,
    parameters=RISKY,
)


def expected_utility(part, risky=RISKY):
    certain_growth = SAFE + part * (risky - SAFE) - AVERSION * (part * VOLATILITY) ** 2 / 2
    return jnp.exp((1 - AVERSION) * certain_growth * YEARS) / (1 - AVERSION)


def constant(value, time, state, problem):
    return value[None]


def holding(value):
    return Partial(constant, jnp.asarray(value))


def test_the_mean_its_standard_error_and_the_paths_are_those_of_a_lognormal():
    found = simulate(PORTFOLIO, holding(0.8), key=KEY, paths=4096)
    spread = 0.8 * VOLATILITY * np.sqrt(YEARS)
    deviation = -expected_utility(0.8) * np.sqrt(np.expm1(spread**2))
    assert_allclose(found.standard_error, deviation / 64, rtol=0.05)
    assert abs(found.npv - expected_utility(0.8)) < 3 * found.standard_error
    assert_allclose(np.log(found.states[:, -1, 0]).std(), spread, rtol=0.05)
    assert found.to_frame().shape == (4096 * 65, 4)
    assert "standard error" in str(found)

    assert simulate(PORTFOLIO, holding(0.8), key=KEY, paths=4096).npv == found.npv
    assert simulate(PORTFOLIO, holding(0.8), key=jax.random.key(1), paths=4096).npv != found.npv


@pytest.mark.slow
@pytest.mark.parametrize("differentiate", [jax.grad, jax.jacfwd])
def test_the_mean_has_a_derivative_in_the_problem(differentiate):
    def npv(risky):
        problem = PORTFOLIO.replace(parameters=risky, breakpoints=[YEARS / 2])
        return simulate(problem, holding(0.8), key=KEY, integrator=diffrax.ItoMilstein()).npv

    assert_allclose(differentiate(npv)(RISKY), jax.grad(expected_utility, 1)(0.8, RISKY), rtol=0.05)


@pytest.mark.slow
def test_search_finds_mertons_portfolio():
    found = search(PORTFOLIO, holding(0.0), key=KEY)
    best = (RISKY - SAFE) / (AVERSION * VOLATILITY**2)
    assert found.status == Status.converged
    assert_allclose(found.policy.args[0], best, rtol=0.05)
    assert abs(found.npv - expected_utility(best)) < 3 * found.standard_error
    # With the same paths at each step, the last NPVs would hardly differ.
    assert found.history[-20:].std() > 2 * found.standard_error


def regulator(noise):
    """dx = (x/2 + u) dt + noise · u dW, at a cost of x² + u², discounted at 1/2."""
    return ControlProblem(
        dynamics=lambda t, x, u, _: x / 2 + u,
        diffusion=lambda t, x, u, noise: noise * u[:, None],
        reward=lambda t, x, u, _: -(x[0] ** 2) - u[0] ** 2,
        initial_state=[1.0],
        control_bounds=(-np.inf, np.inf),
        discount_rate=0.5,
        parameters=noise,
    )


def feedback(gain, time, state, problem):
    return -gain * state


def riccati(noise):
    """The cost P x² and the gain, from P/2 = 1 + P − P²/(1 + noise² P)."""
    cost = brentq(lambda p: 1 + p / 2 - p**2 / (1 + noise**2 * p), 0, 100)
    return cost, cost / (1 + noise**2 * cost)


@pytest.mark.slow
def test_search_lowers_the_gain_of_a_regulator_whose_control_is_noisy():
    cost, gain = riccati(0.4)
    assert riccati(0.0)[1] > 1.06 * gain
    found = search(regulator(0.4), Partial(feedback, jnp.asarray(2.0)), key=KEY, steps=200)
    assert_allclose(found.policy.args[0], gain, rtol=0.02)
    assert abs(found.npv + cost) < 3 * found.standard_error


@pytest.mark.slow
@pytest.mark.parametrize("gain", [1.0, 30.0])
def test_the_steps_leave_no_bias_even_where_the_first_are_unstable(gain):
    found = simulate(regulator(0.0), Partial(feedback, jnp.asarray(gain)), key=KEY, paths=2)
    assert_allclose(found.npv, -(1 + gain**2) / (2 * gain - 0.5), rtol=3e-4)


def test_steps_that_are_too_long_are_refused():
    with pytest.raises(SolverError, match="time_steps"):
        simulate(regulator(0.0), Partial(feedback, jnp.asarray(30.0)), key=KEY, time_steps=8)


@pytest.mark.slow
def test_search_keeps_a_constraint_on_every_path():
    limited = PORTFOLIO.replace(path_inequality=lambda t, wealth, part, _: part - 0.3)
    broken = simulate(limited, holding(0.5), key=KEY, paths=8, throw=False)
    assert broken.status == Status.infeasible_path_inequality
    assert_allclose(broken.violations.path_inequality, [0.2])
    found = search(limited, holding(0.5), steps=100, paths=64)
    assert_allclose(found.policy.args[0], 0.3, rtol=0.01)


def test_bad_arguments_are_refused():
    with pytest.raises(InputError, match="Give a key"):
        simulate(PORTFOLIO, holding(0.5))
    with pytest.raises(InputError, match="paths is 1"):
        simulate(PORTFOLIO, holding(0.5), key=KEY, paths=1)
    with pytest.raises(InputError, match="Itô"):
        simulate(PORTFOLIO, holding(0.5), key=KEY, integrator=diffrax.Heun())
    with pytest.raises(InputError, match="go past 5"):
        simulate(PORTFOLIO, holding(0.5), key=KEY, times=[6.0])
    with pytest.raises(InputError, match="states × noises"):
        PORTFOLIO.replace(diffusion=lambda t, wealth, part, _: wealth)

"""`simulate` reports broken constraints, `search` keeps them, and its status means what it says."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import case
from jax.tree_util import Partial
from numpy.testing import assert_allclose

from jaxalloc import (
    ControlProblem,
    InputError,
    MeasuredGrowth,
    NeuralPolicy,
    Schedule,
    SolverError,
    Status,
    simulate,
)
from jaxalloc.solvers import search
from jaxalloc.solvers._score import score

FREE = (-np.inf, np.inf)


def linear_in_time(weights, time, state, problem):
    return weights[:1] + weights[1] * time


def line(intercept, slope):
    return Partial(linear_in_time, jnp.array([intercept, slope]))


def tank(unit=1.0, **constraints):
    """A level x that follows dx/dt = u from 0, with a reward of u − u²/2, which peaks at u = 1."""
    return ControlProblem(
        dynamics=lambda t, x, u, unit: unit * u,
        reward=lambda t, x, u, unit: u[0] - u[0] ** 2 / 2,
        initial_state=[0.0],
        control_bounds=FREE,
        horizon=2.0,
        parameters=unit,
        **constraints,
    )


def below_the_brim(time, level, inflow, unit):
    return level - 0.25 * unit


@pytest.mark.parametrize("unit", [1.0, 1e6])
def test_a_constraint_that_breaks_between_the_samples_is_reported(unit):
    problem = tank(unit, path_inequality=below_the_brim)
    # The level t − t²/1.4 peaks at t = 0.7, at 0.35, and is below zero at the end.
    path = simulate(problem, line(1.0, -1 / 0.7), times=[0.0, 2.0], throw=False)
    assert path.status == Status.infeasible_path_inequality
    assert_allclose(path.violations.path_inequality, [0.1 * unit], rtol=1e-3)
    with pytest.raises(SolverError, match="path_inequality"):
        simulate(problem, line(1.0, -1 / 0.7), times=[0.0, 2.0])
    # This level just touches the brim, and times past the horizon do not count.
    assert simulate(problem, line(0.125, 0.0), times=[0.0, 9.0]).violations.path_inequality < 1e-9


@pytest.mark.slow
def test_each_kind_of_constraint_has_its_status_and_a_jump_breaks_none():
    problem = tank(
        terminal_equality=lambda x, _: x - 1,
        terminal_inequality=lambda x, _: x - 5,
        path_inequality=lambda t, x, u, _: u - jnp.where(t <= 1, 0.0, 9.0),
        breakpoints=[1.0],
    )
    assert simulate(problem, Schedule([0, 1], [[0.0], [1.0]])).status == Status.converged
    short = simulate(problem, Schedule([0, 1], [[0.0], [0.6]]), throw=False)
    assert short.status == Status.infeasible_terminal_equality
    assert_allclose(np.concatenate(short.violations), [0, 0.4, 0], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("constraints", "inflow"),
    [
        ({"path_inequality": lambda t, x, u, unit: x - unit}, 0.5),
        ({"path_inequality": lambda t, x, u, unit: u - 0.7}, 0.7),
        ({"terminal_equality": lambda x, unit: x - 3 * unit}, 1.5),
    ],
)
def test_search_reaches_the_constrained_optimum(constraints, inflow):
    problem = tank(1e3, **constraints)
    found = search(problem, line(1.0, 0.3))
    assert_allclose(found.npv, 2 * inflow - inflow**2, rtol=3e-4)
    assert_allclose(simulate(problem, found.policy).npv, found.npv, rtol=1e-7)


@pytest.mark.slow
def test_a_constraint_that_no_policy_meets_is_named():
    problem = tank(path_inequality=lambda t, x, u, _: jnp.append(u - 1, 2 - u))
    with pytest.raises(SolverError, match="path_inequality"):
        search(problem, line(1.0, 0.0), steps=5)


@pytest.mark.slow
def test_the_status_says_whether_the_search_converged():
    problem, start = tank(), line(0.2, 0.0)
    assert search(problem, start).status == Status.converged
    assert search(problem, line(1.0, 0.0), steps=3).status == Status.converged
    short = search(problem, start, steps=3)
    assert short.status == Status.not_converged and "not converged" in str(short)
    assert search(problem, start, optimiser=optax.sgd(1e-9), steps=9).status == Status.not_converged
    with pytest.warns(RuntimeWarning, match="learning rate"):
        wild = search(problem, start, optimiser=optax.sgd(3.0), steps=4)
    assert wild.status == Status.not_converged


@pytest.mark.slow
def test_a_policy_without_a_gradient_is_refused():
    def on_or_off(threshold, time, state, problem):
        return jnp.where(threshold > 0.5, 1.0, 0.0)[None]

    with pytest.raises(InputError, match="not trained"):
        search(tank(), Partial(on_or_off, jnp.asarray(0.2)), steps=3)

    def until(weights, time, state, problem):
        return jnp.where(time < weights[0], weights[1], 0.0)[None]

    with pytest.warns(RuntimeWarning, match="Some weights were not trained"):
        found = search(tank(), Partial(until, jnp.array([0.5, 1.0 - 1e-3])), steps=20)
    assert found.status == Status.not_converged and found.policy.args[0][0] > 0.5


def test_the_network_for_creators_refuses_a_control_problem():
    with pytest.raises(InputError, match=r"NeuralPolicy\(key, problem=problem\)"):
        simulate(tank(), NeuralPolicy(jax.random.key(0)))


@pytest.mark.slow
def test_a_rule_that_measures_growth_is_tuned_and_keeps_its_settings():
    problem = case()
    found = search(problem, MeasuredGrowth(0.01, noise=0.3, seed=4, rounds=64))
    assert (found.policy.noise, found.policy.seed, found.policy.rounds) == (0.3, 4, 64)
    rules = [MeasuredGrowth(kappa, noise=0.3, seed=4, rounds=64) for kappa in (0.01, 0.5, 2, 8)]
    scores = [score(problem, rule).npv for rule in rules]
    assert found.npv >= max(scores) > 1.01 * scores[0]

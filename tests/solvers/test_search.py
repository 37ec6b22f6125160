"""Policy search: tuning a rule, training a network, and a control problem of the user's own."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import CASES, case, population
from numpy.testing import assert_allclose

from jaxalloc import (
    ControlProblem,
    FollowerBase,
    FollowerGrowth,
    InputError,
    NeuralPolicy,
    load_policy,
    save_policy,
    simulate,
)
from jaxalloc.solvers import search
from jaxalloc.solvers._score import score

FINE = np.geomspace(1e-4, 1e3, 500)


@pytest.mark.parametrize("name", ["bass_reversal", "both_accelerating", "admitted_below_the_bound"])
@pytest.mark.parametrize(
    ("kind", "grid"), [(FollowerGrowth, FINE), (FollowerBase, np.append(-FINE, FINE[::10]))]
)
@pytest.mark.slow
def test_tuning_from_a_flat_start_reaches_a_fine_grid(kind, grid, name):
    problem = case(name)
    best = max(float(score(problem, kind(value)).npv) for value in grid)
    result = search(problem, kind(0.0))
    assert (1 - 1e-4) * best <= result.npv <= (1 + 1e-8) * CASES[name]["expected"]["npv"]
    assert_allclose(score(problem, result.policy).npv, result.npv, rtol=1e-12)


@pytest.mark.slow
def test_trained_network_earns_more_and_runs_at_another_size(tmp_path):
    names, fractions = ("bass_reversal", "both_accelerating"), []
    blank = NeuralPolicy(jax.random.key(0), width=8, depth=1)
    result = search(
        [case(name) for name in names],
        blank,
        steps=25,
        progress=lambda fraction, words: fractions.append(fraction),
    )
    optimum = np.mean([CASES[name]["expected"]["npv"] for name in names])
    assert 0 < optimum - result.npv < (optimum - result.history[0]) / 2
    assert fractions == [step / 25 for step in range(1, 26)]

    save_policy(result.policy, tmp_path / "policy.json")
    loaded = load_policy(tmp_path / "policy.json")
    assert eqx.tree_equal(loaded, result.policy)
    shares = jax.jit(lambda problem: loaded(0.0, problem.followers, problem))(population(10))
    assert shares.shape == (10,)
    assert_allclose(shares.sum(), 1)


class Constant(eqx.Module):
    logit: jax.Array

    def __call__(self, time, state, problem):
        return jax.nn.softmax(jnp.stack([self.logit, 0.0]))


# With a constant share u, x = ut and the NPV is u/2 − u², which peaks at u = 1/4.
INVESTING = ControlProblem(
    dynamics=lambda time, state, shares, parameters: shares[:1],
    reward=lambda time, state, shares, parameters: state[0] - shares[0] ** 2,
    initial_state=[0],
    controls=2,
    horizon=1,
)


@pytest.mark.slow
def test_control_problem_is_simulated_and_searched():
    path = simulate(INVESTING, Constant(jnp.zeros(())), times=[0.5])
    assert_allclose([path.npv, path.states[0, 0]], [0, 0.25], atol=1e-10)
    optimiser = optax.sgd(1.0)
    result = search(INVESTING, Constant(jnp.zeros(())), steps=60, optimiser=optimiser)
    assert_allclose(result.npv, 1 / 16, rtol=1e-8)
    assert_allclose(jax.nn.sigmoid(result.policy.logit), 0.25, rtol=1e-4)


def test_bad_arguments_are_refused():
    with pytest.raises(InputError, match="same number of creators"):
        search([case(), case("one_creator")], FollowerGrowth(1.0))
    with pytest.raises(InputError, match="one or more problems"):
        search([], FollowerGrowth(1.0))
    with pytest.raises(InputError, match="1 or more"):
        search(case(), FollowerGrowth(1.0), steps=0)
    with pytest.raises(InputError, match="nothing to train"):
        search(case(), lambda time, followers, problem: jnp.full(2, 0.5))

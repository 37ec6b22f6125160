"""Algorithms as objects."""

import diffrax
import jax
import numpy as np
import optax
import pytest
from cases import CASES, case
from scipy_replay import replay

from jaxalloc import EvenSplit, InputError, Problem, Schedule, Status, simulate
from jaxalloc.solvers import AbstractAlgorithm, GittinsIndex, Transcription, plan, solve

BASE = CASES["bass_reversal"]
STIFF = {
    "capability": [0.008, 0.004],
    "capacity": [4e5, 5e6],
    "followers": [1e5, 1e6],
    "conversion": 25,
    "word_of_mouth": 1,
    "traffic": 3e7,
    "discount_rate": 1e-3,
    "fee": 0.02,
    "churn": 1e-3,
}


def shortfall(found):
    return (BASE["expected"]["npv"] - found.npv) / (BASE["expected"]["npv"] - found.stock)


def test_an_object_and_its_name_give_the_same():
    assert solve(case(), GittinsIndex()).npv == solve(case(), "index").npv
    by_name = solve(case(), "transcription", tolerance=1e-4)
    assert solve(case(), Transcription(tolerance=1e-4)).npv == by_name.npv


def test_too_few_steps_end_unconverged():
    found = solve(case(), Transcription(max_steps=3), throw=False)
    assert found.steps == 3 and found.status == Status.not_converged and shortfall(found) > 1e-3


def test_a_solver_without_an_error_estimate_can_be_the_integrator():
    found = solve(case(), Transcription(integrator=diffrax.Euler()))
    assert 1e-8 < abs(found.npv / replay(BASE["problem"], found.policy) - 1) < 1e-3


def test_an_algorithm_of_your_own_serves_both_verbs():
    class IgnoringChurn(AbstractAlgorithm):
        def solve(self, problem, *, warm_start=None, progress=None):
            return GittinsIndex().solve(problem.replace(churn=None))

    found = plan(case(churn=0.3), 0.25, IgnoringChurn())
    np.testing.assert_allclose(found.traffic, BASE["expected"]["plan"]["traffic"], rtol=1e-6)
    assert solve(case(churn=0.3), IgnoringChurn()).npv == pytest.approx(BASE["expected"]["npv"])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Transcription(optimiser=optax.adam), "an object such as optax.adam"),
        (lambda: Transcription(integrator=diffrax.Tsit5), "an object such as diffrax"),
        (lambda: Transcription(max_steps=0), "whole number from 1"),
        (lambda: solve(case(), Transcription(), tolerance=1e-3), "holds its own settings"),
        (lambda: solve(case(), Transcription), "no method"),
        (lambda: solve(case(churn=0.3), GittinsIndex()), "not exact with churn"),
    ],
)
def test_bad_settings_are_refused(call, words):
    with pytest.raises(InputError, match=words):
        call()


@pytest.mark.slow
def test_stiff_growth_is_solved_and_simulated():
    found, even = solve(Problem(**STIFF)), Schedule([0], [[0.5, 0.5]])
    assert found.npv == pytest.approx(replay(STIFF, found.policy), rel=1e-8)
    assert simulate(Problem(**STIFF), even).npv == pytest.approx(replay(STIFF, even), rel=1e-8)


def test_the_exact_policy_runs_under_other_traffic():
    other = case(traffic=[[0, 4], [0.1, 25], [0.5, 10]])
    assert simulate(other, solve(case()).policy).npv == pytest.approx(96.89395, rel=1e-6)  # SciPy.


@pytest.mark.parametrize(
    "verb", [solve, lambda p: plan(p, 1, "transcription"), lambda p: simulate(p, EvenSplit())]
)
def test_turning_64_bits_off_later_is_refused(verb):
    problem = case()
    with jax.enable_x64(False), pytest.raises(InputError, match="jax_enable_x64"):
        verb(problem)

"""A view that is moved wins only part of what a usual one does."""

import jax
import numpy as np
import pytest
from cases import CASES, case, realistic
from runge_kutta import stepped

from jaxalloc import InputError, Problem, Schedule, load_problem, save_problem, simulate
from jaxalloc.solvers import solve

GIVEN = realistic(200, churn=3e-4, lift=0.4)


@pytest.mark.slow
def test_the_solver_its_bound_and_its_gradient_honour_the_lift():
    found, step = solve(Problem(**GIVEN)), 0.01
    gain = float(found.npv - found.usual_npv)
    npv, up, down = (
        stepped(GIVEN | {"lift": lift}, found.policy.times, found.policy.shares)[0]
        for lift in (0.4, 0.4 + step, 0.4 - step)
    )
    assert found.npv == pytest.approx(npv, abs=1e-4 * gain)
    assert found.usual_npv == pytest.approx(2.27411806e8, rel=1e-8)
    slope = jax.grad(lambda lift: solve(Problem(**GIVEN | {"lift": lift})).npv)(0.4)
    assert slope == pytest.approx((up - down) / (2 * step), rel=1e-3)


@pytest.mark.slow
def test_without_any_lift_the_best_earner_gets_all_and_growth_is_usual(tmp_path):
    save_problem(case(usual_traffic=[3, 7], lift=0, churn=0.3), tmp_path / "p.toml")
    problem = load_problem(tmp_path / "p.toml")
    given = CASES["bass_reversal"]["problem"] | {"usual_traffic": np.array([3, 7]), "churn": 0.3}
    given = {key: np.asarray(value) for key, value in given.items()} | {"lift": 0}
    times = np.linspace(0, 25, 2501)[:-1]
    best = stepped(given, times, [[1, 0]] * len(times))[0]
    assert simulate(problem, Schedule([0], [[1, 0]])).npv == pytest.approx(best, rel=1e-7)
    found = solve(problem)
    assert found.npv == pytest.approx(best, rel=1e-5)
    assert best <= found.upper_bound <= 1.005 * best


def test_a_lift_needs_usual_traffic():
    with pytest.raises(InputError, match="lift is relative to usual_traffic"):
        case(lift=0.5)

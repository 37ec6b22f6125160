"""Each further view that is moved wins fewer followers than the one before."""

import jax
import numpy as np
import pytest
from cases import case, realistic
from runge_kutta import stepped

from jaxalloc import InputError, Problem, Schedule, load_problem, save_problem, simulate
from jaxalloc.solvers import solve
from jaxalloc.validation import validate

RESPONSE = {"churn": 3e-4, "lift": 0.68, "diminishing_returns": 0.45}


def test_a_schedule_is_simulated_as_the_equations_say():
    given = realistic(6, **RESPONSE)
    shares = given["usual_traffic"] * np.array([[0.6, 1.5, 1, 0.8, 1.2, 1.4]])
    shares /= shares.sum()
    found = simulate(Problem(**given), Schedule([0], shares))
    assert found.npv == pytest.approx(stepped(given, [0], shares)[0], rel=1e-7)
    linear = stepped(given | {"diminishing_returns": 0}, [0], shares)[0]
    assert found.npv < linear * (1 - 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("size", [6, 200])
def test_each_method_its_bound_and_its_gradient_honour_them(size):
    given, step = realistic(size, **RESPONSE), 0.01
    found = solve(Problem(**given))
    gain = float(found.npv - found.usual_npv)
    npv, up, down = (
        stepped(given | {"diminishing_returns": one}, found.policy.times, found.policy.shares)[0]
        for one in (0.45, 0.45 + step, 0.45 - step)
    )
    assert found.npv == pytest.approx(npv, abs=1e-3 * gain)
    assert npv <= found.upper_bound <= npv + 0.15 * gain
    slope = jax.grad(lambda one: solve(Problem(**given | {"diminishing_returns": one})).npv)(0.45)
    assert slope == pytest.approx((up - down) / (2 * step), rel=1e-2)


@pytest.mark.slow
def test_the_closed_form_and_casadi_agree_with_the_solver():
    report = validate(Problem(**realistic(6, **RESPONSE)))
    names = " ".join(check.name for check in report.checks)
    assert report.passed and "CasADi" in names and "constant followers per view" in names


def test_they_are_stored_and_the_exact_solver_refuses_them(tmp_path):
    save_problem(case(usual_traffic=[3, 7], diminishing_returns=0.45), tmp_path / "p.toml")
    assert "format_version = 3" in (tmp_path / "p.toml").read_text()
    problem = load_problem(tmp_path / "p.toml")
    assert problem.diminishing_returns == 0.45
    with pytest.raises(InputError, match="diminishing.returns"):
        solve(problem, method="index")


@pytest.mark.parametrize(
    "given", [{"diminishing_returns": 0.5}, {"diminishing_returns": -1, "usual_traffic": [3, 7]}]
)
def test_they_need_usual_traffic_and_are_not_negative(given):
    with pytest.raises(InputError, match="diminishing_returns"):
        case(**given)

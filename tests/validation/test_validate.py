"""The checks pass on the optimum, and fail on what is not."""

import dataclasses

import numpy as np
import pytest
from cases import CASES, case
from numpy.testing import assert_allclose

from jaxalloc import Schedule
from jaxalloc.solvers import Transcription, solve
from jaxalloc.solvers._transcription.descent import DEFAULT_OPTIMISER
from jaxalloc.validation import Validation, validate
from jaxalloc.validation._check import at_most, close
from jaxalloc.validation._exact import check_exact
from jaxalloc.validation._lattice import solve_lattice
from jaxalloc.validation._numeric import check_optax


def failed(checks):
    return {check.name for check in checks if not check.passed}


@pytest.mark.parametrize("name", ["bass_reversal", "star_already_full", "equal_capability"])
def test_both_solvers_pass(name):
    found = validate(case(name))
    assert failed(found.checks) == set()
    kinds = {check.name.split(":")[0] for check in found.checks}
    assert kinds == {"numeric", "optax", "replay by diffrax", "closed form", "lattice"}


def test_a_schedule_that_was_hardly_trained_fails_the_checks_of_optax():
    trained = solve(case(), Transcription(optimiser=DEFAULT_OPTIMISER, max_steps=2), throw=False)
    wrong = {"converged", "NPV", "entry times off, in discount"}
    assert failed(check_optax(solve(case()), trained, None)) >= {f"optax: {one}" for one in wrong}


def test_serving_in_the_wrong_order_fails():
    found = validate(case(), Schedule([0, 0.25, 0.4], [[0, 1], [1, 0], [0.4, 0.6]]))
    assert not found.passed
    wrong = {"NPV", "entry order off, in index", "entry times off, in discount"}
    assert failed(found.checks) >= {f"policy: {name}" for name in wrong}


def test_serving_the_unadmitted_fails():
    schedule = Schedule([0, 0.25, 0.4], [[1, 0], [0.5, 0.5], [0.9, 0.1]])
    wrong = {"policy: traffic to the unadmitted", "policy: above the ceilings, of capacity"}
    assert failed(validate(case("never_admitted"), schedule).checks) >= wrong


def test_slightly_wrong_exact_solution_fails():
    exact = solve(case())
    wrong = dataclasses.replace(exact, npv=1.00001 * exact.npv, ceiling=0.999 * exact.ceiling)
    assert failed(check_exact(wrong)) == {
        "replay by diffrax: NPV",
        "lattice: NPV",
        "closed form: ceilings off, of capacity",
    }


@pytest.mark.parametrize("name", ["linear", "both_accelerating", "admitted_below_the_bound"])
def test_lattice_matches_the_reference(name):
    assert_allclose(solve_lattice(case(name)).npv, CASES[name]["expected"]["npv"], rtol=1e-6)


@pytest.mark.slow
def test_problem_without_a_formula_is_checked_by_scipy_and_the_rules():
    problem = case(churn=0.3, min_share=0.1, max_share=0.7)
    found = validate(problem)
    assert failed(found.checks) == set()
    assert "replay by SciPy: NPV" in [check.name for check in found.checks]


def test_nan_fails_and_shows():
    checks = [close("a", 1, np.nan, 1), at_most("b", 1, np.nan, 1), at_most("c", 1, 0, 0)]
    found = Validation(checks, [])
    assert found.to_frame()["passed"].to_list() == [False, False, True]
    assert repr(found).startswith("1 of 3 checks passed")

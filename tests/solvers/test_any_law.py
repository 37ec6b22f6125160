"""The exact solver on a growth law of the user's own."""

import jax.numpy as jnp
import numpy as np
import pytest
from cases import CASES, case
from numpy.testing import assert_allclose

from jaxalloc import InputError
from jaxalloc.solvers import admission, solve
from jaxalloc.validation._lattice import solve_lattice


def bass(followers, creator):
    filled = followers / creator.capacity
    return (creator.conversion * creator.capability + creator.word_of_mouth * filled) * (1 - filled)


def two_humps(followers, creator):
    filled = followers / creator.capacity
    humps = jnp.exp(-(((filled - 0.2) / 0.1) ** 2)) + 2 * jnp.exp(-(((filled - 0.7) / 0.1) ** 2))
    return (1 + 6 * humps) * (1 - filled)


@pytest.mark.parametrize("name", [name for name in CASES if case(name).size == 2])
def test_bass_as_a_function_matches_the_closed_form(name):
    expected, solution = CASES[name]["expected"], solve(case(name, growth=bass))
    for field in ("npv", "index", "ceiling"):
        assert_allclose(getattr(solution, field), expected[field], rtol=1e-8)
    times = [np.inf if time is None else time for time in expected["entry_time"]]
    assert_allclose(solution.entry_time, times, rtol=1e-8)


@pytest.mark.parametrize("changes", [{}, {"traffic": 2}, {"followers": [4, 1]}], ids=str)
@pytest.mark.slow
def test_two_humps_match_dynamic_programming(changes):
    problem = case(growth=two_humps, **changes)
    solution = solve(problem)
    assert solution.method == "index"
    lead = float(solution.npv - solve_lattice(problem).npv) / float(solution.npv - solution.stock)
    assert -1e-9 < lead < 1e-6


def test_law_that_never_saturates_is_refused():
    with pytest.raises(InputError, match="falls to zero by capacity"):
        solve(case(growth=lambda followers, creator: 1 + followers))


def test_admission_needs_the_built_in_law():
    with pytest.raises(InputError, match="entry_time"):
        admission(case(growth=bass))

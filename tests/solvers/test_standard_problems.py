"""The standard control problems whose results the manual gives, from the default guess."""

import jax.numpy as jnp
import pytest
from control_problems import REGISTRY, TEXTBOOK

from jaxalloc import ControlProblem
from jaxalloc.solvers import solve

# By CasADi and IPOPT on 100 to 2,048 intervals (benchmarks/control_peer.py), or in closed form.
FINE = {
    "catalyst_mixing": 0.0480556854,
    "hanging_chain": -5.06848011,
    "particle_steering": -0.554570878,
    "goddard_rocket": 1.01283692,
    "van_der_pol": -1.04780691,
    "jackson": 0.191814339,
    "electric_vehicle": -1228.58029,
    "dielectrophoretic_particle": -7.81131134,
    "bryson_denham": -4.0,
}
# What an earlier release found, from the default guess.
SOLVED_BEFORE = {
    "orbit_raising": 1.5252777,
    "robot_arm": -9.14091418,
    "hang_glider": 1247.98727,
    "double_oscillator": -0.00114083342,
    "ducted_fan": -1909.30254,
    "moonlander": -0.961798832,
    "robbins": -19.4317803,
    "space_shuttle": 34.1411842,
    "brachistochrone": -1.80160312,
    "mountain_car": -102.367595,
    "bioreactor": 2.76495038,
}


def test_every_problem_that_can_be_solved_is_checked():
    general = {name for name, entry in REGISTRY.items() if entry.source != TEXTBOOK}
    assert general - {*FINE, *SOLVED_BEFORE} == {"cart_pendulum"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Different starts")
@pytest.mark.parametrize("name", SOLVED_BEFORE)
def test_what_was_solved_still_is(name):
    npv = SOLVED_BEFORE[name]
    assert solve(ControlProblem(**REGISTRY[name].state(jnp))).npv > npv - 1e-5 * abs(npv)


def test_every_problem_with_a_published_value_is_checked():
    published = {name for name, entry in REGISTRY.items() if entry.published}
    assert set(FINE) == {name for name in published if REGISTRY[name].source != TEXTBOOK}


@pytest.mark.slow
@pytest.mark.parametrize("name", FINE)
def test_reaches_the_optimum_within_the_default_tolerance(name):
    entry = REGISTRY[name]
    found = solve(ControlProblem(**entry.state(jnp)))
    assert found.npv == pytest.approx(FINE[name], rel=5e-6)
    assert found.violation < 1e-6
    # A published value carries the error of its own, coarser mesh.
    assert found.npv == pytest.approx(entry.published, rel=1e-4)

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

"""Every derivative is right, or refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import case

from jaxalloc._derivatives import implicit_root
from jaxalloc._growth import bass
from jaxalloc.solvers import plan, solve


def second_differences(npv, step):
    """Of a function of factors on two parameters, at 1."""
    ones, steps = np.ones(2), step * np.eye(2)
    rows = [
        [
            npv(ones + a + b) - npv(ones + a - b) - npv(ones - a + b) + npv(ones - a - b)
            for a in steps
        ]
        for b in steps
    ]
    return np.array(rows) / (2 * step) ** 2


def scaled(factors, **changes):
    return case(fee=2 * factors[0], capacity=factors[1] * jnp.array([10, 15]), **changes)


@pytest.mark.parametrize("growth", [None, bass], ids=["built in", "custom"])
def test_the_exact_hessian_matches_differences_of_the_closed_form(growth):
    found = jax.hessian(lambda factors: solve(scaled(factors, growth=growth)).npv)(np.ones(2))
    expected = second_differences(lambda factors: solve(scaled(factors)).npv, 1e-3)
    np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_the_numeric_hessian_matches_differences_under_churn_and_a_cap():
    def npv(factors, tolerance=None):
        changes = {"churn": 0.3 * factors[0], "max_share": 0.7 * factors[1]}
        return solve(case(**changes), tolerance=tolerance).npv

    expected = second_differences(lambda factors: npv(factors, 1e-7), 0.03)
    np.testing.assert_allclose(jax.hessian(npv)(np.ones(2)), expected, rtol=0.02)


def test_a_plan_refuses_a_second_derivative():
    with pytest.raises(NotImplementedError, match="no second derivative"):
        jax.hessian(lambda fee: plan(case(fee=fee), 0.25).traffic[0])(2.0)


def test_a_numeric_plan_refuses_forward_mode_too():
    with pytest.raises(RuntimeError, match="only `npv` has a derivative"):
        jax.jvp(lambda fee: plan(case(fee=fee), 0.25, "transcription").traffic, (2.0,), (1.0,))


def test_an_implicit_root_has_derivatives_of_every_order():
    def cube_root(value):
        return implicit_root(lambda root: root**3 - value, jnp.cbrt(value))

    assert jax.jacfwd(jax.grad(jax.grad(cube_root)))(8.0) == pytest.approx(10 / 27 * 8 ** (-8 / 3))

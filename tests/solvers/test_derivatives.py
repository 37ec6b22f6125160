"""Every derivative is right, or refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import case, population

from jaxalloc._derivatives import implicit_root
from jaxalloc._growth import bass
from jaxalloc.solvers import plan, solve


def second_difference(npv, step):
    return (npv(1 + step) - 2 * npv(1.0) + npv(1 - step)) / step**2


def scaled(factor, **changes):
    return case(fee=2 * factor**2, capacity=factor * jnp.array([10, 15]), **changes)


@pytest.mark.parametrize(
    "growth", [None, pytest.param(bass, marks=pytest.mark.slow)], ids=["built in", "custom"]
)
def test_the_exact_second_derivative_matches_differences_of_the_closed_form(growth):
    def slope(factor):
        return jax.jvp(lambda at: solve(scaled(at, growth=growth)).npv, (factor,), (1.0,))[1]

    expected = second_difference(lambda factor: solve(scaled(factor)).npv, 1e-3)
    np.testing.assert_allclose(jax.jvp(slope, (1.0,), (1.0,))[1], expected, rtol=1e-5)


@pytest.mark.slow
def test_so_does_that_of_the_fast_sums_for_many_creators():
    def npv(factor):
        return solve(population(1100, fee=2 * factor**2, word_of_mouth=20 * factor)).npv

    found = jax.jvp(jax.grad(npv), (1.0,), (1.0,))[1]
    np.testing.assert_allclose(found, second_difference(npv, 1e-2), rtol=1e-3)


@pytest.mark.slow
def test_the_numeric_second_derivative_matches_differences_under_churn_and_a_cap():
    def npv(factor, tolerance=None):
        return solve(case(churn=0.3 * factor**3, max_share=0.7 * factor), tolerance=tolerance).npv

    expected = second_difference(lambda factor: npv(factor, 1e-7), 0.03)
    np.testing.assert_allclose(jax.jvp(jax.grad(npv), (1.0,), (1.0,))[1], expected, rtol=0.02)


@pytest.mark.slow
def test_a_transcription_refuses_a_third_derivative():
    curvature = jax.jacfwd(jax.grad(lambda fee: solve(case(fee=fee), "transcription").npv))
    with pytest.raises(NotImplementedError, match="none higher"):
        jax.eval_shape(jax.jacfwd(curvature), 2.0)


def test_a_plan_refuses_a_second_derivative():
    with pytest.raises(NotImplementedError, match="no second derivative"):
        jax.eval_shape(jax.hessian(lambda fee: plan(case(fee=fee), 0.25).traffic[0]), 2.0)


def test_a_numeric_plan_refuses_forward_mode_too():
    with pytest.raises(RuntimeError, match="only `npv` has a derivative"):
        jax.jvp(lambda fee: plan(case(fee=fee), 0.25, "transcription").traffic, (2.0,), (1.0,))


def test_an_implicit_root_has_derivatives_of_every_order():
    def cube_root(value):
        return implicit_root(lambda root: root**3 - value, jnp.cbrt(value))

    assert jax.jacfwd(jax.grad(jax.grad(cube_root)))(8.0) == pytest.approx(10 / 27 * 8 ** (-8 / 3))

"""Every derivative is right, or refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import case, population

from jaxalloc._core.derivatives import implicit_root
from jaxalloc._creators.growth import bass
from jaxalloc.solvers import plan, solve


def second_difference(npv, step):
    return (npv(1 + step) - 2 * npv(1.0) + npv(1 - step)) / step**2


def scaled(factor, **changes):
    return case(fee=2 * factor**2, capacity=factor * jnp.array([10, 15]), **changes)


@pytest.mark.parametrize(
    "growth", [None, pytest.param(bass, marks=pytest.mark.slow)], ids=["built in", "custom"]
)
@pytest.mark.slow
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


def numeric(fee, **changes):
    return solve(case(fee=fee, **changes), "transcription")


@pytest.mark.parametrize(
    "result",
    [
        lambda fee: plan(case(fee=fee), 0.25, "transcription").traffic,
        lambda fee: numeric(fee).entry_time,
        lambda fee: numeric(fee).ceiling,
        lambda fee: numeric(fee).costates,
        lambda fee: numeric(fee).policy.shares,
    ],
    ids=["plan", "entry time", "ceiling", "stored", "policy"],
)
@pytest.mark.slow
def test_forward_mode_says_why_a_numeric_result_has_no_derivative(result):
    with pytest.warns(RuntimeWarning, match="only `npv` has a derivative"):
        assert np.isnan(jax.jacfwd(result)(2.0)).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Forward mode gives NaN")
def test_forward_mode_may_hold_a_numeric_result_or_return_it_aside():
    def weighted(fee):
        solution = numeric(fee)
        return fee * jax.lax.stop_gradient(solution.exposure_at(0.25)), solution.entry_time

    slope, entry_time = jax.jacfwd(weighted, has_aux=True)(2.0)
    np.testing.assert_allclose(slope, plan(case(), 0.25).traffic, rtol=0.01)
    np.testing.assert_allclose(entry_time, solve(case()).entry_time, rtol=0.01)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("changes", [{}, {"count": [1, 1]}], ids=["creators", "types"])
def test_forward_mode_is_quiet_about_the_npv_and_a_held_solution(changes):
    def results(fee):
        solution = numeric(fee, **changes)
        return solution.npv, jax.lax.stop_gradient(solution).costates

    slope, none = jax.jacfwd(results)(2.0)
    np.testing.assert_allclose(slope, jax.grad(lambda fee: solve(case(fee=fee)).npv)(2.0), 1e-4)
    assert not none.any()


def test_an_implicit_root_has_derivatives_of_every_order():
    def cube_root(value):
        return implicit_root(lambda root: root**3 - value, jnp.cbrt(value))

    assert jax.jacfwd(jax.grad(jax.grad(cube_root)))(8.0) == pytest.approx(10 / 27 * 8 ** (-8 / 3))

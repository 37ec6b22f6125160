"""A chosen initial state, boundary equalities and path equalities, against closed forms."""

import casadi
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxalloc import ControlProblem, InputError, simulate
from jaxalloc.solvers import Transcription, solve

ONE_START = Transcription(starts=1)
SEASON = 2 * np.pi


def stock_and_plant(time, state, controls, given):
    return jnp.array([controls[0] - state[0] - given["crowding"] * state[0] ** 2, 0.0])


def seasonal_profit(time, state, controls, given):
    sales = given["price"] * (1 + jnp.cos(time)) * state[0]
    return sales - (controls**2).sum() / 2 - state[1] ** 2 / 2


def seasons(price=1.0, gap=0.0, plant=(-np.inf, np.inf), first_plant=0.0, crowding=0.0):
    """Two controls that sum to a plant's size, which is a design variable, feed a stock's cycle."""
    return ControlProblem(
        dynamics=stock_and_plant,
        reward=seasonal_profit,
        path_equality=uses_the_plant,
        boundary_equality=comes_round,
        initial_state=[0.0, first_plant],
        initial_bounds=([-np.inf, plant[0]], [np.inf, plant[1]]),
        control_bounds=([-np.inf] * 2, np.inf),
        horizon=SEASON,
        parameters={"price": price, "gap": gap, "crowding": crowding},
    )


def uses_the_plant(time, state, controls, given):
    return controls.sum() - state[1]


def comes_round(first, last, given):
    return last[0] - first[0] - given["gap"]


def best_npv(price, plant):
    # The stock's costate is λ = price · (1 + (cos t − sin t)/2), and the controls (plant ± λ)/2.
    return SEASON * (plant * price / 2 + 1.25 * price**2 / 4 - 3 * plant**2 / 4)


def test_a_cycle_with_a_design_variable():
    found = solve(seasons(), ONE_START)
    assert found.npv == pytest.approx(best_npv(1, 1 / 3), rel=5e-6)
    # The stock is 2/3 + (2 cos t)/8.
    np.testing.assert_allclose(found.states[0], [2 / 3 + 1 / 4, 1 / 3], rtol=1e-3)
    # Easing the cycle gives the last stock away, at its costate.
    assert found.multipliers.boundary_equality[0] == pytest.approx(-1.5, rel=1e-3)
    assert found.multipliers.path_equality.sum() == pytest.approx(SEASON / 3, rel=1e-3)


def test_a_cycle_without_a_closed_form_is_casadis():
    peer, steps = casadi.Opti(), 400
    stock, controls, plant = peer.variable(steps + 1), peer.variable(steps, 2), peer.variable()
    length, midway = SEASON / steps, (stock[1:] + stock[:-1]) / 2
    peer.subject_to(casadi.diff(stock) == length * (controls[:, 0] - midway - 0.3 * midway**2))
    peer.subject_to(casadi.sum2(controls) == plant)
    peer.subject_to(cycle := stock[-1] - stock[0] == 0)
    sales = casadi.dot(1 + np.cos(length * (np.arange(steps) + 0.5)), midway)
    peer.minimize(length * (casadi.sumsqr(controls) / 2 - sales) + SEASON * plant**2 / 2)
    peer.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    right = peer.solve().value

    found = solve(seasons(crowding=0.3), ONE_START)
    assert found.npv == pytest.approx(-right(peer.f), rel=5e-5)
    np.testing.assert_allclose(found.states[0], [right(stock[0]), right(plant)], rtol=1e-3)
    price = abs(right(peer.dual(cycle)))
    assert found.multipliers.boundary_equality[0] == pytest.approx(-price, rel=1e-3)


@pytest.mark.parametrize("plant", [(1, 1), (1, 2)], ids=["fixed", "bounded"])
def test_a_bound_on_the_initial_state_has_its_price(plant):
    found = solve(seasons(plant=plant, first_plant=1), ONE_START)
    assert found.npv == pytest.approx(best_npv(1, 1), rel=5e-6)
    np.testing.assert_allclose(found.multipliers.initial_bounds[:, 1], [SEASON, 0], atol=1e-3)


def test_simulate_names_a_cycle_that_does_not_close():
    run = simulate(seasons(), lambda *_: jnp.array([1.0, -1.0]), throw=False)
    assert run.status == "infeasible_boundary_equality"
    assert run.violations.boundary_equality[0] == pytest.approx(-np.expm1(-SEASON))


@pytest.mark.slow
def test_the_chosen_state_has_derivatives():
    def results(values):
        price, plant = values
        found = solve(seasons(price, plant=(plant, plant), first_plant=plant), ONE_START)
        return jnp.stack([found.npv, found.states[0, 0]])

    def closed_form(values):
        price, plant = values
        return jnp.stack([best_npv(price, plant), plant / 2 + 3 * price / 4])

    values = jnp.array([1.0, 0.8])
    right = jax.jacfwd(closed_form)(values)
    np.testing.assert_allclose(jax.jacfwd(results)(values), right, rtol=1e-3)


@pytest.mark.slow
def test_optax_finds_the_cycle():
    assert solve(seasons(), "optax").npv == pytest.approx(best_npv(1, 1 / 3), rel=1e-3)


def test_a_guess_outside_its_bounds_is_refused():
    with pytest.raises(InputError, match="guess within initial_bounds"):
        seasons(plant=(1, 2))

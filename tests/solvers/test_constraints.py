"""Bounds, constraints and a free horizon, against closed forms.

Compiling dominates, so one statement of a double integrator serves most tests through its
parameters: infinite limits switch constraints off.
"""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from jaxalloc import ControlProblem, InputError, SolverError, Status, simulate
from jaxalloc.solvers import Transcription, solve

INF = np.inf


def motion(time, state, controls, given):
    return jnp.array([state[1], controls[0]])


def effort(time, state, controls, given):
    return -given["effort"] * controls[0] ** 2 / 2 - given["haste"]


def spread(state, given):
    return given["spread"] * state[0] ** 2 + given["cube"] * state[0] ** 3


def wall(time, state, controls, given):
    return state[0] - given["wall"]


def final_speed(state, given):
    return state[1] - given["speed"]


def final_place(state, given):
    return jnp.array([state[0] - given["most"], given["least"] - state[0]])


def cart(start=(0, 1), bounds=(-INF, INF), horizon=1.0, span=None, **changes):
    """By default the problem of Bryson and Denham, whose NPV is -4 / (9 wall) up to 1/6."""
    given = {"effort": 1, "haste": 0, "spread": 0, "cube": 0, "wall": 1 / 9, "speed": -1}
    return ControlProblem(
        dynamics=motion,
        reward=effort,
        terminal_reward=spread,
        path_inequality=wall,
        terminal_equality=final_speed,
        terminal_inequality=final_place,
        initial_state=start,
        control_bounds=bounds,
        horizon=horizon,
        horizon_bounds=span or (horizon * (1 - 1e-7), horizon),
        parameters=given | {"most": INF, "least": -INF} | changes,
    )


def bryson_denham(limit):
    return cart(wall=limit, most=0, least=0)


def quickest(distance=1.0, force=1.0, span=(0, INF)):
    """From rest to rest, which takes 2 √(distance / force)."""
    given = {"effort": 0, "haste": 1, "wall": INF, "speed": 0, "least": distance}
    return cart((0, 0), (-force, force), 1.0, span, **given)


@settings(max_examples=8)
@given(st.floats(0.05, 1 / 6))
def test_a_wall_has_its_closed_form_and_its_price(limit):
    found = solve(bryson_denham(limit))
    assert found.npv == pytest.approx(-4 / (9 * limit), rel=1e-5)
    price = found.multipliers.path_inequality.sum()
    assert price == pytest.approx(4 / (9 * limit**2), rel=1e-3)


def test_scipy_finds_the_constraints_met_between_the_nodes():
    found = solve(bryson_denham(1 / 9))
    nodes, state, highest = np.append(found.policy.times, found.horizon), [0, 1], 0
    for begin, end in zip(nodes[:-1], nodes[1:], strict=True):
        thirds = np.linspace(begin, end, 4)[1:3]
        force = np.poly1d(np.polyfit(thirds, np.asarray(found.controls_at(thirds))[:, 0], 1))
        path = solve_ivp(
            lambda time, state, force=force: [state[1], force(time)],
            (begin, end),
            state,
            t_eval=np.linspace(begin, end, 101),
            rtol=1e-11,
            atol=1e-13,
        ).y
        state, highest = path[:, -1], max(highest, path[0].max())
    assert highest == pytest.approx(1 / 9, rel=1e-6)
    assert found.violations.path_inequality[0] == pytest.approx(highest - 1 / 9, abs=5e-9)
    np.testing.assert_allclose(state, [0, -1], atol=1e-7)
    assert found.violation < 1e-6


@pytest.mark.parametrize(("distance", "force"), [(1, 1), (3e5, 2e4), (1e-4, 1e-3)])
def test_the_least_time_is_found_in_any_units(distance, force):
    found, least = solve(quickest(distance, force)), 2 * np.sqrt(distance / force)
    assert found.horizon == pytest.approx(least, rel=1e-5)
    assert found.npv == pytest.approx(-least, rel=1e-5)
    np.testing.assert_allclose(
        found.controls_at(least * np.array([0.1, 0.9]))[:, 0], [force, -force]
    )
    assert found.multipliers.control_bounds.sum() == pytest.approx(least / (2 * force), rel=1e-3)
    assert found.multipliers.terminal_inequality[1] == pytest.approx(least / 2 / distance, rel=1e-3)


def test_a_simulation_ends_at_the_chosen_horizon():
    found = solve(quickest())
    path = simulate(found.problem, found.policy, times=[2.0])
    assert path.npv == pytest.approx(-2, rel=1e-5)
    np.testing.assert_allclose(path.states[0], [1, 0], atol=1e-4)
    assert found.to_frame().columns == ["time", "control_0", "state_0", "state_1"]


@pytest.mark.slow
def test_the_gradient_passes_through_the_constraints():
    def npv(values):
        return solve(cart((0, values[1]), horizon=values[2], wall=values[0], most=0, least=0)).npv

    # Each side of the wall costs 2 speed³ / (9 wall), however long the stay on it.
    found = jax.grad(npv)(jnp.array([1 / 9, 1.0, 1.0]))
    np.testing.assert_allclose(found, [36, -6, 0], atol=1e-2)
    slopes = jax.jacfwd(lambda values: solve(quickest(*values)).npv)(jnp.array([1.0, 1.0]))
    np.testing.assert_allclose(slopes, [-1, 1], rtol=1e-3)


@pytest.mark.slow
def test_the_second_derivative_is_the_closed_forms_or_refused():
    given = jnp.ones(2)
    found = jax.hessian(lambda given: solve(quickest(*given)).npv)(given)
    closed_form = jax.hessian(lambda given: -2 * jnp.sqrt(given[0] / given[1]))(given)
    np.testing.assert_allclose(found, closed_form, rtol=1e-2)
    with pytest.raises(RuntimeError, match="path_inequality binds.*no second derivative"):
        jax.hessian(lambda limit: solve(bryson_denham(limit)).npv)(0.1)


def place_and_force(problem, times):
    found = solve(problem)
    return jnp.stack([found.states_at(times)[:, 0], found.controls_at(times)[:, 0]])


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_path_along_a_wall_has_the_closed_forms_derivative():
    times = np.array([0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.7, 0.8, 0.95])

    def closed_form(limit):
        left = jnp.maximum(1 - np.minimum(times, 1 - times) / (3 * limit), 0)
        return jnp.stack([limit * (1 - left**3), -2 * left / (3 * limit)])

    found = jax.jacfwd(lambda limit: place_and_force(bryson_denham(limit), times))(1 / 9)
    for row, right in zip(found, jax.jacfwd(closed_form)(1 / 9), strict=True):
        np.testing.assert_allclose(row, right, atol=0.01 * abs(right).max())


@pytest.mark.slow
def test_a_wall_that_is_just_touched_is_reported_as_a_kink():
    # The free path peaks at 1/4. A lower wall moves that peak one for one, and a higher not at all.
    with pytest.warns(RuntimeWarning, match="have a kink here"):
        slope = jax.jacfwd(lambda limit: solve(bryson_denham(limit)).states_at(0.5)[0])(1 / 4)
    assert 0.05 < slope < 0.95


@pytest.mark.slow
def test_a_switch_moves_the_states_and_the_horizon_and_is_reported():
    def results(distance):
        found = solve(quickest(distance))
        return jnp.stack([found.horizon, found.states_at(1.5)[0], found.controls_at(1.5)[0]])

    # The horizon is T = 2 √distance, and while braking the place is distance − (T − time)² / 2.
    with pytest.warns(RuntimeWarning, match="derivative is an impulse"):
        np.testing.assert_allclose(jax.jacfwd(results)(1.0), [1, 0.5, 0], atol=1e-3)


@pytest.mark.slow
def test_other_derivatives_are_refused():
    with pytest.raises(Exception, match="Read other results from"):
        jax.grad(lambda distance: solve(quickest(distance)).costates[0, 0])(1.0)


@pytest.mark.parametrize(
    ("problem", "name"),
    [
        (lambda: quickest(span=(0, 1.5)), "terminal_inequality"),
        (lambda: cart(bounds=(-1, 1), wall=INF, speed=5), "terminal_equality"),
        (lambda: cart(bounds=(-3, 3), speed=-2), "path_inequality"),
        (lambda: cart(wall=-0.1), "path_inequality"),
    ],
)
def test_what_cannot_be_met_is_named(problem, name):
    found = solve(problem(), throw=False)
    assert found.status == getattr(Status, f"infeasible_{name}")
    assert getattr(found.violations, name).max() > 0.01 and found.violation > 1e-3
    with pytest.raises(SolverError, match=name):
        solve(problem())


@pytest.mark.slow
def test_a_budget_on_the_controls_may_be_a_path_constraint():
    problem = ControlProblem(
        dynamics=lambda time, state, spent, _: spent * (1 - state),
        reward=lambda time, state, spent, _: state.sum(),
        path_inequality=lambda time, state, spent, _: spent.sum() - 1,
        initial_state=[0.1, 0.6],
        control_bounds=([0, 0], INF),
        horizon=2,
    )
    # The first gets all until its room is the second's 0.4, and then they get half each.
    level = np.log(0.9 / 0.4)
    unfilled = 0.5 + 0.4 * level + 1.6 * (1 - np.exp(-(2 - level) / 2))
    found = solve(problem)
    assert found.npv == pytest.approx(4 - unfilled, rel=5e-6)
    assert len(found.states) == 32


def test_a_saddle_at_the_first_guess_is_left():
    # Going out and stopping at a distance x costs 6 x², so with a prize of 12 x² the limit binds.
    given = {"wall": INF, "speed": 0, "spread": 12, "most": 1, "least": -1}
    assert solve(cart((0, 0), **given)).npv == pytest.approx(6, rel=1e-5)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_saddle_without_curvature_is_left(sign):
    # The furthest stop is at 1/4.
    given = {"wall": INF, "speed": 0, "effort": 0, "cube": sign}
    assert solve(cart((0, 0), (-1, 1), **given)).npv == pytest.approx(4.0**-3, rel=1e-4)


@pytest.mark.slow
def test_an_unbounded_reward_and_a_short_budget_do_not_converge():
    assert solve(cart((0, 0), wall=INF, speed=0, spread=12), throw=False).status != Status.converged
    found = solve(bryson_denham(1 / 9), Transcription(max_steps=3), throw=False)
    assert found.status == Status.not_converged and found.steps == 3


def test_a_warm_start_keeps_the_free_horizon():
    warm, cold = solve(quickest(1.1), warm_start=solve(quickest())), solve(quickest(1.1))
    assert warm.npv == pytest.approx(-2 * np.sqrt(1.1), rel=1e-5)
    assert warm.steps < cold.steps


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A control of this solution jumps")
def test_stiff_dynamics_in_a_compiled_batch():
    # The state follows the control at once, and the best of 2 a x - u² is a², or 2 a - 1 at u = 1.
    def results(prize):
        problem = ControlProblem(
            dynamics=lambda time, state, controls, _: 1e6 * (controls - state),
            reward=lambda time, state, controls, prize: 2 * prize * state[0] - controls[0] ** 2,
            initial_state=[0],
            control_bounds=(-1, 1),
            control_guess=jnp.sin,
            horizon=1,
            parameters=prize,
        )
        found = solve(problem, Transcription(integrator=diffrax.Kvaerno5()))
        both = jnp.stack([found.npv, found.controls_at(0.5)[0]])
        return both, both

    slopes, values = jax.jit(jax.vmap(jax.jacrev(results, has_aux=True)))(jnp.array([0.5, 2.0]))
    np.testing.assert_allclose([values[:, 0], slopes[:, 0]], [[0.25, 3], [1, 2]], rtol=1e-5)
    np.testing.assert_allclose([values[:, 1], slopes[:, 1]], [[0.5, 1], [1, 0]], atol=1e-3)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"control_bounds": (1, 0)}, "control_bounds.*low ≤ its high"),
        ({"control_bounds": (np.nan, 0)}, "control_bounds.*low ≤ its high"),
        ({"control_bounds": (None, 0)}, "-inf or inf"),
        ({"control_bounds": 3}, "give a pair"),
        ({"control_bounds": ([0, 0], 1)}, "one number, or 1"),
        ({"max_share": 0.5}, "put it in control_bounds"),
        ({"horizon_bounds": (2, 1)}, "0 ≤ low < high"),
        ({"horizon": 9, "horizon_bounds": (0, 2)}, "within horizon_bounds"),
        ({"horizon": None, "terminal_reward": None}, "terminal_equality.*needs a horizon"),
        ({"path_inequality": 0}, "must be a function"),
        ({"control_guess": np.nan}, "finite"),
        ({"control_guess": lambda time: jnp.zeros(3)}, "one value a control"),
    ],
)
def test_bad_input_names_its_remedy(changes, words):
    with pytest.raises(InputError, match=words):
        quickest().replace(**changes)

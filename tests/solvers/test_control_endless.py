"""Shares in endless time, where late intervals weigh almost nothing and growth may be stiff."""

import jax
import numpy as np
import pytest
from cases import case
from scipy.integrate import solve_ivp

from jaxalloc import ControlProblem
from jaxalloc.solvers import plan, solve


def growth(time, state, shares, k):
    room = 1 - state - k["rivalry"] * (state.mean() - state)
    return k["speed"] * shares * (k["seed"] + k["spread"] * state) * room - k["churn"] * state


def revenue(time, state, shares, k):
    return k["worth"] @ state - k["cost"] * (shares**2).sum()


def first_below_cap(time, state, shares, k):
    return state[0] - k["cap"]


def endless(start, rate, **changes):
    each = {"speed": [1, 1, 1], "churn": [0, 0, 0], "worth": [1, 1, 1]}
    given = each | {"seed": 1, "spread": 0, "rivalry": 0, "cost": 0} | changes
    parameters = {name: np.array(value, float) for name, value in given.items()}
    return ControlProblem(
        dynamics=growth,
        reward=revenue,
        initial_state=start,
        controls=3,
        discount_rate=rate,
        parameters=parameters,
    )


def by_scipy(problem, times, shares):
    k, rate = jax.device_get(problem.parameters), float(problem.discount_rate)

    def field(time, joint, now):
        earned = np.exp(-rate * time) * revenue(time, joint[:3], now, k)
        return np.append(growth(time, joint[:3], now, k), earned)

    joint, ends = np.append(problem.initial_state, 0), np.append(times[1:], 40 / rate)
    for begin, end, now in zip(np.asarray(times), ends, np.asarray(shares), strict=True):
        run = solve_ivp(field, (begin, end), joint, "LSODA", args=(now,), rtol=1e-10, atol=1e-12)
        joint = run.y[:, -1]
    return joint[-1]


@pytest.mark.slow
def test_a_balanced_arc_that_lasts_for_ever_is_no_saddle():
    # The first is served alone until its room is the others' 0.7, and then all are alike.
    left = 7 / 9  # the discount at that time
    unfilled = 0.9 * (1 - left**2) / 2 + 1.4 * (1 - left) + left * 2.1 / (1 + 1 / 3)
    assert solve(endless([0.1, 0.3, 0.3], 1)).npv == pytest.approx(3 - unfilled, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "rate", "changes"),
    [
        (
            [0.45, 0, 0.22],
            0.2,
            {"speed": [8.3, 1.9, 9.1], "worth": [1.6, 0.8, 1.8], "rivalry": 0.5, "cost": 0.1},
        ),
        (
            [0.28, 0.37, 0.1],
            0.23,
            {"speed": [290, 970, 44], "churn": [1.2, 1, 0.65], "seed": 0.01},
        ),
    ],
    ids=["rivals", "stiff"],
)
def test_hard_growth_converges_and_beats_every_nearby_schedule(start, rate, changes):
    problem = endless(start, rate, **{"seed": 0.1, "spread": 1} | changes)
    found = solve(problem)
    times, shares = found.policy.times, np.asarray(found.policy.shares)
    assert found.npv == pytest.approx(by_scipy(problem, times, shares), rel=1e-7)
    for favoured in np.eye(3):
        assert by_scipy(problem, times, 0.95 * shares + 0.05 * favoured) < found.npv


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "cap"), [(1, 0.5), (0.1, 0.8), (0.3, 0.25)])
def test_a_state_that_cannot_fall_back_rests_on_its_cap_for_ever(rate, cap):
    # Only the first state is worth anything, so it is served alone until it reaches the cap.
    problem = endless([0.1, 0.3, 0.3], rate, worth=[1, 0, 0], cap=cap)
    reached = np.log(0.9 / (1 - cap))
    rise = 0.9 * (1 - np.exp(-(1 + rate) * reached)) / (1 + rate)
    found = solve(problem.replace(path_inequality=first_below_cap))
    assert found.npv == pytest.approx((0.1 + rise) / rate, rel=5e-6)


@pytest.mark.slow
def test_very_stiff_dynamics_may_rest_for_ever():
    # The state follows the control at once, and the best of 1.3 x - u² is 0.65².
    problem = ControlProblem(
        dynamics=lambda time, state, controls, _: 1e5 * (controls - state) * (1 + state**2),
        reward=lambda time, state, controls, _: 1.3 * state[0] - controls[0] ** 2,
        initial_state=[0.3],
        control_bounds=(0, 1),
        discount_rate=0.2,
    )
    assert solve(problem).npv == pytest.approx(0.65**2 / 0.2, rel=1e-5)


@pytest.mark.slow
def test_a_problem_from_outside_a_trace_is_solved_or_changed_inside_it():
    control = endless([0.1, 0.3, 0.3], 1).replace(horizon=2)
    creators = case(churn=0.3)
    types, finite = creators.replace(count=[2, 1]), creators.replace(horizon=2)

    def results(rate):
        changed = [problem.replace(discount_rate=rate) for problem in (control, types)]
        shares = [solve(problem).shares_at(0.5) for problem in (control, creators, *changed)]
        return [*shares, plan(finite, 0.5).traffic]

    assert [one.shape for one in jax.eval_shape(results, 1.0)] == [(3,), (2,), (3,), (2,), (2,)]


@pytest.mark.parametrize(
    ("derivative", "refusal", "kind"),
    [(jax.jacfwd, pytest.warns, RuntimeWarning), (jax.jacrev, pytest.raises, RuntimeError)],
    ids=["forward", "reverse"],
)
@pytest.mark.slow
def test_the_costates_refuse_a_derivative_until_the_solution_is_held(derivative, refusal, kind):
    def first(rate, hold=lambda solution: solution):
        return rate * hold(solve(endless([0.1, 0.3, 0.3], rate))).costates[0, 0]

    with refusal(kind, match="Read other results from"):
        assert np.isnan(derivative(first)(1.0))
    held = derivative(first)(1.0, jax.lax.stop_gradient)
    assert held == pytest.approx(float(first(1.0)), rel=1e-3)

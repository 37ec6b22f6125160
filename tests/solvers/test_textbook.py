"""The textbook problems, from several starts, against what the maximum principle gives."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from control_problems import REGISTRY, TEXTBOOK
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

from jaxalloc import ControlProblem, Status
from jaxalloc.solvers import Transcription, solve

TOLERANCE = 1e-5


@functools.cache
def stated(name):
    """One statement of each problem, so that its variants compile nothing."""
    return ControlProblem(**REGISTRY[name].state(jnp))


def advertising_slope(rate):
    """The value is linear in the share, and its slope v solves 0.16 v² + (δ + 0.3) v = 2."""
    return (((rate + 0.3) ** 2 + 1.28) ** 0.5 - rate - 0.3) / 0.32


def advertising_value(share=0.1, rate=0.1):
    slope = advertising_slope(rate)
    return slope * share + 0.16 * slope**2 / rate


def growth_value(capital=1.0, rate=0.04):
    """Consumption is a fixed multiple of capital."""
    multiple = (rate + 0.7 * 0.06) / 0.3
    return (capital**0.7 / 0.7 + 1 / rate) / multiple**0.3


def mine_value(stock=100.0, rate=0.05):
    """The rent rises at the discount rate, and reaches the choke price as the stock runs out."""
    life = brentq(lambda life: life + np.expm1(-rate * life) / rate - stock / 10, 0, 1e4)
    return 50 * np.expm1(-rate * life) ** 2 / rate


def goodwill_value(day=300.0, length=1.0):
    """Spending equals the costate, which is the discounted worth of a unit of goodwill."""

    def costate(time):
        begins, ends, horizon = np.exp(-0.05 * np.maximum([day, day + length, 365] - time, 0))
        return 20 * (1 - horizon + 30 * (begins - ends))

    def gain(time):
        return costate(np.float64(time)) ** 2 / 2

    return 100 * costate(np.float64(0)) + quad(gain, 0, 365, points=[day, day + length])[0]


def lake_values(start=0.75):
    """The value of each saddle path through a state, best first: the Hamiltonian over δ."""

    def balance(state):
        return 0.65 * state - state**2 / (1 + state**2)

    def costate_rate(state, costate):
        return (0.68 - 2 * state / (1 + state**2) ** 2) * costate + state

    def along_the_path(state, costate):
        return costate_rate(state, costate) / (-1 / costate - balance(state))

    values = []
    for bracket in ((0.3, 0.5), (1.1, 2.5)):
        rest = brentq(lambda state: costate_rate(state, -1 / balance(state)), *bracket)
        # Away from the saddle, every neighbouring path closes in on the stable one.
        beside = rest + 1e-5 * np.sign(start - rest)
        path = solve_ivp(along_the_path, (beside, start), [-1 / balance(rest)], rtol=1e-10, atol=0)
        if path.success:
            load = -1 / path.y[0, -1]
            values.append((np.log(load) - start**2 / 2 - 1 + balance(start) / load) / 0.03)
    return sorted(values, reverse=True)


def epidemic_value(infected=1e-4):
    """Let infections rise to the cap, and hold them there until a third are susceptible."""
    at_cap = brentq(lambda left: 0.97 - left + np.log(left / (1 - infected)) / 3, 1 / 3, 1)
    # On the cap the susceptible fall by 0.003 a day, and the distancing is 0.3 − 0.1 / susceptible.
    return -quad(lambda left: (0.3 - 0.1 / left) / 0.003, 1 / 3, at_cap)[0]


def test_the_registry_has_the_derived_values():
    derived = {
        "sethi_advertising": advertising_value(),
        "ramsey_growth": growth_value(),
        "hotelling_mine": mine_value(),
        "goodwill_with_a_sale": goodwill_value(),
        "shallow_lake": lake_values()[0],
        "epidemic_under_a_cap": epidemic_value(),
    }
    listed = {name: entry.published for name, entry in REGISTRY.items() if entry.source == TEXTBOOK}
    assert listed == pytest.approx(derived, rel=1e-7)


def test_a_warm_start_from_later_on_the_path_takes_fewer_steps():
    last = solve(stated("sethi_advertising"))
    for share in (0.2, 0.35, 0.5, 0.7):
        problem = last.problem.replace(initial_state=[share])
        last, cold = solve(problem, warm_start=last), solve(problem)
        assert last.npv == pytest.approx(advertising_value(share), rel=TOLERANCE)
        assert last.steps <= cold.steps


def test_a_warm_start_that_is_lost_gives_way_to_the_guess():
    problem = stated("sethi_advertising")
    lost = jax.tree.map(lambda leaf: leaf * np.nan if leaf.ndim == 3 else leaf, solve(problem))
    assert solve(problem, warm_start=lost).npv == pytest.approx(advertising_value(), rel=TOLERANCE)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_an_endless_path_has_the_closed_forms_derivatives():
    times = np.array([0, 0.3, 1, 2, 5, 20])

    def numeric(given):
        problem = stated("sethi_advertising")
        found = solve(problem.replace(initial_state=given[:1], discount_rate=given[1]))
        return jnp.stack([found.states_at(times)[:, 0], found.controls_at(times)[:, 0]])

    def closed_form(given):
        gain = 0.32 * advertising_slope(given[1])
        rest = gain / (gain + 0.3)
        share = rest + (given[0] - rest) * jnp.exp(-(gain + 0.3) * times)
        return jnp.stack([share, gain / 0.8 * jnp.sqrt(1 - share)])

    given = jnp.array([0.1, 0.1])
    right = jax.jacfwd(closed_form)(given)
    assert (abs(jax.jacrev(numeric)(given) - right).max(1) < 0.01 * abs(right).max(1)).all()


@pytest.mark.slow
@pytest.mark.parametrize(("capital", "rate"), [(1, 0.04), (0.05, 0.04), (30, 0.08)])
def test_a_saddle_path_is_checked_interval_by_interval(capital, rate):
    found = solve(stated("ramsey_growth").replace(initial_state=[capital], discount_rate=rate))
    assert found.npv == pytest.approx(growth_value(capital, rate), rel=TOLERANCE)
    assert not found.is_stable
    # In open loop the path is long lost by then, but the solution's own is at rest.
    assert found.states_at(10 / rate) == pytest.approx((0.3 / (rate + 0.06)) ** (1 / 0.7), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("stock", "rate"), [(100, 0.05), (2, 0.01), (700, 0.3)])
def test_a_mine_runs_out_and_stays_empty(stock, rate):
    found = solve(stated("hotelling_mine").replace(initial_state=[stock], discount_rate=rate))
    assert found.npv == pytest.approx(mine_value(stock, rate), rel=TOLERANCE)


@pytest.mark.slow
def test_state_bounds_guard_a_function_and_have_a_price():
    def guarded(time, stock, sold, _):
        return jnp.where(stock < 0, jnp.nan, -sold)

    mine = stated("hotelling_mine").replace(path_inequality=None, dynamics=guarded)
    found = solve(mine.replace(state_bounds=(0, np.inf), state_guess=[50]))
    assert found.npv == pytest.approx(mine_value(), rel=TOLERANCE)
    rent = (mine_value(100.01) - mine_value(99.99)) / 0.02
    assert found.multipliers.path_inequality.sum(0)[0] == pytest.approx(rent, rel=1e-2)


def sale_profit(time, goodwill, spending, sale):
    day, length = sale
    return (1 + 30 * (time >= day) * (time < day + length)) * goodwill[0] - spending[0] ** 2 / 2


def sale(day, length, **changes):
    problem = stated("goodwill_with_a_sale")
    return problem.replace(reward=sale_profit, parameters=jnp.array([day, length]), **changes)


@pytest.mark.slow
def test_a_short_sale_is_found_on_any_date():
    dates = np.random.default_rng(0).uniform(0, 364, 20)
    for day, length in [(0, 1), (364, 1), (200, 0.05), *((date, 1) for date in dates)]:
        found = solve(sale(day, length))
        assert found.npv == pytest.approx(goodwill_value(day, length), rel=TOLERANCE)


@pytest.mark.slow
def test_breakpoints_have_gradients_and_jumps_without_them_are_reported():
    def npv(given, shift=0.0):
        return solve(sale(*given, breakpoints=jnp.cumsum(given) + shift)).npv

    given = np.array([340.0, 1.0])
    steps = 1e-3 * np.eye(2)
    right = [(goodwill_value(*given + h) - goodwill_value(*given - h)) / 2e-3 for h in steps]
    np.testing.assert_allclose(jax.grad(npv)(given), right, rtol=1e-2)
    with pytest.warns(RuntimeWarning, match="not among its breakpoints"):
        jax.grad(npv)(given, -100.0)


@pytest.mark.slow
@pytest.mark.parametrize("start", [0.7, 0.75, 0.78, 0.9])
def test_the_better_of_two_futures_is_chosen_and_both_are_reported(start):
    with pytest.warns(UserWarning, match="different local optima"):
        found = solve(stated("shallow_lake").replace(initial_state=[start]))
    assert found.npv == pytest.approx(lake_values(start)[0], rel=TOLERANCE)
    np.testing.assert_allclose(found.optima, [*lake_values(start), -np.inf], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Different starts")
def test_a_warm_start_in_the_worse_basin_does_not_hold_the_search():
    lake = stated("shallow_lake")
    turbid = solve(lake, Transcription(starts=1))
    best, worse = lake_values()
    assert turbid.npv == pytest.approx(worse, rel=TOLERANCE)
    assert solve(lake, warm_start=turbid).npv == pytest.approx(best, rel=TOLERANCE)


@pytest.mark.slow
@pytest.mark.parametrize("infected", [1e-4, 1e-6])
def test_an_epidemic_rides_its_cap(infected):
    problem = stated("epidemic_under_a_cap").replace(initial_state=[1 - infected, infected])
    found = solve(problem, throw=False)
    assert found.status == Status.converged
    assert found.npv == pytest.approx(epidemic_value(infected), rel=TOLERANCE)
    # The bounds that the solver added to keep the populations positive leave no trace.
    assert found.problem.state_bounds is None
    assert found.multipliers.path_inequality.shape[1] == len(found.violations.path_inequality) == 1

"""`calibrate_model`, against closed forms, SciPy and certified values."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import curve_fit
from scipy.stats import t as student

from jaxalloc import ControlProblem, InputError, Schedule
from jaxalloc.solvers import calibrate_model, solve

TIMES = np.linspace(0.25, 6, 24)
APPLIED = Schedule([0, 3], [[2.0], [0.5]])
UNKNOWNS = ["decay", "effect", "initial_state"]


def goodwill(time, state, spending, given):
    return given["effect"] * given["reach"] * spending - given["decay"] * state


def profit(time, state, spending, given):
    return state[0] - spending[0] ** 2 / 2


def model(**changes):
    return ControlProblem(
        dynamics=goodwill,
        reward=profit,
        initial_state=[2.0],
        control_bounds=(0, np.inf),
        horizon=6,
        parameters={"decay": 1.0, "effect": 1.0, "reach": 1.0} | changes,
    )


def exact(times, decay=0.4, effect=1.5, first=1.0):
    def response(since):
        return -effect / decay * np.expm1(-decay * np.maximum(since, 0))

    return first * np.exp(-decay * times) + 2 * response(times) - 1.5 * response(times - 3)


def noisy(seed):
    seen = exact(TIMES) + 0.1 * np.random.default_rng(seed).normal(size=len(TIMES))
    return np.where(np.arange(len(TIMES)) % 7 == 3, np.nan, seen)


def fitted(observed, problem=None, **options):
    options = {"policy": APPLIED, "unknowns": UNKNOWNS} | options
    return calibrate_model(problem or model(), TIMES, observed, **options)


def test_values_and_intervals_are_scipys_despite_gaps_and_weights():
    observed, weights = noisy(0), np.linspace(1, 4, len(TIMES))
    seen = ~np.isnan(observed)
    sigma = weights[seen] ** -0.5
    right, covariance = curve_fit(exact, TIMES[seen], observed[seen], [1, 1, 1], sigma, xtol=1e-13)
    table = fitted(observed, weights=weights).to_frame()
    assert table["name"].to_list() == ["decay", "effect", "initial_state[0]"]
    np.testing.assert_allclose(table["value"], right, rtol=1e-5)
    # Student's t on 18 degrees of freedom.
    half_widths = 2.100922 * np.sqrt(covariance.diagonal())
    np.testing.assert_allclose(table["high"] - table["value"], half_widths, rtol=1e-4)


def test_the_intervals_cover_at_their_stated_rate():
    estimates = [fitted(noisy(seed)).estimates["decay"] for seed in range(200)]
    assert 0.91 <= np.mean([one.low < 0.4 < one.high for one in estimates]) <= 0.985


def test_a_bound_holds():
    decay = fitted(exact(TIMES), bounds={"decay": (0.5, np.inf)}).estimates["decay"]
    assert decay.value == pytest.approx(0.5, abs=1e-6) and decay.low == 0.5


@pytest.mark.slow
def test_the_fit_goes_straight_into_solve():
    # The best spending is the effect times the goodwill's worth, (1 − e^(−decay · 6)) / decay.
    first_spending = solve(fitted(exact(TIMES)).problem).controls_at(0.0)[0]
    assert first_spending == pytest.approx(-1.5 / 0.4 * np.expm1(-2.4), rel=1e-2)


@pytest.mark.slow
def test_runs_share_parameters_and_a_product_cannot_be_split():
    tables = [exact(TIMES, first=first)[:, None] for first in (1.0, 5.0)]
    with pytest.warns(RuntimeWarning, match="cannot tell effect and reach apart"):
        fit = fitted(tables, unknowns=[*UNKNOWNS, "reach"])
    assert fit.confounded == [["effect", "reach"]] and fit.estimates["reach"].high == np.inf
    assert fit.estimates["decay"].high == pytest.approx(0.4, rel=1e-6)
    np.testing.assert_allclose(fit.estimates["initial_state"].value, [[1], [5]], rtol=1e-6)


@pytest.mark.slow
def test_nists_certified_logistic_fit(public_data):
    seen, times = np.loadtxt(public_data / "bass_series" / "Rat42.dat", skiprows=60).T
    odds = ControlProblem(
        dynamics=lambda time, state, _, given: -given["rate"] * state,
        reward=lambda *_: 0.0,
        initial_state=[np.e],
        controls=1,
        horizon=1,
        parameters={"top": 100.0, "rate": 0.1},
    )
    fit = calibrate_model(
        odds,
        times,
        seen,
        observe=lambda time, state, given: given["top"] / (1 + state),
        unknowns=["top", "rate", "initial_state"],
    )
    top, rate, start = (one.value for one in fit.estimates.values())
    found = (top, jnp.log(start[0]), rate, fit.sum_of_squares)
    np.testing.assert_allclose(found, (72.462237576, 2.6180768402, 0.0673592, 8.0565229338), 1e-7)
    # The certified standard deviation, times Student's t on six degrees of freedom.
    assert fit.estimates["top"].high - top == pytest.approx(2.446912 * 1.7340283401, rel=1e-5)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"unknowns": ["decy"]}, "decay"),
        ({"policy": None}, "Give the policy"),
        ({"weights": -1}, "zero or more"),
        ({"bounds": {"decay": (2, 3)}}, "hold its first guess"),
        ({"observed": np.zeros(3)}, "a row for each"),
        ({"observed": np.full(len(TIMES), np.nan)}, "0 observations"),
        ({"observed": np.zeros((len(TIMES), 2))}, "2 columns"),
    ],
)
def test_bad_input_names_its_remedy(changes, words):
    with pytest.raises(InputError, match=words):
        fitted(**({"observed": exact(TIMES)} | changes))


def unrewarded(dynamics, start, **parameters):
    return ControlProblem(
        dynamics=dynamics,
        reward=lambda *_: 0.0,
        initial_state=[start],
        control_bounds=(0, 1),
        horizon=6.0,
        parameters=parameters,
    )


@pytest.mark.slow
def test_a_fit_through_a_threshold_has_the_intervals_of_its_closed_form():
    def path(times, slow, fast):
        return np.where(times < 1 / slow, 1 + slow * times, 2 + fast * (times - 1 / slow))

    def speed(time, state, controls, given):
        return jnp.where(state < 2, given["slow"], given["fast"])

    observed = path(TIMES, 0.45, 5.0) + np.random.default_rng(1).normal(0, 0.05, len(TIMES))
    values, covariance = curve_fit(path, TIMES, observed, [0.4, 4.0])
    model = unrewarded(speed, 1.0, slow=0.4, fast=4.0)
    found = calibrate_model(model, TIMES, observed, unknowns=["slow", "fast"]).to_frame()
    np.testing.assert_allclose(found["value"], values, rtol=1e-6)
    half_widths = student.ppf(0.975, len(TIMES) - 2) * np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(found["high"] - found["value"], half_widths, rtol=1e-3)


@pytest.mark.slow
def test_a_tank_that_starts_empty_is_fitted_though_its_outflow_has_no_slope_there():
    def filling(time, level, controls, given):
        return given["inflow"] - given["leak"] * jnp.sqrt(level)

    # With r the root of the level, an inflow of 1 and a leak of 1/2,  t = −4r − 8 log(1 − r/2).
    roots = np.linspace(0.2, 1.4, 24)
    times = -4 * roots - 8 * np.log(1 - roots / 2)
    model = unrewarded(filling, 0.0, inflow=0.8, leak=0.4)
    found = calibrate_model(model, times, roots**2, unknowns=["inflow", "leak"])
    np.testing.assert_allclose(found.to_frame()["value"], [1.0, 0.5], rtol=1e-6)

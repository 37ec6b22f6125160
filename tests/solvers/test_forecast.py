"""The drifting level, forecasts and their ranges, and the backtest of the decision."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from cases import synthetic_problem
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import linprog
from scipy.stats import spearmanr

from jaxalloc import InputError
from jaxalloc._io.files.problem_file import read_problem_file
from jaxalloc.solvers import calibrate, plan, simulate_history
from jaxalloc.solvers._calibration import growth
from jaxalloc.solvers._calibration.curve import stacked
from jaxalloc.solvers._calibration.curve.predictor import fit_curve
from jaxalloc.solvers._calibration.outlook.backtest import threshold_plan
from jaxalloc.solvers._calibration.outlook.decision import outlook
from jaxalloc.solvers._calibration.outlook.forecast import forecast
from jaxalloc.solvers._calibration.synthetic import realistic_problem

SAMPLES = Path(__file__).parents[1] / "samples"
# Ten creators share the compiled programs of test_calibration.py; "on" compiles next to nothing.
FEW, MANY, DAYS = 10, 400, 180


def grids(history):
    size = history["creator"].n_unique()
    return (history[c].to_numpy().reshape(-1, size).astype(float) for c in ("traffic", "followers"))


def fit_arrays(views, followers, **options):
    days, size = views.shape
    columns = {
        "date": np.arange(days).repeat(size),
        "creator": np.tile([f"c{number:03}" for number in range(size)], days),
        "traffic": views.ravel(),
        "followers": followers.ravel(),
    }
    readings = {"traffic_as": "counts", "followers_as": "totals"}
    return calibrate(columns, **({"drift": "on", "draws": 40} | readings | options))


def rates(fit):
    return fit.to_frame()["growth"].to_numpy()


def recent_rate(views, followers, step=1):
    fading = 0.5 ** (step * np.arange(len(views) - 1)[::-1] / 28)
    return (fading @ np.diff(followers, axis=0) / (fading @ views[1:])).clip(0)


@pytest.fixture(scope="module")
def panel():
    return tuple(grids(simulate_history(realistic_problem(MANY), DAYS + 28, drift=0.5)))


@pytest.fixture(scope="module")
def past(panel):
    return tuple(grid[: DAYS + 1] for grid in panel)


@pytest.fixture(scope="module")
def drifting(past):
    return fit_arrays(*past)


@pytest.fixture(scope="module")
def few():
    history = simulate_history(realistic_problem(FEW), DAYS, drift=0.5)
    return calibrate(history, draws=40)


@pytest.mark.parametrize("days", [7, 28])
def test_a_drifting_panel_is_forecast_well_and_within_its_ranges(panel, past, drifting, days):
    views, followers = panel
    coming, real = views[DAYS + 1 : DAYS + 1 + days].sum(axis=0), followers[DAYS + days]
    ahead, rule = drifting.forecast(coming, days), followers[DAYS] + recent_rate(*past) * coming
    assert np.abs(ahead.followers - real).sum() < 0.95 * np.abs(rule - real).sum()
    assert 0.90 <= np.mean((ahead.low <= real) & (real <= ahead.high)) <= 0.98


def test_drift_is_found_and_claims_no_curve(few):
    assert "drift" in few.model and few.basis["capacity"] == "undetermined"
    assert few.to_frame()["capacity_high"].is_null().all() and not few.problem.word_of_mouth.any()
    history = simulate_history(realistic_problem(FEW), DAYS, drift=0.5)
    fixed = calibrate(history, drift="off", draws=40)
    assert "fixed curve" in fixed.model and fixed.basis["capacity"] == "undetermined"
    steady = calibrate(simulate_history(synthetic_problem(FEW), 60), draws=40)
    assert "fixed curve" in steady.model and "fitted" in steady.basis["capacity"]


@pytest.mark.parametrize("drift", [0, 0.5])
def test_a_sample_can_show_that_a_large_panel_drifts(monkeypatch, drift):
    monkeypatch.setattr(growth, "_LARGE", FEW)
    monkeypatch.setattr(growth, "_SAMPLE", FEW)
    sizes = []

    def counted(history, *rest):
        sizes.append(len(history.names))
        return fit_curve(history, *rest)

    monkeypatch.setattr(growth, "fit_curve", counted)
    history = simulate_history(realistic_problem(2 * FEW), DAYS, drift=drift)
    fit = calibrate(history, draws=40)
    assert ("drift" in fit.model) == bool(drift) and len(fit.to_frame()) == 2 * FEW
    assert set(sizes) == ({FEW} if drift else {FEW, 2 * FEW})


def test_groups_of_creators_are_fitted_as_well_as_all_at_once(monkeypatch):
    history = simulate_history(synthetic_problem(FEW), 60)
    whole = calibrate(history, draws=40)
    monkeypatch.setattr(stacked, "_GROUP", FEW - 3)
    np.testing.assert_allclose(rates(calibrate(history, draws=40)), rates(whole), rtol=2e-3)


def test_the_pace_of_smoothing_is_learnt(past):
    """Where nothing drifts and counts are small, only a long memory finds the rates."""
    random, views = np.random.default_rng(0), np.full_like(past[0], 500)
    true = random.lognormal(np.log(0.003), 0.7, MANY)
    followers = 10**5 + random.poisson(true * views).cumsum(axis=0)
    errors = [
        np.abs(r / true - 1).mean()
        for r in (rates(fit_arrays(views, followers)), recent_rate(views, followers))
    ]
    assert errors[0] < 0.9 * errors[1]


@pytest.mark.parametrize("change", [-0.2, 0.5])
def test_a_purge_or_a_jump_hardly_moves_the_rate(past, drifting, change):
    views, followers = past[0], past[1].copy()
    followers[-10:, :40] += np.rint(change * followers[-1, :40])
    moved = np.abs(np.log(rates(fit_arrays(views, followers)) / rates(drifting)))[:40]
    spreadsheet = np.abs(recent_rate(views, followers) / recent_rate(*past) - 1)[:40]
    assert np.median(moved) < 0.3 and np.median(spreadsheet) > 0.9


def test_rounded_and_dormant_channels(past, drifting):
    views, followers = (grid.copy() for grid in past)
    followers[:, :100] = followers[0, :100]
    views[-60:, :50] = 0
    step = 10 ** np.maximum(np.floor(np.log10(followers)) - 2, 0)
    fit = fit_arrays(views, followers // step * step)
    assert rates(fit)[:100].max() < np.median(rates(drifting)) / 20
    assert spearmanr(rates(fit)[100:], rates(drifting)[100:]).statistic > 0.9
    idle = fit.forecast(np.zeros(MANY))
    np.testing.assert_array_equal(idle.followers, fit.problem.followers)
    assert (idle.low <= idle.followers).all() and np.isfinite(idle.high).all()


def test_a_known_churn_is_added_back(past):
    views, rate, churn = past[0], 0.004, 0.002
    followers = [np.full(MANY, 1e6)]
    for today in views[1:]:
        followers.append(followers[-1] * np.exp(-churn) - rate * today * np.expm1(-churn) / churn)
    np.testing.assert_allclose(
        rates(fit_arrays(views, np.array(followers), churn=churn)), rate, 0.02
    )


def test_usual_traffic_is_that_of_the_last_four_weeks(past, drifting):
    usual = past[0][-28:].mean(axis=0)
    np.testing.assert_allclose(drifting.problem.usual_traffic, usual)
    assert drifting.problem.traffic == pytest.approx(usual.sum())


def test_the_forecast_is_the_plans(few):
    planned = plan(few.problem, 7)
    ahead, start = few.forecast(planned.traffic, 7), few.problem.followers
    np.testing.assert_allclose(ahead.followers - start, planned.followers_after - start, 1e-6, 1e-6)
    assert ahead.to_frame().columns == ["name", "followers", "low", "high"]


@pytest.mark.parametrize(
    "views, days, message",
    [
        ([1, 2], 7, "Give 10 totals"),
        ("many", 7, "not numbers"),
        ([np.nan] * FEW, 7, "nan for 'creator-01'"),
        ([-1] * FEW, 7, "zero or more"),
        ([1] * FEW, 0, "days is 0"),
    ],
)
def test_a_bad_forecast_is_refused(few, views, days, message):
    with pytest.raises(InputError, match=message):
        few.forecast(views, days)


def test_ranges_survive_a_file_and_follow_their_creators(few, tmp_path):
    few.save(path := tmp_path / "p.toml")
    opened, views = read_problem_file(path), np.geomspace(1e4, 1e6, FEW)
    assert opened.calibration == few._record
    fields = ("capability", "capacity", "followers", "conversion", "names")
    turned = opened.problem.replace(**{name: getattr(few.problem, name)[::-1] for name in fields})
    found = forecast(turned, opened.calibration, views[::-1], 28)
    np.testing.assert_allclose(found.high[::-1], few.forecast(views).high)
    path.write_text(path.read_text().replace("per_day = [", "per_day = [ 1.0,"))
    with pytest.raises(InputError, match="forecast_errors is damaged"):
        read_problem_file(path)


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_calibration_gives_ranges(version):
    opened = read_problem_file(SAMPLES / f"calibrated_v{version}.toml")
    views = np.full(opened.problem.size, 50_000)
    ahead = forecast(opened.problem, opened.calibration, views, 7)
    assert (ahead.low < ahead.followers).all() and (ahead.followers < ahead.high).all()
    assert (ahead.high - ahead.low > 2 * np.sqrt(ahead.followers - opened.problem.followers)).all()


@given(st.integers(0, 10**6), st.floats(0, 1))
def test_the_threshold_plan_solves_the_linear_programme(seed, fullness):
    value, floor, room = np.random.default_rng(seed).uniform(0, 1, (3, 6))
    budget = floor.sum() + fullness * room.sum()
    best = linprog(-value, A_eq=np.ones((1, 6)), b_eq=[budget], bounds=np.c_[floor, floor + room])
    np.testing.assert_allclose(
        threshold_plan(value, floor, floor + room, budget), best.x, atol=1e-6
    )


def test_the_decision_backtest_can_say_no(past):
    """Steady rates keep the promise. Rates that are dealt anew at each cut keep none of it."""
    random, views = np.random.default_rng(0), np.full_like(past[0], 1e4)
    dealt = random.lognormal(np.log(0.003), 0.5, (7, MANY)).repeat(28, axis=0)[-len(views) :]
    steady, shuffled = (
        fit_arrays(views, 1e6 + np.rint((rate * views).cumsum(axis=0))).decision_backtest
        for rate in (dealt[-1], dealt)
    )
    ranked = np.sort(dealt[-1]) * 28e4
    assert steady.delivered == pytest.approx(
        ranked[-133:].sum() - ranked[:-134].sum() / 2, rel=0.01
    )
    assert steady.fraction == pytest.approx(1, abs=0.01) and "does not show" not in steady.verdict
    assert shuffled.low < 0 < shuffled.high and abs(shuffled.fraction) < 0.2
    assert "does not show that the plan gains" in shuffled.verdict


class Steady:
    """A schedule of constant rates, in place of a solver's."""

    def __init__(self, traffic, npv):
        self.traffic, self.npv = traffic, npv

    def exposure_at(self, times):
        return np.multiply.outer(np.asarray(times), self.traffic)


def integrated(problem, traffic, days):
    """Followers, and the discounted revenue from views and from followers, by SciPy."""
    rho, m = np.asarray(problem.capability), np.asarray(problem.capacity)
    direct, churn = np.asarray(problem.conversion) * rho, float(problem.churn)

    def change(time, state):
        followers, discount = state[:-2], np.exp(-float(problem.discount_rate) * time)
        revenue = discount * np.array([rho @ traffic, float(problem.fee) * rho @ followers])
        return np.append(traffic * direct * (1 - followers / m) - churn * followers, revenue)

    start = np.append(problem.followers, [0, 0])
    end = solve_ivp(change, (0, days), start, "LSODA", rtol=1e-10, atol=1e-8).y[:, -1]
    return end[:-2].sum(), end[-2], end[-1]


def test_gains_over_usual_traffic_count_what_plans_delivered(few):
    problem = few.problem.replace(min_ratio=0.5, max_ratio=2, churn=3e-4)
    usual = np.asarray(problem.usual_traffic)
    traffic = threshold_plan(rates(few), usual / 2, 2 * usual, usual.sum())
    (_, *ours), (_, *anyway) = (integrated(problem, x, 1e5) for x in (traffic, usual))
    advertising, fees = np.subtract(ours, anyway)
    extra = integrated(problem, traffic, 7)[0] - integrated(problem, usual, 7)[0]
    for fraction in (1.0, 0.4):
        shown = replace(
            few.decision_backtest, fraction=fraction, low=fraction - 0.1, high=fraction + 0.1
        )
        record = replace(few._record, decision_backtest=shown)
        ahead = outlook(problem, record, 7, Steady(traffic, sum(ours)))
        assert ahead.gain_over_usual.value == pytest.approx(advertising + fraction * fees, rel=2e-3)
        assert ahead.extra_followers.value == pytest.approx(fraction * extra, rel=1e-6)
        for told in (
            ahead.npv,
            ahead.gain_over_usual,
            ahead.gain_in_period,
            ahead.gain_over_myopic,
        ):
            assert told.low < told.value < told.high
    chances = np.array(ahead.served_probability)
    value = problem.capability * (1 + problem.fee / (problem.discount_rate + 3e-4) * rates(few))
    assert chances[value.argmax()] > 0.8 and chances[value.argmin()] < 0.5


def test_a_lift_scales_what_moved_views_win(few):
    usual = np.asarray(few.problem.usual_traffic)
    traffic = threshold_plan(rates(few), usual / 2, 2 * usual, usual.sum())
    problem = few.problem.replace(min_ratio=0.5, max_ratio=2, churn=3e-4, lift=0.25)
    effective = usual + (traffic - usual) / 4
    expected, anyway = (integrated(problem, x, 7)[0] for x in (effective, usual))
    found = forecast(problem, few._record, 7 * traffic, 7).followers.sum()
    assert found - anyway == pytest.approx(expected - anyway, rel=1e-5)
    ahead = outlook(problem, replace(few._record, decision_backtest=None), 7, Steady(traffic, 1e7))
    assert ahead.extra_followers.value == pytest.approx(expected - anyway, rel=1e-5)
    assert "expect less" in ahead.note


def test_skewed_draws_do_not_leave_the_npv_at_an_end(few):
    logs = few._record.draws.log_ratios()
    lifted = few._record.draws.of(few.problem.names, logs | {"fee": logs["fee"] + 2})
    ahead = outlook(few.problem, replace(few._record, draws=lifted), 7)
    assert few.outlook().npv.value < ahead.npv.low < ahead.npv.value < ahead.npv.high
    assert "median of the draws" in ahead.note


def test_a_real_panel_is_forecast_better_than_by_the_recent_rate(public_data):
    told = calibrate(public_data / "youniverse_712" / "history.csv", drift="on", draws=40).backtest
    assert told.model < 0.95 * told.recent_rate and 0.90 <= told.coverage <= 0.98

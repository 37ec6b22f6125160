"""The drifting level, forecasts and their ranges, and the backtest of the decision."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from cases import synthetic_problem
from linear_programme import best_by_highs
from scipy.integrate import solve_ivp
from scipy.optimize import linprog
from scipy.stats import spearmanr

from jaxalloc import InputError
from jaxalloc._io.files.problem_file import read_problem_file
from jaxalloc.solvers import Measurement, calibrate, plan, simulate_history
from jaxalloc.solvers._calibration import growth
from jaxalloc.solvers._calibration.curve import stacked
from jaxalloc.solvers._calibration.outlook.decision import outlook
from jaxalloc.solvers._calibration.outlook.forecast import forecast
from jaxalloc.solvers._calibration.outlook.past_plans import judge_plans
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


def doubled_and_halved(rate, usual):
    """The best traffic within half to twice the usual, by linear programming."""
    bounds = np.c_[usual / 2, 2 * usual]
    return linprog(
        -rate / rate.max(), A_eq=[np.ones(len(rate))], b_eq=[usual.sum()], bounds=bounds
    ).x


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


@pytest.mark.parametrize("rate", ["drifting", "constant", "rounded"])
def test_the_curve_is_not_fitted_where_it_has_no_chance(monkeypatch, past, rate):
    monkeypatch.setattr(growth, "fit_curve", lambda *_: pytest.fail("the curve was fitted"))
    views, followers = (grid[:, :60] for grid in past)
    if rate == "constant":
        followers = 1000 + np.random.default_rng(0).poisson(0.003 * views).cumsum(axis=0)
    if rate == "rounded":
        # Too few blocks show no runs, so only the forecast of the last ones speaks against a curve.
        weekly = slice(0, 63, 7)
        views = np.diff(views.cumsum(axis=0)[weekly], axis=0, prepend=0)
        followers = followers[weekly] // 10 * 10
    assert "drift" in fit_arrays(views, followers, drift="auto").model


@pytest.mark.parametrize("seed", range(3))
def test_a_history_that_follows_a_curve_still_gets_it(seed):
    history = simulate_history(realistic_problem(FEW, seed), DAYS, seed=seed)
    assert "fixed curve" in calibrate(history, draws=40).model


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


def test_a_rounded_count_is_read_as_an_interval(past):
    """Steps of 1,000 that come every week or two hide a steady rate from a moving average."""
    random, views = np.random.default_rng(0), np.full_like(past[0], 2e4)
    true = random.uniform(0.003, 0.008, MANY)
    exact = random.uniform(2e5, 8e5, MANY) + (true * views).cumsum(axis=0)
    followers = exact // 1000 * 1000
    ours, rule = rates(fit_arrays(views, followers)), recent_rate(views, followers)
    assert np.abs(ours / true - 1).mean() < 0.5 * np.abs(rule / true - 1).mean()
    assert np.mean(ours / true) == pytest.approx(1, abs=0.02)


def test_a_creator_who_goes_dormant_does_not_keep_its_rate(past):
    views = np.full_like(past[0], 2e4)
    exact = 2e5 + 37 * np.arange(MANY) + (0.02 * views).cumsum(axis=0)
    exact[-60:, :20] = exact[-60, :20]
    found = rates(fit_arrays(views, exact // 1000 * 1000))
    assert found[:20].max() < 0.1 * 0.02 and found[20:].min() > 0.9 * 0.02


def test_a_surge_that_still_lasts_is_believed_in_part(past, drifting):
    views, followers = past[0], past[1].copy()
    followers[-7:, :10] += np.rint(100 * rates(drifting)[:10] * views[-7:, :10].cumsum(axis=0))
    assert (rates(fit_arrays(views, followers))[:10] > 5 * rates(drifting)[:10]).all()


def test_a_few_views_with_one_step_of_rounding_make_no_star(past):
    views, followers = (grid.copy() for grid in past)
    followers = followers // 1000 * 1000
    views[:, 0], views[-3:, 0] = 0, 5
    followers[:, 0], followers[-2:, 0] = 50_000, 51_000
    found = rates(fit_arrays(views, followers))
    assert found[0] < 100 * np.median(found)


def test_the_recent_rate_is_used_where_nothing_beats_it():
    """Followers that come in rare large batches, all of which winsorising takes for outliers."""
    random, views = np.random.default_rng(0), np.full((DAYS + 1, 40), 1e4)
    batches = (np.arange(DAYS + 1)[:, None] + np.arange(40)) % 14 == 0
    won = random.integers(20, 30, views.shape) + batches * random.integers(100, 3000, 40)
    followers = 10**5 + won.cumsum(axis=0)
    fit = fit_arrays(views, followers)
    assert "recent rate" in fit.model
    np.testing.assert_allclose(rates(fit), recent_rate(views, followers), rtol=0.02)


def test_a_newcomer_starts_as_the_typical_creator(past, drifting):
    views, followers = (grid.copy() for grid in past)
    views[:, 0], followers[:, 0] = 0, 0
    fit = fit_arrays(views, followers)
    low, high = np.quantile(rates(drifting), [0.25, 0.85])
    assert low < rates(fit)[0] < high
    won = fit.forecast(np.full(MANY, 1e6)).followers[0]
    assert won == pytest.approx(1e6 * rates(fit)[0], rel=1e-4)


def test_on_a_curve_a_newcomer_has_the_typical_capacity():
    history = simulate_history(synthetic_problem(FEW), 60)
    is_new = pl.col("creator") == "creator-01"
    zeroed = (pl.col(name) * ~is_new for name in history.columns[2:])
    fit = calibrate(history.with_columns(zeroed), draws=40)
    capacity = np.asarray(fit.problem.capacity)
    assert "fixed curve" in fit.model and capacity[1:].min() < capacity[0] < capacity[1:].max()


@pytest.mark.parametrize("drift", ["auto", "off"])
def test_where_no_saturation_shows_size_does_not_decide_who_is_raised(drift):
    """The small creators have the better rates, by a tenth, and win their size in weeks."""
    views, true = np.full((61, FEW), 1e5), np.repeat([0.0033, 0.003], FEW // 2)
    start = np.repeat([100, 10**7], FEW // 2)
    followers = start + np.rint((true * views).cumsum(axis=0))
    fit = fit_arrays(views, followers, drift=drift)
    year = fit.forecast(np.full(FEW, 365e5), 365).followers - fit.problem.followers
    np.testing.assert_allclose(year, 365e5 * true, rtol=0.01)
    assert "capacity" in fit._record.assumed


@pytest.mark.slow
def test_without_saturation_the_plan_raises_the_best_rates(drifting):
    usual = np.asarray(drifting.problem.usual_traffic)
    planned = plan(drifting.problem.replace(min_ratio=0.5, max_ratio=2), 7)
    expected = doubled_and_halved(rates(drifting), usual)
    np.testing.assert_allclose(planned.ratio, expected / usual, atol=1e-3)


def test_the_platforms_traffic_is_the_sum_of_usual_traffic(past, drifting):
    weeks = past[0][-28:].reshape(4, 7, MANY).mean(axis=1)
    usual = np.array([1, 2, 4, 8]) @ weeks / 15
    found = np.asarray(drifting.problem.usual_traffic)
    # A day now and then is cut back as a burst.
    assert np.isclose(found, usual).mean() > 0.7 and (found <= usual * (1 + 1e-12)).all()
    assert drifting.problem.traffic == pytest.approx(found.sum())
    assert found.sum() == pytest.approx(usual.sum(), rel=0.01)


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


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_stored_calibration_gives_ranges(version):
    opened = read_problem_file(SAMPLES / f"calibrated_v{version}.toml")
    views = np.full(opened.problem.size, 50_000)
    ahead = forecast(opened.problem, opened.calibration, views, 7)
    assert (ahead.low < ahead.followers).all() and (ahead.followers < ahead.high).all()
    assert (ahead.high - ahead.low > 2 * np.sqrt(ahead.followers - opened.problem.followers)).all()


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


@pytest.mark.parametrize("low, high", [(0.5, 2), (0.9, 1.1), (0.2, 5)])
def test_past_plans_keep_the_users_limits(past, low, high):
    views = np.full_like(past[0], 1e4)
    true = np.random.default_rng(0).lognormal(np.log(0.003), 0.5, MANY)
    fit = fit_arrays(views, 1e6 + np.rint((true * views).cumsum(axis=0)))
    told = judge_plans(fit.problem.replace(min_ratio=low, max_ratio=high), fit._record)
    best = linprog(-true, A_eq=np.ones((1, MANY)), b_eq=[MANY], bounds=(low, high))
    expected = 28e4 * (-best.fun - true.sum())
    assert (told.delivered, told.spreadsheet) == pytest.approx((expected, expected), rel=0.005)
    assert f"within {low:g} to {high:g} times" in told.verdict and "tied" in told.verdict


def test_past_plans_keep_a_budget_categories_and_promises(past):
    views = np.full_like(past[0], 1e4)
    true = np.random.default_rng(0).lognormal(np.log(0.003), 0.5, MANY)
    fit = fit_arrays(views, 1e6 + np.rint((true * views).cumsum(axis=0)))
    usual = np.asarray(fit.problem.usual_traffic)
    rules = {
        "min_ratio": 0.5,
        "max_ratio": 2,
        "max_moved": 0.08,
        "category": np.where(true > np.median(true), "fast", "slow"),
        "max_category_ratio": 1.05,
        "min_traffic": 1.5 * usual * (np.arange(MANY) < 10),
    }
    told = judge_plans(fit.problem.replace(**rules), fit._record)
    best = best_by_highs(rules | {"usual_traffic": usual, "traffic": usual.sum()}, true)
    expected = 28e4 * true @ (MANY * best - 1)
    assert (told.delivered, told.spreadsheet) == pytest.approx((expected, expected), rel=0.005)
    assert "within the problem's limits" in told.verdict


def test_the_backtest_says_who_won_and_by_how_much(drifting):
    told, record = drifting.decision_backtest, drifting._record
    assert told.lead == pytest.approx(told.delivered / told.spreadsheet - 1) and told.lead > 0.005
    assert f"The plan won, by {100 * told.lead:.0f} %" in told.verdict
    tables = record.past_plans.tables()
    tables["rate"] = tables["rate"][:, ::-1]
    blind = replace(record, past_plans=record.past_plans.of(28.0, tables))
    assert "The spreadsheet won" in judge_plans(drifting.problem, blind).verdict


def test_past_plans_go_by_revenue_where_views_earn_differently(drifting):
    richer = np.random.default_rng(0).lognormal(0, 0.02, MANY)
    told = judge_plans(drifting.problem.replace(capability=richer), drifting._record)
    assert "extra revenue" in told.verdict and told.promised < drifting.decision_backtest.promised


def test_damaged_past_plans_are_refused(few, tmp_path):
    few.save(path := tmp_path / "p.toml")
    path.write_text(path.read_text().replace("\nmean_traffic = ", "\nother = "))
    with pytest.raises(InputError, match="past_plans is damaged"):
        read_problem_file(path)


def test_a_file_from_before_past_plans_keeps_its_backtest():
    opened = read_problem_file(SAMPLES / "calibrated_v2.toml")
    narrow = opened.problem.replace(min_ratio=0.9, max_ratio=1.1)
    assert judge_plans(narrow, opened.calibration) == opened.calibration.decision_backtest
    newer = read_problem_file(SAMPLES / "calibrated_v3.toml")
    told, stored = judge_plans(newer.problem, newer.calibration), newer.calibration
    assert told.delivered == pytest.approx(stored.decision_backtest.delivered)
    assert stored.departed == ("creator-10",)


class Steady:
    """A schedule of constant rates, in place of a solver's."""

    usual_npv = None

    status, method = None, "steady"

    def __init__(self, problem, traffic, npv):
        self.problem, self.traffic, self.npv = problem, traffic, npv

    def followers_at(self, days):
        usual = np.asarray(self.problem.usual_traffic)
        lift = 1 if self.problem.lift is None else float(self.problem.lift)
        return integrated(self.problem, usual + lift * (self.traffic - usual), float(days))[0]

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
    return end[:-2], end[-2], end[-1]


def test_gains_over_usual_traffic_count_what_plans_delivered(few):
    problem = few.problem.replace(min_ratio=0.5, max_ratio=2, churn=3e-4)
    usual = np.asarray(problem.usual_traffic)
    traffic = doubled_and_halved(rates(few), usual)
    (_, *ours), (_, *anyway) = (integrated(problem, x, 1e5) for x in (traffic, usual))
    advertising, fees = np.subtract(ours, anyway)
    extra = np.sum(integrated(problem, traffic, 7)[0] - integrated(problem, usual, 7)[0])
    for fraction in (1.0, 0.4):
        shown = replace(
            few.decision_backtest, fraction=fraction, low=fraction - 0.1, high=fraction + 0.1
        )
        record = replace(few._record, decision_backtest=shown, past_plans=None)
        ahead = outlook(problem, record, 7, Steady(problem, traffic, sum(ours)))
        assert ahead.gain_over_usual.value == pytest.approx(advertising + fraction * fees, rel=2e-3)
        assert ahead.extra_followers.value == pytest.approx(fraction * extra, rel=1e-6)
        for told in (
            ahead.npv,
            ahead.gain_over_usual,
            ahead.gain_in_period,
            ahead.gain_in_year,
            ahead.gain_over_myopic,
        ):
            assert told.low < told.value < told.high
    chances = np.array(ahead.served_probability)
    value = problem.capability * (1 + problem.fee / (problem.discount_rate + 3e-4) * rates(few))
    assert chances[value.argmax()] > 0.8 and chances[value.argmin()] < 0.5


def test_a_lift_scales_what_moved_views_win(few):
    usual = np.asarray(few.problem.usual_traffic)
    traffic = doubled_and_halved(rates(few), usual)
    problem = few.problem.replace(min_ratio=0.5, max_ratio=2, churn=3e-4, lift=0.25)
    effective = usual + (traffic - usual) / 4
    expected, anyway = (integrated(problem, x, 7)[0].sum() for x in (effective, usual))
    found = forecast(problem, few._record, 7 * traffic, 7).followers.sum()
    assert found - anyway == pytest.approx(expected - anyway, rel=1e-5)
    untested = replace(few._record, decision_backtest=None, past_plans=None)
    ahead = outlook(problem, untested, 7, Steady(problem, traffic, 1e7))
    assert ahead.extra_followers.value == pytest.approx(expected - anyway, rel=1e-5)
    assert "expect less" in ahead.note


def test_a_measured_lift_widens_the_interval(few):
    usual = np.asarray(few.problem.usual_traffic)
    traffic = doubled_and_halved(rates(few), usual)
    problem = few.problem.replace(min_ratio=0.5, max_ratio=2, churn=3e-4, lift=0.04)
    given = (problem, few._record, 7, Steady(problem, traffic, 1e7))
    exact, measured = outlook(*given), outlook(*given, lift=Measurement(0.04, -0.2, 0.28))
    assert "lift" in exact.left_out and "lift" not in measured.left_out
    assert measured.extra_followers.value == exact.extra_followers.value
    assert measured.extra_followers.low < 0 < exact.extra_followers.value
    assert measured.extra_followers.high > 2 * exact.extra_followers.high


@pytest.mark.slow
def test_skewed_draws_do_not_leave_the_npv_at_an_end(few):
    logs = few._record.draws.log_ratios()
    lifted = few._record.draws.of(few.problem.names, logs | {"fee": logs["fee"] + 2})
    ahead = outlook(few.problem, replace(few._record, draws=lifted), 7)
    assert few.outlook().npv.value < ahead.npv.low < ahead.npv.value < ahead.npv.high
    assert "median of the draws" in ahead.note


def test_a_real_panel_is_forecast_better_than_by_the_recent_rate(public_data):
    told = calibrate(public_data / "youniverse_712" / "history.csv", drift="on", draws=40).backtest
    assert told.model < 0.95 * told.recent_rate and 0.90 <= told.coverage <= 0.98

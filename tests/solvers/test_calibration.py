import importlib
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from cases import synthetic_problem
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from jaxalloc import InputError, Myopic, simulate
from jaxalloc.plots import plot_fit
from jaxalloc.solvers import calibrate, plan, simulate_history, solve
from jaxalloc.solvers._calibration import step
from jaxalloc.solvers._calibration.curve.evidence import Evidence
from jaxalloc.solvers._calibration.curve.mixing import Hyperparameters, mix
from jaxalloc.solvers._calibration.curve.prior import Prior
from jaxalloc.solvers._calibration.outlook.drawn import drawn_problems
from jaxalloc.solvers._calibration.settings import daily_rate

# Nearly every panel here has this many creators, or one, so that little is compiled.
SIZE = 10
FIELDS = ("capability", "conversion", "word_of_mouth", "capacity")


def integrated(direct, word_of_mouth, capacity, churn, followers, traffic, days):
    """Followers and follower-days after an interval, by SciPy."""

    def rates(_, state):
        filled = state[0] / capacity
        won = traffic / days * (direct + word_of_mouth * filled) * (1 - filled)
        return [won - churn * state[0], state[0]]

    solved = solve_ivp(rates, (0, days), [followers, 0], "DOP853", rtol=1e-13, atol=1e-13)
    return solved.y[:, -1]


def exact_history(truth):
    """An unbalanced panel on irregular dates, without noise."""
    random, rows = np.random.default_rng(1), []
    names = (*FIELDS, "followers", "churn")
    columns = [np.broadcast_to(0 if (v := getattr(truth, n)) is None else v, SIZE) for n in names]
    for name, rho, p, q, m, followers, churn in zip(truth.names, *columns, strict=True):
        day = random.integers(20)
        rows.append((day, name, 0.0, followers, 0.0, 0.0))
        for days in random.integers(1, 9, random.integers(10, 18)):
            day, views = day + days, 9000 * days * random.lognormal(0, 0.6)
            followers, paying = integrated(p * rho, q, m, churn, followers, views, days)
            rows.append((day, name, views, followers, rho * views, rho * float(truth.fee) * paying))
    schema = ["date", "creator", "traffic", "followers", "ad_revenue", "follower_revenue"]
    return pl.DataFrame(rows, schema, orient="row")


@pytest.fixture(scope="module")
def truth():
    return synthetic_problem(SIZE)


@pytest.fixture(scope="module")
def history(truth):
    return simulate_history(truth, 60)


@pytest.fixture(scope="module")
def found(history):
    return calibrate(history, discount_rate="0.5%/day", draws=40)


@given(*(st.floats(0, 3) for _ in range(3)), st.floats(0, 1), st.floats(0, 30))
def test_the_closed_step_solves_the_equation(direct, word_of_mouth, churn, filled, traffic):
    values, start = np.array([direct, word_of_mouth, 10.0, churn]), 10 * filled
    expected, _ = integrated(*values, start, traffic, 1.5)
    assert start + step.gain(values, start, traffic, 1.5) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("fans, views, money", [(1, 1, 1), (1e9, 1e-6, 1e9), (1e-9, 1e9, 1e-9)])
def test_exact_data_give_the_truth_in_any_units(truth, fans, views, money):
    scales = {"followers": fans, "traffic": views, "ad_revenue": money, "follower_revenue": money}
    scaled = exact_history(truth).with_columns(pl.col(key) * by for key, by in scales.items())
    result = calibrate(scaled, draws=40)
    units = (money / views, fans / money, fans / views, fans, views / fans)
    for field, unit in zip((*FIELDS, "fee"), units, strict=True):
        np.testing.assert_allclose(
            getattr(result.problem, field), getattr(truth, field) * unit, 1e-6
        )
    assert result.kappa.value == pytest.approx(2 * views / fans * 365.25 / np.log(1.1))
    assert result.backtest.beats_baselines and not result.warnings
    assert result.backtest.model < 1e-6 * result.backtest.recent_rate


@pytest.mark.parametrize(
    "changes, options",
    [
        ({}, dict.fromkeys(FIELDS[1:], "separate")),
        ({"conversion": 1.0, "word_of_mouth": 0.04}, dict.fromkeys(FIELDS[1:3], "shared")),
        ({"capacity": 40_000.0}, {"capacity": "shared"}),
        ({"word_of_mouth": 0.0}, {"word_of_mouth": 0}),
        ({"churn": 0.004}, {"churn": "shared"}),
        ({"churn": np.linspace(0.001, 0.01, SIZE)}, {"churn": "pooled"}),
        ({"churn": 0.004}, {"churn": 0.004}),
    ],
)
def test_exact_data_under_each_kind_of_sharing(truth, changes, options):
    truth = truth.replace(**changes)
    fitted = calibrate(exact_history(truth), draws=40, **options).problem
    for field in {*FIELDS, *changes, "fee"}:
        np.testing.assert_allclose(getattr(fitted, field), getattr(truth, field), 1e-6, strict=True)


def test_the_simulator_follows_the_equation(truth):
    rows = simulate_history(truth.replace(churn=0.01), 3, noise=False)[::SIZE]
    direct = truth.conversion[0] * truth.capability[0]
    given = (direct, truth.word_of_mouth[0], truth.capacity[0], 0.01, rows["followers"][1])
    followers, paying = integrated(*map(float, given), rows["traffic"][2], 1)
    assert rows["followers"][2] == pytest.approx(followers, rel=1e-10)
    assert rows["follower_revenue"][2] == pytest.approx(
        2 * float(truth.capability[0]) * paying, rel=1e-10
    )


@pytest.mark.parametrize(
    "product, expected",
    [
        ("room_air_conditioners", (0.00944208, 0.374763, 18712.74)),
        ("color_televisions", (0.01846645, 0.615863, 39658.62)),
        ("clothes_dryers", (0.01359624, 0.326702, 16497.00)),
    ],
)
@pytest.mark.slow
def test_the_published_bass_fits(public_data, product, expected):
    table = calibrate(
        public_data / "bass_series" / "bass_durables.csv",
        method="increments",
        creator_column="product",
        followers_column="sales_thousands",
        followers_as="counts",
        start_followers=0,
        constant_traffic=1,
        draws=40,
    ).to_frame()
    p, q, m = table.filter(name=product).select(FIELDS[1:]).row(0)
    np.testing.assert_allclose((p / m, q / m, m), expected, rtol=2e-6)


@pytest.mark.slow
def test_nists_certified_logistic_fit(public_data):
    y, x = np.loadtxt(public_data / "bass_series" / "Rat42.dat", skiprows=60).T
    columns = {"date": x, "traffic": x, "followers": y}
    options = {"method": "levels", "conversion": 0, "traffic_as": "totals", "draws": 400}
    (row,) = calibrate(columns, **options).to_frame().to_dicts()
    m = row["capacity"]
    found = (m, np.log(m / row["start"] - 1), row["word_of_mouth"] / m)
    np.testing.assert_allclose(found, (72.462237576, 2.6180768402, 0.067359200066), rtol=1e-8)
    # The certified standard deviation, times Student's t on six degrees of freedom.
    assert row["capacity_high"] - row["capacity_low"] == pytest.approx(2 * 2.447 * 1.734, rel=0.2)


@pytest.mark.slow
def test_intervals_cover_at_their_stated_rate():
    hits, fees = [], []
    for seed in range(80):
        truth = synthetic_problem(SIZE, seed)
        fitted = calibrate(simulate_history(truth, 40, seed=seed), draws=40, seed=seed)
        bounds = fitted.to_frame().fill_null(np.inf).to_dict()
        fees.append(fitted.fee.low <= truth.fee <= fitted.fee.high)
        true = {field: np.asarray(getattr(truth, field)) for field in FIELDS}
        hits.append(
            [(bounds[f"{k}_low"] <= v) & (bounds[f"{k}_high"] >= v) for k, v in true.items()]
        )
    coverage = np.append(np.mean(hits, axis=(0, 2)), np.mean(fees))
    assert np.all((coverage >= 0.90) & (coverage <= 0.98)), coverage


def test_mixing_finds_a_skewed_posterior():
    """Of 500 like creators, each with log p ~ N(0, 1) and one reading of p, 1.5 ± 1."""
    size, first = 500, np.eye(4)[:, :1]
    zeros, ones = np.zeros((4, size)), np.ones(size)
    evidence = Evidence(
        np.diag(first[:, 0])[..., None] * ones, 1.5 * first * ones, zeros, 0 * ones, ones
    )
    fixed = np.outer([0, 0, 1, 0], ones)
    own, unused = first > 0, (np.ones((4, 1)), np.zeros(5), np.ones(5))
    prior = Prior(fixed, first * ones, zeros, np.zeros((4, 5, size)), own, own & False, *unused)
    random = np.random.default_rng(0)
    setting = Hyperparameters(np.zeros((40, 4, size)), np.ones((40, 4, 1)), np.ones((40, size)))
    logs = mix(evidence, prior, random.normal(-1, 1, (40, 4, size)), setting, random)[:, 0]
    grid = np.linspace(-8, 4, 4001)
    density = np.exp(-(grid**2 + (np.exp(grid) - 1.5) ** 2) / 2)
    expected = [np.average(grid**power, weights=density) for power in (1, 2)]
    np.testing.assert_allclose([logs.mean(), (logs**2).mean()], expected, atol=0.025)


def test_a_creator_with_little_data_borrows_from_the_rest(history, truth):
    last = truth.names[-1]
    brief = history.filter((pl.col("creator") != last) | (pl.col("date") <= history["date"][SIZE]))
    pooled = calibrate(brief, draws=40).to_frame().row(-1, named=True)
    alone = calibrate(brief, draws=40, **dict.fromkeys(FIELDS[1:], "separate"))
    alone = alone.to_frame().row(-1, named=True)
    assert (pooled["capacity_basis"], alone["capacity_basis"]) == ("borrowed", "undetermined")
    assert pooled["capacity_low"] < truth.capacity[-1] < pooled["capacity_high"]
    assert pooled["conversion_high"] < alone["conversion_high"] / 2


def one_account(followers, **options):
    traffic = np.resize([900, 1200, 700, 1100, 1000, 1300, 600], len(followers))
    columns = {"date": np.arange(len(followers)), "traffic": traffic, "followers": followers}
    return calibrate(columns, **options)


@pytest.mark.slow
def test_capacity_before_the_peak_is_not_claimed():
    start = synthetic_problem(1).replace(followers=50, capacity=1e6)
    result = calibrate(simulate_history(start, 40))
    (row,) = result.to_frame().to_dicts()
    assert (row["capacity_basis"], row["capacity_high"]) == ("undetermined", None)
    filled = row["followers"] / 1e6
    true = (start.conversion * start.capability + start.word_of_mouth * filled) * (1 - filled)
    assert 0 < row["growth_low"] < true[0] < row["growth_high"] < 2 * true[0]
    assert any("cannot tell the capacity" in warning for warning in result.warnings)


@pytest.mark.parametrize("level", [0, 347, 12.5])
def test_no_growth_gives_a_bound_and_no_more(level):
    result = one_account(np.full(70, level))
    (row,) = result.to_frame().to_dicts()
    assert row["capacity_high"] is None and row["conversion_low"] == 0
    assert 0 < row["growth_high"] < 10 / 67_000
    assert any("no growth" in warning for warning in result.warnings)
    assert "does not beat any baseline" in result.backtest.verdict
    assert np.isfinite(solve(result.problem).npv)


def test_leading_zeros_are_named_and_do_not_bend_the_fit():
    grown = np.rint(5000 / (1 + 30 * np.exp(-0.2 * np.arange(35))) - 5000 / 31)
    late, prompt = one_account(np.append(np.zeros(14), grown)), one_account(grown)
    assert any("leading zeros" in warning for warning in late.warnings)
    np.testing.assert_allclose(late.problem.conversion, prompt.problem.conversion)


def test_rounded_counts_do_not_pass_for_saturation():
    followers = np.round(250_300 + 140 * np.arange(60), -3)
    (row,) = one_account(followers).to_frame().to_dicts()
    assert row["capacity_basis"] == "undetermined"
    assert row["growth_low"] < 140 / 971 < row["growth_high"]


def test_the_backtest_scores_the_baselines_and_does_not_peek(history, found):
    followers, views = (history[c].to_numpy().reshape(-1, SIZE) for c in ("followers", "traffic"))
    errors = []
    for cut in (30, 40, 50):
        gains, seen = np.diff(followers[: cut + 1], axis=0), views[1 : cut + 1]
        fading = 0.5 ** (np.arange(cut)[::-1] / 28)
        won, shown = fading @ gains, fading @ seen
        recent = (won + 2000 * won.sum() / shown.sum()) / (shown + 2000)
        later = slice(cut + 1, cut + 11)
        rates = (0, gains.sum(axis=0) / seen.sum(axis=0), recent)
        guesses = [followers[cut] + rate * views[later].cumsum(axis=0) for rate in rates]
        errors.append([np.abs(guess - followers[later]).mean() for guess in guesses])
    told = found.backtest
    assert (told.rows, told.cuts, told.days) == (30 * SIZE, 3, 10) and told.beats_baselines
    baselines = (told.no_change, told.constant_rate, told.recent_rate)
    np.testing.assert_allclose(baselines, np.mean(errors, axis=0))
    last_known = pl.col("followers").get(30).over("creator")
    other = calibrate(
        history.with_columns(pl.col("followers").clip(None, last_known)), drift="off", draws=40
    )
    first, stalled = (one._record.traces[1].forecast[:5] for one in (found, other))
    assert stalled == pytest.approx(first)
    assert "does not beat the baseline of no change" in other.backtest.verdict
    assert not other.backtest.beats_baselines and other.backtest.coverage < 0.8 < told.coverage


@pytest.mark.parametrize("rows", [2, 40])
def test_few_rows_give_no_verdict(rows):
    result = one_account(10 + 4 * np.arange(rows), draws=40)
    assert "too short" in result.backtest.verdict and not result.backtest.beats_baselines
    assert result.decision_backtest is None


def test_what_is_assumed_is_marked(history, found, tmp_path):
    assert (found.basis["capability"], found.basis["fee"]) == ("fitted", "fitted")
    columns = history.drop("ad_revenue", "follower_revenue").to_dict(as_series=False)
    bare = calibrate(pd.DataFrame(columns), draws=40)
    assert "Assumed: capability, churn, fee, discount rate." in repr(bare)
    bare.save(tmp_path / "problem.toml")
    text = (tmp_path / "problem.toml").read_text()
    assert "fee = 0.01  # assumed" in text and "capability = 1.0  # assumed" in text
    marked = [
        line.endswith("other creators") for line in text.split("\n") if line[:11] == "capacity = "
    ]
    borrowed = bare.to_frame()["capacity_basis"] == "borrowed"
    assert marked[:SIZE] == borrowed.to_list() and 0 < borrowed.sum() < SIZE


def test_the_first_trace_adds_up_an_unbalanced_panel(history):
    is_late = (pl.col("creator") == "creator-01") & (pl.col("date") < history["date"][20 * SIZE])
    total = calibrate(history.filter(~is_late), draws=40)._record.traces[0]
    levels = history["followers"].to_numpy().reshape(-1, SIZE).copy()
    levels[:20, 0] = levels[20, 0]
    np.testing.assert_array_equal(total.observed, levels.sum(axis=1)[np.array(total.days, int)])
    np.testing.assert_allclose(total.fitted, total.observed, rtol=0.01)
    np.testing.assert_allclose(total.forecast, total.observed[-len(total.forecast) :], rtol=0.01)


@pytest.mark.slow
def test_a_plan_far_beyond_the_history_is_called_so(found):
    assert "whole history" not in found.outlook(7).note
    assert "10 times the traffic of their whole history" in found.outlook(2000).note


@pytest.mark.slow
def test_the_outlook_is_that_of_the_draws(found):
    ahead, batch = found.outlook(7), drawn_problems(found.problem, found._record.draws)
    changed = [{key: getattr(batch, key)[n] for key in (*FIELDS, "fee")} for n in range(1, 41)]
    served = [plan(found.problem.replace(**one), 7).traffic > 0 for one in changed]
    np.testing.assert_allclose(ahead.served_probability, np.mean(served, axis=0), atol=1e-4)
    best, myopic = solve(found.problem).npv, simulate(found.problem, Myopic()).npv
    assert ahead.npv.low < ahead.npv.value < ahead.npv.high
    assert ahead.npv.value == pytest.approx(float(best), rel=1e-12)
    assert ahead.gain_over_myopic.value == pytest.approx(float(best - myopic), rel=1e-3)


def test_draws_follow_their_creators_through_an_edit(found):
    draws = found._record.draws
    edited = found.problem.replace(names=[*found.problem.names[:0:-1], "newcomer"], followers=0)
    ratios = drawn_problems(edited, draws).word_of_mouth[1:] / np.asarray(edited.word_of_mouth)
    np.testing.assert_allclose(np.log(ratios[:, 0]), draws.log_ratios()["word_of_mouth"][:, -1])
    np.testing.assert_array_equal(ratios[:, -1], 1)


@pytest.mark.slow
def test_the_closed_loop_nearly_attains_the_optimum(truth, history, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    loop = importlib.import_module("closed_loop")
    now, shortfall = loop.at_the_end(truth, history), loop.shortfall
    only_the_best = np.eye(SIZE)[np.argmax(now.capability)] * float(now.traffic)
    myopic, best = shortfall(now, lambda times: np.outer(times, only_the_best)), solve(now)
    exact = (best.npv - simulate(now, Myopic()).npv) / (best.npv - best.stock)
    assert myopic == pytest.approx(float(exact), rel=1e-3)
    assert 0 < shortfall(now, loop.closed_loop(now, history, rounds=3)) < 0.02 < myopic


def test_new_data_of_one_size_compile_no_new_fit(found, never_traced):
    history = simulate_history(synthetic_problem(SIZE, 5), 33)
    with never_traced(but=["gain"]):  # the past paths have as many rows as the history
        calibrate(history, capacity="shared", draws=40)


def test_names_stay_text_in_html_and_plots(history):
    name = r"<b>$\bad$"
    result = calibrate(history.with_columns(creator=name + pl.col("creator")), draws=40)
    assert "<b>$" not in result._repr_html_() and "&lt;b&gt;" in result._repr_html_()
    trace = result._record.traces[1]
    axes = plot_fit(result, creator=trace.name)
    axes.figure.canvas.draw()
    own = history.filter(creator=trace.name.removeprefix(name))["followers"]
    assert axes.lines[0].get_ydata()[-1] == own[-1]
    np.testing.assert_allclose(axes.lines[1].get_ydata()[-1], own[-1], rtol=0.05)


@pytest.mark.parametrize(
    "words, growth, days",
    [
        ("10 % a year", 1.1, 365.25),
        (0.1, 1.1, 365.25),
        ("2%/week", 1.02, 7),
        ("1% per day", 1.01, 1),
    ],
)
def test_a_discount_rate_in_words(words, growth, days):
    assert np.exp(daily_rate(words) * days) == pytest.approx(growth)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"discount_rate": 10}, "10%/year"),
        ({"discount_rate": "0%"}, "above zero"),
        ({"capacity": "poolled"}, "Did you mean 'pooled'"),
        ({"capacity": 5}, "Raise it"),
        ({"churn": -1}, "zero or more"),
        ({"fee": np.nan}, "finite"),
        ({"draws": 3}, "at least 40"),
        ({"conversion": 0, "word_of_mouth": 0}, "nobody can grow"),
        ({"method": "levels", "churn": "shared"}, 'method="steps"'),
        ({"drift": "of"}, "Did you mean 'off'"),
        ({"drift": "on", "capacity": "shared"}, 'drift="off"'),
        ({"trafic_column": "x"}, "Did you mean 'traffic_column'"),
    ],
)
def test_a_bad_option_is_refused(history, options, message):
    with pytest.raises(InputError, match=message):
        calibrate(history, **options)

"""The holdout's draw, and the estimates, against histories with a known lift."""

import datetime
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from cases import case, realistic
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from trials import START, history, rates

from jaxalloc import InputError, Problem, Status, read_history
from jaxalloc.solvers import (
    AbstractAlgorithm,
    Design,
    Plan,
    Trial,
    evaluate,
    plan_trial,
    simulate_history,
)
from jaxalloc.solvers._platform.trial.assignment import draw_holdout
from jaxalloc.solvers._platform.trial.evaluate import evaluate_with

SIZE = 200
GIVEN = realistic(SIZE, churn=3e-4)


class Alternate(AbstractAlgorithm):
    """Every third creator gets its cap and the others their floor, with nothing to compile."""

    def solve(self, problem, **options):
        raise NotImplementedError

    def plan(self, problem, period, **options):
        ratio = np.where(np.arange(problem.size) % 3, problem.min_ratio, problem.max_ratio)
        traffic = period * problem.usual_traffic * ratio
        # The first creator takes up the rest, so that the total is usual.
        traffic = traffic.at[0].add(period * problem.traffic - traffic.sum())
        return Plan(problem, period, traffic, problem.followers, Status.converged, "alternate")


def drawn(size, seed, weeks=1, low=0.5, usual=None, won=None):
    """A trial whose forecasts are given, or heavy-tailed."""
    random = np.random.default_rng(size)
    usual = random.lognormal(12, 1.5, size) if usual is None else usual
    won = usual * random.lognormal(-6, 0.9, size) if won is None else won
    proposed = np.where(won / usual > np.quantile(won / usual, 2 / 3), 2, low)
    held = draw_holdout(usual, proposed * usual, 0.3, seed)
    ratio = np.where(held, 1, proposed)
    rows = pl.DataFrame(
        {
            "name": [f"c{number}" for number in range(size)],
            "group": np.where(held, "holdout", "plan"),
            "ratio": ratio,
            "traffic": ratio * usual,
            "usual_traffic": usual,
            "proposed_traffic": proposed * usual,
            "followers": np.rint(1000 * won),
            "usual_won": won,
            "promised": won * (ratio - 1),
        }
    ).with_columns(usual_lost=0.0, curvature=0.0, capability=0.004, follower_value=2.0)
    return Trial(Design(0.3, seed, str(START), 7.0 * weeks, None, 0.0, 0.0, True, ()), rows)


def run(trial, lift, **options):
    rows = trial.to_frame()
    return history(rows, rates(rows), lift, **options)


def holds(found, truth):
    return found.low <= truth <= found.high


@given(st.integers(4, 300), st.floats(0.05, 0.95), st.integers(0, 2**32))
def test_the_holdout_is_balanced_on_change_and_size(size, fraction, seed):
    random = np.random.default_rng(seed)
    usual, ratio = random.lognormal(0, 2, size), random.choice([0.5, 2], size)
    held = draw_holdout(usual, ratio * usual, fraction, seed)
    assert abs(held.sum() - fraction * size) < 1 + 1e-9
    for side in (0.5, 2):
        by_size = held[ratio == side][np.argsort(usual[ratio == side])]
        assert np.abs(np.cumsum(by_size - fraction)).max(initial=0) < 2


def test_every_creator_has_the_same_chance():
    usual = np.arange(1.0, 12)
    chances = np.mean([draw_holdout(usual, 2 * usual, 0.3, seed) for seed in range(4000)], axis=0)
    np.testing.assert_allclose(chances, 0.3, atol=0.025)


@pytest.mark.parametrize(("lift", "delivered"), [(0, 1), (0.4, 0.5), (1, 1)])
def test_the_lift_is_unbiased_and_covered_under_a_biased_fit_and_a_common_cause(lift, delivered):
    found, gains = [], []
    for seed in range(25):
        trial = drawn(400, seed)
        rows = trial.to_frame()
        # The creators whom the plan raises were the most overestimated.
        true = 0.03 * rates(rows) ** 0.5
        frame, gain = history(rows, true, lift, before=2, delivered=delivered, seed=seed)
        found.append(evaluate(trial, frame))
        gains.append(holds(found[-1].gain, gain))
    values = [one.lift.value for one in found]
    assert np.mean(values) == pytest.approx(lift, abs=3 * np.std(values) / 5)
    assert np.mean([one.delivered.value for one in found]) == pytest.approx(delivered, abs=0.02)
    assert sum(holds(one.lift, lift) for one in found) >= 22 and sum(gains) >= 22
    width = np.mean([one.lift.high - one.lift.low for one in found])
    assert width == pytest.approx(2 * 1.96 * np.std(values), rel=0.35)


@given(st.floats(0, 1.2), st.floats(0.2, 1), st.sampled_from([0.5, 0.1, 0]))
def test_a_history_without_noise_gives_the_exact_figures(lift, delivered, low):
    trial = drawn(60, 0, low=low, usual=np.linspace(1e10, 1e11, 60))
    frame, gain = run(trial, lift, delivered=delivered, noise=0)
    frame = frame.with_columns(ad_revenue=0.01 * pl.col("traffic"))
    found, rows = evaluate(trial, frame, revenue_as="counts"), trial.to_frame()
    assert (found.lift.value, found.delivered.value) == pytest.approx((lift, delivered), abs=1e-5)
    assert found.gain.value == pytest.approx(gain, abs=1e-5 * found.promised)
    moved = delivered * (rows["traffic"] - rows["usual_traffic"]).sum()
    assert found.revenue_gain.value == pytest.approx(0.01 * moved + 2 * gain, rel=1e-4, abs=1e4)


def test_the_lift_is_that_of_the_growth_equation_with_churn_and_saturation():
    trial = plan_trial(Problem(**GIVEN), 28, seed=1, method=Alternate())
    rows, usual = trial.to_frame(), GIVEN["usual_traffic"]
    daily = rows["traffic"].to_numpy().clip(0) / 28

    def field(time, followers):
        filled = followers / GIVEN["capacity"]
        appeal = GIVEN["conversion"] * GIVEN["capability"] + GIVEN["word_of_mouth"] * filled
        return (usual + 0.4 * (daily - usual)) * appeal * (1 - filled) - 3e-4 * followers

    ends = solve_ivp(field, (0, 28), GIVEN["followers"], t_eval=[0, 28], rtol=1e-10).y.T
    frame = {
        "day": np.repeat([0, 28], SIZE),
        "creator": 2 * rows["name"].to_list(),
        "traffic": np.append(0 * daily, 28 * daily),
        "followers": ends.ravel(),
    }
    assert evaluate(trial, frame).lift.value == pytest.approx(0.4, abs=1e-3)
    lifted = Problem(**GIVEN, lift=0.4)
    daily = daily * usual.sum() / daily.sum()
    made = simulate_history(lifted, 28, traffic=np.tile(daily, (28, 1)), noise=False)
    ends = solve_ivp(field, (0, 28), GIVEN["followers"], rtol=1e-10).y.T
    np.testing.assert_allclose(made["followers"].tail(SIZE), ends[-1], rtol=1e-6)


def test_one_huge_burst_hardly_moves_the_estimates():
    trial = drawn(600, 0)
    frame, _ = run(trial, 0.4)
    name = trial.to_frame().filter(ratio=2).sort("usual_won")["name"][70]
    is_hit = (pl.col("creator") == name) & (pl.col("date") > START)
    burst = frame.with_columns(pl.col("followers") + is_hit * 1e9)
    calm, hit = (evaluate(trial, one) for one in (frame, burst))
    assert hit.lift.value == pytest.approx(calm.lift.value, abs=0.02)
    assert hit.gain.value == pytest.approx(calm.gain.value, rel=0.15)


def test_pooled_trials_narrow_the_interval_and_add_their_gains():
    first, second = drawn(600, 1), drawn(600, 2)
    week = datetime.timedelta(7)
    early = run(first, 0.4, seed=1)[0]
    second = replace(second, _rows=second.to_frame().with_columns(early["followers"].tail(600)))
    late = run(second, 0.4, seed=2)[0].with_columns(pl.col("date") + week)[600:]
    both, starts = pl.concat([early, late]), [START, START + week]
    apart = [evaluate(t, both, start=s) for t, s in zip((first, second), starts, strict=True)]
    found = evaluate([first, second], both, start=starts)
    assert holds(found.lift, 0.4)
    assert found.lift.high - found.lift.low < 0.8 * np.mean(
        [o.lift.high - o.lift.low for o in apart]
    )
    assert found.gain.value == pytest.approx(sum(one.gain.value for one in apart))
    with pytest.raises(InputError, match="would count twice"):
        evaluate([first, first], both)


def test_pooled_trials_that_share_a_holdout_are_each_measured_against_usual_traffic():
    trial, week = drawn(600, 1), datetime.timedelta(7)
    history = run(trial, 0.4, before=4, after=1, noise=0.1)[0]
    after_first = history.filter(date=START + week)["followers"]
    second = replace(trial, _rows=trial.to_frame().with_columns(after_first))
    found = evaluate([trial, second], history, start=[START, START + week])
    assert found.delivered.value == pytest.approx(0.5, abs=0.05), "only the first was run"
    assert holds(found.lift, 0.4)


@pytest.mark.parametrize(("before", "after", "shift"), [(0, 0, 0), (4, 0, 0), (4, 3, 0), (4, 0, 9)])
def test_an_undated_plan_finds_its_period(before, after, shift):
    dated = drawn(300, 0, weeks=2)
    frame = run(dated, 0.4, weeks=2, before=before, after=after)[0]
    frame = frame.with_columns(pl.col("followers") + shift)
    found = evaluate(replace(dated, design=replace(dated.design, start=None)), frame)
    assert (found.periods[0].start, found.lift) == (str(START), evaluate(dated, frame).lift)
    assert any("no date to go by" in words for words in found.warnings) == (before > 0)


@pytest.mark.parametrize("weeks", [1, 2, 4])
def test_usual_traffic_tells_totals_from_counts(weeks):
    trial = drawn(60, 0, weeks)
    counts = run(trial, 0.4, weeks=weeks, noise=0)[0]
    totals = counts.with_columns(pl.col("traffic").cum_sum().over("creator") + 1e9)
    for frame in (counts, totals):
        found = evaluate(trial, frame)
        assert found.contrasts[0].traffic.value == pytest.approx(2)
        moved = (trial.to_frame()["traffic"] - trial.to_frame()["usual_traffic"]).sum()
        assert found.revenue_gain.value - 2 * found.gain.value == pytest.approx(0.004 * moved)


def test_the_gain_allows_for_views_that_are_added_and_not_multiplied():
    trial, random = drawn(2000, 0, usual=np.full(2000, 1e6)), np.random.default_rng(0)
    rows = trial.to_frame()
    content = np.exp(random.normal(0, 0.35, 2000))
    moved, rate = (
        (rows["traffic"].to_numpy() - 1e6).clip(-0.9e6 * content),
        rates(rows) * content**2,
    )
    frame = {
        "day": np.repeat([0, 7], 2000),
        "creator": 2 * rows["name"].to_list(),
        "traffic": np.append(0 * moved, 1e6 * content + moved),
        "followers": 1e6 + np.append(0 * moved, rate * (1e6 * content + 0.6 * moved)),
    }
    found = evaluate(trial, frame)
    assert holds(found.lift, 0.6)
    assert found.gain.value == pytest.approx(0.6 * rate @ moved, rel=0.08)


def test_a_plan_that_was_not_run_has_no_lift():
    trial = drawn(300, 0)
    found = evaluate(trial, run(trial, 1, delivered=0)[0])
    assert found.lift is None and holds(found.delivered, 0) and holds(found.gain, 0)
    assert "did not clearly follow the plan" in found.warnings[-1]


def test_a_few_missing_creators_and_days_are_named():
    trial = drawn(300, 0, weeks=4)
    frame = run(trial, 1, weeks=4)[0][:-300].filter(pl.col("creator") != "c7")
    found = evaluate(trial, frame.with_columns(pl.col("creator").str.to_uppercase()))
    assert "only 21 of the period's 28 days" in found.warnings[0] and "'c7'" in found.warnings[1]
    assert holds(found.lift, 1)


@pytest.mark.parametrize(
    ("problem", "holdout", "words"),
    [
        (case(), 0.3, "usual_traffic, which is missing"),
        (case(usual_traffic=1, count=5), 0.3, "has types"),
        (case(usual_traffic=1), 1, "between 0 and 1"),
        (case(usual_traffic=1, min_ratio=0.5, max_ratio=2), 0.3, "leaves a group empty"),
    ],
)
def test_what_cannot_be_a_trial_is_refused(problem, holdout, words):
    with pytest.raises(InputError, match=words):
        plan_trial(problem, 1, holdout, method=Alternate())


def test_creators_who_cannot_keep_usual_traffic_stay_out_of_the_draw():
    usual = GIVEN["usual_traffic"] * (np.arange(SIZE) >= 20)
    cap = 0.9 * usual.max() / usual.sum()
    problem = Problem(**GIVEN | {"usual_traffic": usual, "max_share": cap})
    trial = plan_trial(problem, 7, 0.5, method=Alternate())
    outside = trial.to_frame().filter((usual == 0) | (usual / usual.sum() > cap))
    assert set(outside["group"]) == {"plan"} and outside["proposed_traffic"].is_null().all()
    assert f"{len(outside)} creator(s) have no usual traffic" in trial.design.warnings[0]


def test_a_real_panel_with_an_added_lift(public_data):
    read = read_history(public_data / "youniverse_712" / "history.csv")
    real, cut = read._history, 7.0 * 150
    real = real.keep(np.abs(real.time - cut) <= 28)
    before = real.usable & (real.time <= cut)
    usual, won = (real.total(amount, before).clip(1) for amount in (real.traffic, real.gain))
    is_there = real.total(real.elapsed, real.usable) == 56
    found = []
    for seed in range(30):
        trial = drawn(is_there.sum(), seed, 4, usual=usual[is_there], won=won[is_there])
        rows = trial.to_frame().with_columns(name=np.array(real.names)[is_there])
        change = np.zeros(len(usual))
        change[is_there] = rows["ratio"] - 1
        change = change[real.creator] * (real.time > cut)
        changed = replace(
            real,
            traffic=real.traffic * (1 + change),
            followers=np.rint(real.followers + np.cumsum(0.4 * change * real.gain)),
        )
        trials = [replace(trial, _rows=rows)]
        found.append(evaluate_with(trials, changed, read._notes, [cut], "start").lift)
    assert np.mean([one.value for one in found]) == pytest.approx(0.4, abs=0.06)
    assert sum(holds(one, 0.4) for one in found) >= 26


@pytest.mark.parametrize(("group", "words"), [("holdout", "held-out"), ("plan", "planned")])
def test_a_group_that_is_missing_from_the_export_is_named(group, words):
    trial = drawn(300, 0)
    absent = trial.to_frame().filter(group=group)["name"].to_list()
    frame = run(trial, 1, before=3 * (group == "plan"))[0].filter(~pl.col("creator").is_in(absent))
    with pytest.raises(InputError, match=f"all {len(absent)} {words} creators") as refusal:
        evaluate(trial, frame)
    assert "Export" in str(refusal.value) and "larger trial" not in str(refusal.value)


def test_a_trial_that_is_too_small_is_called_so():
    trial = drawn(6, 0)
    with pytest.raises(InputError, match="Run a larger trial"):
        evaluate(trial, run(trial, 1)[0])


@pytest.mark.parametrize(
    ("capability", "stated", "known"), [(1, None, False), (0.004, None, True), (1, True, True)]
)
def test_revenue_is_claimed_only_where_it_is_known(capability, stated, known):
    problem = Problem(**GIVEN | {"capability": np.full(SIZE, float(capability))})
    trial = plan_trial(problem, 7, seed=1, start=START, method=Alternate(), has_revenue=stated)
    found = evaluate(trial, run(trial, 1, before=3)[0])
    assert trial.design.has_revenue == known == (found.revenue_gain is not None)


def test_a_follower_of_a_trial_pays_no_fees_after_the_horizon():
    problem = Problem(**GIVEN | {"horizon": 28, "discount_rate": 1e-9})
    rows = plan_trial(problem, 28, method=Alternate()).to_frame()
    # Followers come evenly through the period, so each pays for half of it.
    np.testing.assert_allclose(rows["follower_value"], GIVEN["capability"] * 0.1 * 14, rtol=1e-6)

"""Plans week after week, on a platform whose true response is known to the test alone."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from platforms import Platform, power_response
from scipy.optimize import minimize

from jaxalloc import InputError
from jaxalloc._io import atomic
from jaxalloc.solvers import calibrate, evaluate, replan
from jaxalloc.solvers._platform.decide.allocate import KNOTS, Market, allocate

RESPONSE = power_response(0.5, 1.0)


def weekly(platform, folder, weeks, delivery=1.0, **options):
    """Each week's plan, one more after them, and the extra followers that each really won."""
    plans, extra = [replan(platform.export(), plans=folder, period=7, **options)], []
    for _ in range(weeks):
        extra.append(platform.run_week(platform.asked(plans[-1]), delivery))
        plans.append(replan(platform.export(), plans=folder, period=7, **options))
    return plans, np.array(extra)


def holds(interval, truth):
    return interval.low <= truth <= interval.high


def said(plan, words):
    return any(words in warning for warning in plan.warnings)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def season(tmp_path_factory):
    platform, folder = Platform.synthetic(RESPONSE), tmp_path_factory.mktemp("plans")
    return platform, folder, *weekly(platform, folder, 7)


@pytest.fixture
def copy(season, tmp_path):
    """A history of seven planned weeks, and a folder that may be changed."""
    platform, folder, *_ = season
    return platform.export(), shutil.copytree(folder, tmp_path / "plans")


@pytest.fixture
def started(tmp_path):
    """A platform after one planned week, its folder, and the plan for the second."""
    platform = Platform.synthetic(RESPONSE)
    plans, extra = weekly(platform, tmp_path, 1)
    return platform, tmp_path, plans[-1], extra[0]


def test_limits_do_not_compound(season):
    platform, _, plans, _ = season
    for plan in plans:
        rows = plan.to_frame()
        assert rows["ratio"].min() >= 0.5 and rows["ratio"].max() <= 2
        assert rows["traffic"].sum() == pytest.approx(rows["usual_traffic"].sum(), rel=1e-10)
    assert abs(platform.leak(plans[-1])) < 0.05
    true = platform.unplanned_views[15:19].mean(axis=0)
    assert (np.abs(np.log(plans[-1].to_frame()["traffic"] / true)) < np.log(2.6)).all()


def test_it_starts_from_a_cautious_prior_and_learns_the_response(season):
    first, last = season[2][0], season[2][-1]
    assert not first.is_measured and first.lift.value < 0.75 and first.lift.low < 0.3
    assert first.won_so_far.high == 0 and first.past == ()
    assert last.is_measured and holds(last.lift, 0.5) and holds(last.diminishing_returns, 1.0)
    assert last.lift.high - last.lift.low < 0.2 and last.diminishing_returns.low > 0


def test_what_it_won_and_promised_is_what_happened(season):
    *_, plans, extra = season
    last = plans[-1]
    assert holds(last.won_so_far, extra.sum())
    assert last.won_so_far.high - last.won_so_far.low < extra.sum()
    assert [one.start for one in last.past] == [plan.start for plan in plans[:-1]]
    assert holds(last.past[-1].won, extra[-1])
    assert last.past[-1].promised == plans[-2].extra_followers
    promised = sum(plan.extra_followers.value for plan in plans[-4:-1])
    assert 0.8 < promised / extra[-3:].sum() < 1.25


def test_it_wins_nearly_what_an_informed_rule_does_and_more_than_a_spreadsheet(season):
    def won(response, knows_the_past):
        rival = Platform.synthetic(RESPONSE)
        return sum(rival.run_week(rival.best_ratios(response, 1, knows_the_past)) for _ in range(7))

    extra = season[3].sum()
    assert extra > 0.88 * won(RESPONSE, True) and extra > won(lambda ratio: ratio, False)


def test_learning_costs_less_as_it_becomes_sure_and_can_be_set(season, copy):
    plans, (history, folder) = season[2], copy
    costs = [plan.learning_cost for plan in plans]
    assert 0 < np.mean(costs[-3:]) < costs[0] < 0.06
    assert replan(history, plans=folder, period=7, learning=0.1).learning_cost > 0.06
    without = replan(history, plans=folder, period=7, learning=0)
    assert without.learning_cost == 0 and set(without.to_frame()["group"]) == {"plan"}
    assert without.extra_followers.value > plans[-1].extra_followers.value


def test_calibrate_takes_the_plans_out_of_the_history(season):
    platform, folder, plans, _ = season
    fit, naive = calibrate(platform.export(), plans=folder), calibrate(platform.export())
    rates = platform.unplanned_gains[15:19].sum(axis=0) / platform.unplanned_views[15:19].sum(
        axis=0
    )
    moved = np.log(platform.ratios[-4:].mean(axis=0))

    def bias(found):
        return np.polyfit(moved, np.log(found.to_frame()["growth"] / rates), 1)[0]

    assert abs(bias(fit)) < 0.1 and bias(naive) < -0.3
    assert fit.problem.lift == plans[-1].lift.value and fit.basis["lift"] == "measured"
    assert fit.problem.diminishing_returns == plans[-1].diminishing_returns.value


@pytest.mark.slow
def test_a_response_that_differs_by_size_is_taken_at_the_large_creators(tmp_path):
    platform = Platform.synthetic(None, size=600)
    decades = np.log10(platform.unplanned_views.mean(axis=0))
    lifts = 0.7 * np.exp(-0.2 * (decades - np.average(decades, weights=platform.gains.sum(axis=0))))
    platform.response = power_response(lifts, 0.3)
    plans, extra = weekly(platform, tmp_path, 8)
    assert holds(plans[-1].lift, 0.7) and holds(plans[-1].won_so_far, extra.sum())


@pytest.mark.slow
def test_a_kink_is_not_promised_what_a_smooth_response_would_win(tmp_path):
    platform = Platform.synthetic(lambda k: 1 + np.where(k > 1, 0.3, 0.7) * (k - 1), size=600)
    plans, extra = weekly(platform, tmp_path, 8)
    assert extra.sum() > 0 and holds(plans[-1].won_so_far, extra.sum())


@pytest.mark.parametrize("delivery", [0.6, 1.4])
@pytest.mark.slow
def test_delivery_that_is_far_off_is_named_and_allowed_for(tmp_path, delivery):
    platform = Platform.synthetic(power_response(0.9, 0.1))
    plans, extra = weekly(platform, tmp_path, 3, delivery)
    last = plans[-1]
    assert last.delivered.value == pytest.approx(delivery, abs=0.06) and said(last, "not delivered")
    assert abs(platform.leak(last)) < 0.07 and holds(last.won_so_far, extra.sum())
    assert said(plans[1], "beyond the limits") == (delivery > 1)
    delivered = platform.asked(last) ** delivery
    assert delivered.min() > 0.47 and delivered.max() < 2.1


def test_a_plan_that_never_shipped_won_nothing(started):
    platform, folder, _, first_extra = started
    platform.run_week(1.0)
    found = replan(platform.export(), plans=folder, period=7)
    assert said(found, "never to have shipped")
    assert found.past[-1].delivered.value == 0 and found.past[-1].won.high == pytest.approx(0)
    assert holds(found.won_so_far, first_extra) and found.delivered.value > 0.9


@pytest.mark.parametrize("stays_in_force", [False, True])
def test_a_skipped_week_counts_by_what_happened_in_it(started, stays_in_force):
    platform, folder, plan, first_extra = started
    extra = first_extra + platform.run_week(platform.asked(plan))
    extra += platform.run_week(platform.asked(plan), float(stays_in_force))
    found = replan(platform.export(), plans=folder, period=7)
    assert said(found, "stayed in force") == stays_in_force
    assert len(found.past) == 2 + stays_in_force
    assert holds(found.won_so_far, extra) and abs(platform.leak(found)) < 0.1


def test_a_plan_that_is_replaced_early_counts_until_then(tmp_path):
    platform = Platform.synthetic(RESPONSE)
    first = replan(platform.export(), plans=tmp_path, period=14)
    extra = platform.run_week(platform.asked(first))
    (past,) = replan(platform.export(), plans=tmp_path, period=14).past
    assert past.promised.value == pytest.approx(first.extra_followers.value / 2)
    assert holds(past.won, extra)


def test_creators_may_come_and_go(season, copy):
    history, folder = copy
    dates = history["date"].unique().sort()
    left = (pl.col("creator") == "c0001") & (pl.col("date") > dates[-5])
    newcomer = history.filter(pl.col("date") >= dates[-3], creator="c0002")
    changed = pl.concat([history.filter(~left), newcomer.with_columns(creator=pl.lit("new"))])
    found = replan(changed.filter(pl.col("creator") != "c0003"), plans=folder, period=7)
    traffic = dict(found.to_frame().select("name", "traffic").iter_rows())
    assert traffic["c0001"] == 0 and traffic["new"] > 0 and "c0003" not in traffic
    assert found.won_so_far.value == pytest.approx(season[2][-1].won_so_far.value, rel=0.02)


def test_a_shorter_export_forgets_nothing(season, copy):
    (history, folder), last = copy, season[2][-1]
    dates = history["date"].unique().sort()
    recent = history.filter(pl.col("date") >= dates[-5])
    found = replan(recent, plans=folder, period=7)
    assert found.won_so_far == last.won_so_far and found.lift == last.lift
    for path in folder.glob("outcome-*"):
        path.unlink()
    without = replan(recent, plans=folder, period=7)
    assert len(without.past) == 4 and said(without, "left out of what was learnt")


def test_an_export_that_is_older_than_a_plan_or_of_other_creators_is_refused(copy):
    history, folder = copy
    with pytest.raises(InputError, match=r"plan-2025-05-19\.json: starts on .* ends on 2025-05-12"):
        replan(history.filter(pl.col("date") < history["date"].max()), plans=folder, period=7)
    with pytest.raises(InputError, match="lacks 300 of its 300 creators"):
        replan(history.with_columns(creator="x" + pl.col("creator")), plans=folder, period=7)


def test_a_second_run_gives_the_same_plan_and_stores_nothing(season, copy):
    history, folder = copy
    before = contents(folder)
    again = replan(history, plans=folder, period=7)
    assert again.to_frame().equals(season[2][-1].to_frame()) and contents(folder) == before
    assert set(again.to_frame().select("from", "until").iter_rows()) == {
        ("2025-05-19", "2025-05-26")
    }


def test_another_plan_for_the_same_date_takes_its_place_and_the_old_one_stays(tmp_path):
    platform = Platform.synthetic(RESPONSE)
    wide = replan(platform.export(), plans=tmp_path, period=7)
    narrow = replan(platform.export(), plans=tmp_path, period=7, min_ratio=0.8, max_ratio=1.25)
    assert wide.path.exists() and narrow.path != wide.path and said(narrow, "takes its place")
    platform.run_week(platform.asked(narrow))
    (past,) = replan(platform.export(), plans=tmp_path, period=7).past
    assert past.promised == narrow.extra_followers


def test_two_runs_at_once_store_each_plan_once(tmp_path):
    history = Platform.synthetic(RESPONSE, size=40).export()
    with ThreadPoolExecutor(4) as pool:
        runs = [pool.submit(replan, history, plans=tmp_path, period=7) for _ in range(4)]
    assert {run.result().path.name for run in runs} == set(contents(tmp_path))
    assert len(contents(tmp_path)) == 1


def test_a_run_that_loses_a_race_keeps_both_plans(tmp_path, monkeypatch):
    history, link = Platform.synthetic(RESPONSE, size=40).export(), atomic.os.link

    def link_after_a_rival(draft, target):
        monkeypatch.setattr(atomic.os, "link", link)
        replan(history, plans=tmp_path, period=14)
        link(draft, target)

    monkeypatch.setattr(atomic.os, "link", link_after_a_rival)
    assert "revision-2" in replan(history, plans=tmp_path, period=7).path.name
    ends = {json.loads(text)["until"] for text in contents(tmp_path).values()}
    assert ends == {"2025-04-07", "2025-04-14"}


@pytest.mark.parametrize("writes_before_the_kill", [0, 1])
def test_a_kill_at_any_write_loses_nothing(tmp_path, monkeypatch, writes_before_the_kill):
    platform, folder = Platform.synthetic(RESPONSE, size=40), tmp_path / "plans"
    platform.run_week(platform.asked(replan(platform.export(), plans=folder, period=7)))
    undisturbed = shutil.copytree(folder, tmp_path / "undisturbed")
    replan(platform.export(), plans=undisturbed, period=7)
    link, writes = atomic.os.link, iter(range(writes_before_the_kill))

    def link_or_die(draft, target):
        if next(writes, None) is None:
            (folder / ".left-behind.part.json").write_text("{")
            raise KeyboardInterrupt
        link(draft, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(atomic.os, "link", link_or_die)
        replan(platform.export(), plans=folder, period=7)
    replan(platform.export(), plans=folder, period=7)
    assert contents(folder) == contents(undisturbed) | {".left-behind.part.json": b"{"}


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (" ]\n}", "", "is not valid JSON"),
        ('"traffic": ', '"traffic": -', "in row 1 of creators, traffic cannot be"),
        ('"until": "2025-04-07"', '"until": "soon"', "until is 'soon'"),
        ('"from": "2025-03-31"', '"from": "2025-03-24"', "not the date in its name"),
        ('"random_ratios"', '"ratios"', "random_ratios is missing"),
        ('"format_version": 3', '"format_version": 4', "upgrade jaxalloc"),
    ],
)
def test_a_damaged_plan_is_named_and_nothing_is_stored(copy, old, new, words):
    history, folder = copy
    path = folder / "plan-2025-03-31.json"
    path.write_text(path.read_text().replace(old, new, 1))
    before = contents(folder)
    with pytest.raises(InputError, match=f"plan-2025-03-31.json: .*{words}"):
        replan(history, plans=folder, period=14)
    assert contents(folder) == before


def test_the_holdout_stays_the_same_and_its_plans_can_be_pooled(tmp_path):
    platform = Platform.synthetic(power_response(0.5, 0))
    plans, _ = weekly(platform, tmp_path, 3, holdout=0.3)
    held = [plan.to_frame().filter(group="holdout") for plan in plans]
    assert 70 < len(held[0]) < 110 and all(one["name"].equals(held[0]["name"]) for one in held)
    assert (held[-1]["ratio"] == 1).all()
    for stored in ([plan.path for plan in plans[:-1]], plans[-2].path):
        found = evaluate(stored, platform.export())
        assert found.delivered.value == pytest.approx(1, abs=0.1)
        assert found.lift.value == pytest.approx(0.5, abs=0.15)
    found = evaluate(tmp_path, platform.export())
    assert [period.held_out for period in found.periods] == [len(held[0])] * 3
    assert found.promised == pytest.approx(sum(one.promised.value for one in plans[-1].past))


def test_the_rules_are_kept_and_never_rewritten(tmp_path):
    text = (
        'fee = 0.2\ndiscount_rate = "1%/month"\nmin_ratio = 0.8\nmax_ratio = 3\n'
        '[[creators]]\nname = "c0007"\nmin_ratio = 1.6\n'
        '[[creators]]\nname = "nobody"\nmax_ratio = 1\n'
    )
    (rules := tmp_path / "rules.toml").write_text(text)
    history = Platform.synthetic(RESPONSE, size=40).export()
    found = replan(history, plans=tmp_path, period=7, rules=rules, max_ratio=1.5)
    ratios = dict(found.to_frame().select("name", "ratio").iter_rows())
    assert ratios.pop("c0007") == pytest.approx(1.6)
    assert (min(ratios.values()), max(ratios.values())) == pytest.approx((0.8, 1.5))
    problem = found.calibration.problem
    assert problem.fee == 0.2 and problem.discount_rate == pytest.approx(np.log(1.01) / 30.4375)
    assert said(found, "'nobody' is not in the history") and rules.read_text() == text


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("fees = 1", "'fees' is unknown.*fee"),
        ("fee = -1", "fee is -1"),
        ("discount_rate = 0.1", "a rate a day"),
        ('discount_rate = "often"', "discount_rate is 'often'"),
        ("[[creators]]\nmin_ratio = 1", "creator 1: name is None"),
        ('[[creators]]\nname = "c0001"\nmin_share = 0.9', "min_share"),
    ],
)
def test_bad_rules_are_refused_with_their_place(tmp_path, text, words):
    (rules := tmp_path / "rules.toml").write_text(text)
    history = Platform.synthetic(RESPONSE, size=10).export()
    with pytest.raises(InputError, match=f"rules.toml.*{words}"):
        replan(history, plans=tmp_path / "plans", period=7, rules=rules)
    assert not (tmp_path / "plans").exists()


@pytest.mark.parametrize("size", [1, 2, 5])
def test_a_tiny_platform_gets_a_plan_and_no_claim_of_knowledge(tmp_path, size):
    plans, _ = weekly(Platform.synthetic(RESPONSE, size=size), tmp_path, 1)
    rows = plans[-1].to_frame()
    assert rows["traffic"].sum() == pytest.approx(rows["usual_traffic"].sum())
    assert not plans[-1].is_measured and np.isfinite(plans[-1].won_so_far.value)


def test_before_any_evidence_what_was_won_is_near_what_the_prior_promised(tmp_path):
    plain = Platform.synthetic(power_response(0.65, 0.7), size=20)
    # As the prior has it, a part of each rate is due to the audience, which a moved view lacks.
    audience = np.random.default_rng(0).lognormal(0, np.sqrt(0.1), 20)
    platform = Platform(
        plain.unplanned_views,
        plain.unplanned_gains * audience,
        lambda ratio: 1 + (plain.response(ratio) - 1) / audience,
        len(plain.views),
    )
    plans, extra = weekly(platform, tmp_path, 1)
    assert not plans[-1].is_measured
    assert plans[-1].won_so_far.value == pytest.approx(extra[0], rel=0.3)


def test_limits_of_one_change_and_promise_nothing(tmp_path):
    history = Platform.synthetic(RESPONSE, size=40).export()
    found = replan(history, plans=tmp_path, period=7, min_ratio=1, max_ratio=1)
    assert (found.to_frame()["ratio"] == 1).all() and said(found, "no random test")
    assert found.extra_followers.value == pytest.approx(0, abs=1e-6)


@given(st.integers(0, 10**6), st.floats(0.1, 1.2), st.floats(0, 2))
def test_the_allocation_earns_what_scipy_finds(seed, lift, exponent):
    random, response = np.random.default_rng(seed), power_response(lift / 2, exponent)
    usual, worth, capability = random.lognormal(0, [[1], [1], [0.2]], (3, 8))
    power = 1 - exponent or 1e-9
    market = Market(
        usual=usual,
        capability=capability,
        worth=worth,
        change=lift / 2 * np.expm1(power * np.log(KNOTS)) / power,
        delivery=1.0,
        floor=np.full(8, 0.5),
        cap=np.full(8, 2.0),
        total=usual.sum(),
    )

    def gain(ratios):
        return usual @ (capability * (ratios - 1) + worth * (response(ratios) - 1))

    spent = {"type": "eq", "fun": lambda ratios: usual @ (ratios - 1)}
    best = minimize(lambda k: -gain(k), np.ones(8), bounds=[(0.5, 2)] * 8, constraints=spent)
    ratios, _ = allocate(market)
    assert usual @ ratios == pytest.approx(usual.sum(), rel=1e-12)
    assert gain(ratios) > -best.fun * (1 - 1e-3)

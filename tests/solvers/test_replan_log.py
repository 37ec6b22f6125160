"""Plans from the ranker's log, judged by a synthetic ranker that knows the true chances."""

import shutil

import numpy as np
import polars as pl
import pytest
import ranker
from scipy.stats import spearmanr

from jaxalloc import InputError, Problem
from jaxalloc.solvers import Pacer, evaluate, replan, solve

SIZE, DAILY = 60, 1500
NAMES = [f"creator {number}" for number in range(SIZE)]


def codes(plan):
    return {notice.code for notice in plan.notices}


def column(plan, name="boost"):
    """A column of a plan, in the ranker's order."""
    values = dict(plan.to_frame().select("name", name).iter_rows())
    return np.array([values[creator] for creator in NAMES])


def week(draw, boosts, first_day=14):
    """A week's log under fixed boosts, and its true totals with them and without."""
    random = np.random.default_rng(first_day)
    dates = range(first_day, first_day + 7)
    days = [ranker.serve(draw(DAILY, day), boosts, day, random) for day in dates]
    return pl.concat(log for log, _ in days), sum(totals for _, totals in days)


def holds(interval, truth):
    return interval.low <= truth <= interval.high


@pytest.fixture(scope="module")
def draw():
    return ranker.synthetic_requests()


@pytest.fixture(scope="module")
def log(draw):
    return ranker.unboosted_log(draw, SIZE, 2, DAILY)


@pytest.fixture(scope="module")
def first(log, tmp_path_factory):
    return replan(requests=log, plans=tmp_path_factory.mktemp("plans"), period=7)


@pytest.fixture(scope="module")
def served(draw, first):
    return week(draw, column(first))


@pytest.fixture
def folder(first, tmp_path):
    return shutil.copytree(first.path.parent, tmp_path / "plans")


@pytest.fixture
def under(log, tmp_path):
    """The first plan under some rules."""

    def plan(rules, **others):
        (tmp_path / "rules.toml").write_text(rules)
        others = {"requests": log, "plans": tmp_path / "new", "period": 7} | others
        return replan(rules=tmp_path / "rules.toml", **others)

    return plan


def test_the_loop_wins_keeps_its_limits_and_says_truly_what_it_won(draw, log):
    plans, totals, following = zip(*ranker.run_weeks(draw, log, 3), strict=True)
    boosted, usual = np.swapaxes(totals, 0, 1)
    _, followers, watches = (boosted - usual).sum(axis=(0, 2))
    assert followers > 0.1 * usual[:, 1].sum()
    promised = (1 - ranker.HOLDOUT) * sum(plan.extra_followers.value for plan in plans)
    assert 0.75 < promised / followers < 1.33
    last = following[-1]
    assert holds(last.won_so_far, followers) and last.won_so_far.low > 0
    assert holds(last.plain_difference, followers)
    assert last.engagement_so_far.value == pytest.approx(watches, rel=0.25)
    assert [period.basis for period in last.past] == ["holdout"] * 3
    outside = boosted[:, 0] - boosted[:, 0].clip(usual[:, 0] / 2, 2 * usual[:, 0])
    assert np.abs(outside).sum() < 0.01 * usual[:, 0].sum()
    assert [plan.warnings for plan in following] == [()] * 3


def test_fixed_boosts_give_the_planned_ratios_and_the_promise(first, served):
    boosted, usual = served[1]
    assert np.abs(boosted[0] - column(first, "ratio") * usual[0]).sum() < 0.08 * usual[0].sum()
    assert holds(first.extra_followers, (boosted - usual)[1].sum() / (1 - ranker.HOLDOUT))
    rows = first.to_frame()
    assert set(rows["plan_id"]) == {first.id} and set(rows["until"]) == {"2025-01-27"}


def test_with_a_linear_response_boosts_order_creators_as_the_papers_index_does(under):
    random = np.random.default_rng(0)
    revenue, chance = random.uniform(1, 3, SIZE), random.uniform(0.02, 0.3, SIZE)

    def draw(count, _):
        creator = np.argsort(random.random((count, SIZE)))[:, :20]
        score = random.normal(size=creator.shape)
        return ranker.Requests(creator, score, np.ones(score.shape), chance[creator])

    log = ranker.unboosted_log(draw, SIZE, 2, 3000).drop("engagement")
    log = log.with_columns(
        revenue=pl.col("shown") * pl.col("creator").replace_strict(NAMES, revenue)
    )
    plan = under('fee = 0.002\ndiscount_rate = "10%/year"', requests=log)
    paper = Problem(
        capability=revenue,
        capacity=1e12,
        followers=0,
        conversion=chance / revenue,
        traffic=15_000,
        fee=0.002,
        discount_rate=np.log(1.1) / 365,
    )
    boosts, index = column(plan), np.asarray(solve(paper).index)
    assert spearmanr(column(plan, "worth"), index).statistic > 0.97
    # Creators at the same limit have about the same boost, so only the others can be ordered.
    is_higher = boosts[:, None] > boosts + 0.3
    agreement = [(one[:, None] > one)[is_higher].mean() for one in (index, revenue, chance)]
    assert is_higher.mean() > 0.2 and agreement[0] > 0.99 and max(agreement[1:]) < 0.95


def test_shuffled_follows_promise_next_to_nothing(log, first, tmp_path):
    followed = pl.when("shown").then(pl.col("followed").shuffle(0).over("shown")).otherwise(False)
    plan = replan(requests=log.with_columns(followed=followed), plans=tmp_path, period=7)
    assert holds(plan.extra_followers, 0)
    assert abs(plan.extra_followers.value) < 0.05 * first.extra_followers.value


def test_engagement_is_kept_at_a_price(draw, under, served):
    plan = under("max_engagement_lost = 0.01")
    free, kept = (one.sum(axis=2) for one in (served[1], week(draw, column(plan))[1]))
    assert free[0, 2] / free[1, 2] < 0.97
    assert kept[0, 2] / kept[1, 2] > 0.985 and kept[0, 1] / kept[1, 1] > 1.05
    assert plan.limit_prices["max_engagement_lost"] > 0


def test_the_boosts_keep_all_rules_together(draw, first, under, served):
    ratios = column(first, "ratio")
    lowest, highest = ratios.argmin(), ratios.argmax()
    daily = 1.3 * served[1][1, 0, lowest] / 7 / (1 - ranker.HOLDOUT)
    is_raised = ratios > 1
    blocks = "".join(
        f'[[creators]]\nname = "{name}"\ncategory = "{is_raised[number]}"\n'
        + f"min_traffic = {daily}\n" * int(number == lowest)
        for number, name in enumerate(NAMES)
    )
    roster = pl.DataFrame({"creator": [NAMES[highest]], "status": ["banned"]})
    plan = under(f"max_moved = 0.12\nmax_category_ratio = 1.1\n{blocks}", roster=roster)
    views, usual = week(draw, column(plan))[1][:, 0]
    assert views[highest] == 0
    assert views[lowest] > 1.1 * usual[lowest]
    assert views[is_raised].sum() < 1.12 * usual[is_raised].sum()
    assert 0.06 < np.abs(views - usual).sum() / 2 / usual.sum() < 0.13


def test_overlapping_files_in_a_folder_count_once(log, first, tmp_path):
    (tmp_path / "log").mkdir()
    day = (pl.col("date") - ranker.FIRST_DAY).dt.total_days()
    log.filter(day < 9).write_parquet(tmp_path / "log" / "early.parquet")
    spelt = pl.col("creator").str.replace(" ", "\N{NO-BREAK SPACE}")
    log.filter(day > 6).with_columns(spelt).write_csv(tmp_path / "log" / "late.csv")
    (tmp_path / "log" / "_SUCCESS").touch()
    plan = replan(requests=tmp_path / "log", plans=tmp_path / "plans", period=7)
    np.testing.assert_allclose(column(plan), column(first), atol=1e-3)


def test_a_log_that_reaches_back_adds_only_its_new_days(log, served, folder):
    options = {"plans": folder, "period": 7, "dry_run": True}
    short, long = (replan(requests=one, **options) for one in (served[0], [log, served[0]]))
    assert long.won_so_far.value == pytest.approx(short.won_so_far.value, rel=1e-3)
    assert long.usual == pytest.approx(short.usual, rel=0.02)


def test_a_long_log_is_sampled_and_says_so(log, first, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxalloc._io.log.read.MOST_ROWS", int(0.6 * len(log)))
    plan = replan(requests=log, plans=tmp_path, period=7)
    assert "log_sampled" in codes(plan)
    assert plan.usual == pytest.approx(first.usual, rel=0.06)


def test_a_log_of_views_alone_gives_a_plan_and_says_what_candidates_would_add(log, first, tmp_path):
    plan = replan(requests=log.filter("shown"), plans=tmp_path, period=7)
    assert not plan.has_boosts and "log_without_candidates" in codes(plan)
    assert spearmanr(column(plan, "ratio"), column(first, "ratio")).statistic > 0.6


def test_without_a_holdout_or_logged_boosts_the_gain_is_a_models_estimate(served, folder):
    log, (boosted, usual) = served
    log = log.filter(~pl.col("holdout")).drop("holdout", "boost")
    plan = replan(requests=log, plans=folder, period=7)
    assert plan.past[0].basis == "model" and "no_holdout" in codes(plan)
    assert holds(plan.won_so_far, (boosted - usual)[1].sum())


def test_a_holdout_that_was_not_drawn_at_random_is_named(served, folder):
    log = served[0].with_columns(pl.col("score") + 0.3 * pl.col("holdout"))
    assert "holdout_not_random" in codes(replan(requests=log, plans=folder, period=7))


def test_errors_are_clustered_by_viewer_and_no_viewer_is_stored(served, folder):
    log = served[0].with_columns(viewer=pl.format("somebody {} {}", "date", "request"))
    # Each viewer now makes the same request four times, which adds no knowledge.
    log = log.filter(pl.col("request") < DAILY // 3)
    repeats = pl.concat(log.with_columns(pl.col("request") + DAILY * n) for n in range(4))
    alone = replan(requests=repeats.drop("viewer"), plans=folder, period=7, dry_run=True)
    clustered = replan(requests=repeats, plans=folder, period=7)
    widths = [plan.won_so_far.high - plan.won_so_far.low for plan in (alone, clustered)]
    assert 1.5 < widths[1] / widths[0] < 2.6
    for path in folder.glob("*.parquet"):
        assert "somebody" not in pl.read_parquet(path).write_csv()


def test_boosts_that_clearly_lost_are_shrunk(draw, first, folder):
    log, (boosted, usual) = week(draw, -column(first))
    plan = replan(requests=log, plans=folder, period=7)
    assert "plans_lost" in codes(plan) and holds(plan.won_so_far, (boosted - usual)[1].sum())
    assert np.ptp(column(plan)) < 0.4 * np.ptp(column(first))


def test_evaluate_gives_a_folders_promise_and_gain_as_replan_does(log, served, folder):
    plan = replan(requests=served[0], plans=folder, period=7)
    daily = pl.concat([log, served[0]]).group_by("date", "creator").agg(pl.sum("shown", "followed"))
    history = daily.sort("date").select(
        pl.col("date").dt.offset_by("1d"),
        "creator",
        traffic="shown",
        followers=pl.col("followed").cum_sum().over("creator"),
    )
    found = evaluate(folder, history)
    assert found.promised == pytest.approx(plan.past[0].promised.value)
    assert found.gain.value == pytest.approx(plan.won_so_far.value)
    with pytest.raises(InputError, match="Give it alone"):
        evaluate([folder, plan.path], history)
    with pytest.raises(InputError, match="ranker's log.*--dry-run"):
        evaluate(folder, served[0])


def test_a_hit_stays_a_hit_and_only_a_limit_moves_a_boost(log, first):
    scores = log.filter(date=log["date"].max()).select("request", "creator", "score")
    pacer, rows = Pacer(first, scores=scores, slots=5), first.to_frame()
    np.testing.assert_allclose(pacer.boosts, rows["boost"])
    ratios, usual = rows["ratio"].to_numpy(), rows["usual_traffic"].to_numpy() / 4
    hit = np.abs(np.log(ratios)).argmin()
    usual[hit] *= 7
    after = pacer.update(ratios * usual, elapsed=0.25, usual=usual)
    assert abs(after.boosts[hit] - pacer.boosts[hit]) < 1e-6
    too_many = np.where(np.arange(SIZE) == hit, 4, ratios) * usual
    assert pacer.update(too_many, elapsed=0.25, usual=usual).boosts[hit] < pacer.boosts[hit] - 0.1

"""The hourly command and its state."""

import json
import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from platforms import Platform, power_response
from scipy.stats import entropy
from typer.testing import CliRunner

from jaxalloc.scripts._main import app
from jaxalloc.solvers import Pacer

SAMPLES = Path(__file__).parents[1] / "samples"
PLAN, LOG, VIEWS = (SAMPLES / f"{name}_v1.csv" for name in ("paced_plan", "requests", "delivered"))


def run(*arguments, status=0):
    result = CliRunner().invoke(app, ["pace", *map(str, arguments)])
    assert result.exit_code == status, result.output
    return result


def creators(*arguments):
    return pl.DataFrame(json.loads(run(*arguments, "--slots", 1, "--json").stdout)["creators"])


def written(path, text):
    path.write_text(text)
    return path


def test_runs_with_a_state_match_updates_in_python(tmp_path):
    state = ("--state", tmp_path / "state.json")
    creators(PLAN, "--requests", LOG, "--delivered", VIEWS, *state)
    later = written(tmp_path / "later.csv", "creator,views\ncy,2400\nana,1100\nbo,1500\nnew,9\n")
    expected = Pacer(PLAN, LOG, 1).update([640, 760, 1100], 0.25).update([460, 740, 1300], 0.5)
    # The second and third runs repeat a count, and bring an old one.
    for views in (later, later, VIEWS):
        found = creators(PLAN, "--delivered", views, *state)
        np.testing.assert_allclose(found["boost"], expected.boosts)


def test_the_stored_sample_opens_and_another_plan_starts_anew(tmp_path):
    state = shutil.copy(SAMPLES / "pacer_v1.json", tmp_path)
    found = creators(PLAN, "--state", state)
    assert found["boost"].to_list() == json.loads(Path(state).read_text())["boosts"]
    assert found["delivered"].to_list() == [640, 760, 1100]
    other = written(tmp_path / "plan.csv", "name,traffic\nana,1\nbo,1\n")
    assert creators(other, "--score-scale", 1, "--state", state)["delivered"].sum() == 0


@pytest.mark.parametrize(
    "name", ["plan_v1.csv", "plan_v1.json", "plan_v2.json", "plans_v3/plan-2025-04-07.json"]
)
def test_every_kind_of_plan_opens(name):
    path = SAMPLES / name
    is_table = path.suffix == ".csv"
    rows = pl.read_csv(path).to_dicts() if is_table else json.loads(path.read_text())["creators"]
    traffic = np.array([row["traffic"] for row in rows])
    np.testing.assert_allclose(creators(path, "--score-scale", 1)["share"], traffic / traffic.sum())


def test_hourly_rows_add_up_and_a_restated_one_counts_once(tmp_path):
    rows = "hour,creator,views\n1,ana,5\n1,bo,7\n2,ana,3\n2,ana,4\n"
    found = creators(PLAN, "--score-scale", 1, "--delivered", written(tmp_path / "v.csv", rows))
    assert found["delivered"].to_list() == [9, 7, 0]


def test_a_creator_who_is_never_a_candidate_is_named(tmp_path):
    plan = written(tmp_path / "plan.csv", PLAN.read_text() + "[red]dee,2000\n")
    result = run(plan, "--requests", LOG, "--slots", 1, "--out", tmp_path / "boosts.csv")
    assert "'[red]dee' by 100 %" in result.stderr
    assert pl.read_csv(tmp_path / "boosts.csv")["name"].to_list() == ["ana", "bo", "cy", "[red]dee"]


@pytest.mark.parametrize(
    ("flag", "text", "words"),
    [
        ("--requests", "request,creator,score\n1,ana,2\n1,bo,\n", "row 3: score is empty"),
        ("--requests", "request,creator,points\n1,ana,2\n", "no column 'score'"),
        ("--requests", "request,creator,score\n1,zed,2\n", "none of the plan's creators"),
        ("--delivered", "creator,views\nana,-2\n", "row 2: views is '-2'"),
        ("--delivered", "creator,views\nana,2\nana,3\n", "Add a time column"),
        ("--state", '{"format_version": 2}', "upgrade jaxalloc"),
        ("--state", '{"format_version": 1}', "not a state"),
        ("--state", (SAMPLES / "pacer_v1.json").read_text().replace("aims", "x"), "aims is miss"),
    ],
)
def test_a_bad_file_is_named_and_left_alone(tmp_path, flag, text, words):
    path = written(tmp_path / ("bad.json" if flag == "--state" else "bad.csv"), text)
    said = run(PLAN, "--slots", 1, flag, path, status=2).stderr
    assert path.name in said and words in said
    assert path.read_text() == text


def test_wider_limits_trade_score_for_followers(tmp_path):
    platform = Platform.synthetic(power_response(0.6, 0.5), size=30)
    history, log, page = (tmp_path / name for name in ("history.csv", "log.parquet", "week.html"))
    platform.export().write_csv(history)
    # With Gumbel noise, the top score goes to each creator in proportion to its usual views.
    scores = np.log(platform.views.mean(axis=0)) + np.random.default_rng(0).gumbel(size=(3000, 30))
    rows = {"request": np.arange(3000).repeat(30), "creator": platform.names * 3000}
    pl.DataFrame(rows | {"score": scores.ravel()}).write_parquet(log)
    plans = ("--plans", tmp_path / "plans", "--period", 7)
    command = ("replan", history, *plans, "--requests", log, "--slots", 1, "--report", page)
    result = CliRunner().invoke(app, [*map(str, command), "--json"])
    found = json.loads(result.stdout)
    assert (np.diff([one["extra_followers"]["value"] for one in found["trade"]]) > 0).all()
    assert (np.diff([one["score_lost"] for one in found["trade"]]) > 0).all()
    # Under such noise, the score lost is the Kullback–Leibler divergence of the plan from usual.
    planned = np.array([one["traffic"] for one in found["creators"]])
    divergence = entropy(planned, platform.views.mean(axis=0))
    assert found["trade"][2]["score_lost"] == pytest.approx(divergence, rel=0.2)
    assert len(list((tmp_path / "plans").glob("plan-*"))) == 1
    assert "0.50 to 2.00 (this plan)" in page.read_text("utf-8")

"""From a plan with a holdout to a problem with its lift."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from cases import realistic
from trials import START, history, rates
from typer.testing import CliRunner

from jaxalloc import InputError, Problem, load_problem, save_problem
from jaxalloc._io.files.evaluation_file import read_evaluation
from jaxalloc.scripts._main import app

SAMPLES = Path(__file__).parents[1] / "samples"
TRIAL = ("--period", 7, "--holdout", 0.3, "--seed", 1)


def run(*arguments, status=0):
    result = CliRunner().invoke(app, [str(argument) for argument in arguments])
    assert result.exit_code == status, result.output
    return result


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A problem, its trial, and a history in which the lift is 0.4."""
    folder = tmp_path_factory.mktemp("trial")
    save_problem(Problem(**realistic(200, churn=3e-4)), folder / "p.toml")
    said = run("plan", folder / "p.toml", *TRIAL, "--start", START, "--out", folder / "plan.json")
    (folder / "said.txt").write_text(said.stdout)
    rows = pl.DataFrame(json.loads((folder / "plan.json").read_text())["creators"])
    frame = history(rows, rates(rows), 0.4, before=2, noise=0.1)[0]
    weeks = (frame["date"] - START).dt.total_days() / 7
    lost = weeks * np.tile(rows["usual_lost"], 4)
    frame.with_columns(followers=(frame["followers"] - lost).round()).write_csv(folder / "h.csv")
    return folder


def test_the_holdout_keeps_usual_traffic_and_its_cost_is_what_the_plan_forgoes(folder):
    trial = json.loads((folder / "plan.json").read_text())
    whole = json.loads(run("plan", folder / "p.toml", "--period", 7, "--json").stdout)
    rows = pl.DataFrame(trial["creators"])
    held = rows.filter(group="holdout")
    assert len(held) == 60 and rows["ratio"].is_between(0.5 - 1e-9, 2 + 1e-9).all()
    np.testing.assert_allclose(held["traffic"], held["usual_traffic"], rtol=1e-12)
    assert rows["traffic"].sum() == pytest.approx(7 * realistic(200)["traffic"])
    np.testing.assert_allclose(rows["proposed_traffic"], pl.DataFrame(whole["creators"])["traffic"])
    forgone = whole["gain_in_period"] - trial["gain_in_period"]
    assert trial["trial"]["cost"] == pytest.approx(forgone) and forgone > 0
    assert (trial["format_version"], whole["format_version"]) == (2, 1)
    assert "trial" not in whole and "group" not in whole["creators"][0]
    assert "It should detect a lift of 0.4" in (folder / "said.txt").read_text()


def test_the_lift_is_measured_drawn_and_recorded_with_the_files_comments(folder, tmp_path):
    old, new = tmp_path / "old.toml", tmp_path / "new.toml"
    old.write_text("# mine\nlift = 0.9\n" + (folder / "p.toml").read_text())
    files = (folder / "plan.json", folder / "h.csv")
    flags = ("--problem", old, "--out", new, "--plot", tmp_path / "e.svg", "--json")
    result = json.loads(run("evaluate", *files, *flags).stdout)
    assert 0.25 < result["lift"]["low"] < 0.4 < result["lift"]["high"] < 0.55
    assert 0 < result["gain"]["low"] < result["gain"]["high"] < result["promised"]
    assert load_problem(new).lift == result["lift"]["value"] and "# mine" in new.read_text()
    assert "followers won" in (tmp_path / "e.svg").read_text()


def test_the_samples_still_give_their_stored_evaluation(tmp_path):
    stored = tmp_path / "e.json"
    run("evaluate", SAMPLES / "plan_v2.json", SAMPLES / "trial_history_v1.csv", "--out", stored)
    found, kept = (json.loads(one.read_text()) for one in (stored, SAMPLES / "evaluation_v1.json"))
    assert found["lift"] == pytest.approx(kept["lift"]) and found.keys() >= kept.keys()
    assert found["lift"]["low"] < 0.4 < found["lift"]["high"]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (
            lambda rows: rows.filter(pl.col("date") <= str(START)),
            "the history runs from 2025-02-17",
        ),
        (lambda rows: rows.with_columns(pl.col("creator") + "x"), "lacks 200 of its 200 creators"),
        (lambda rows: rows[:-150], "for only 50 of its 200 creators"),
    ],
)
def test_a_history_that_misses_the_trial_is_refused(folder, tmp_path, change, words):
    change(pl.read_csv(folder / "h.csv")).write_csv(tmp_path / "h.csv")
    assert words in run("evaluate", folder / "plan.json", tmp_path / "h.csv", status=2).stderr


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"format_version": 2', '"format_version": 4', "upgrade jaxalloc"),
        ('"group":"holdout"', '"group":"control"', "group cannot be 'control'"),
        ('"usual_won":', '"usual_won":-', "row 1 of creators, usual_won cannot be -"),
        ('"promised":', '"other":', "promised is missing"),
        ('"days": 7.0', '"days": NaN', "trial.days is out of range"),
        ('"2025-03-03"', '"March"', "trial.start is 'March'"),
        ("]}", "", "is not valid JSON"),
    ],
)
def test_a_damaged_plan_is_refused(folder, tmp_path, old, new, words):
    (tmp_path / "plan.json").write_text((folder / "plan.json").read_text().replace(old, new, 1))
    assert words in run("evaluate", tmp_path / "plan.json", folder / "h.csv", status=2).stderr


@pytest.mark.parametrize("number", ["NaN", "Infinity", "1e999"])
def test_an_evaluation_that_is_not_finite_is_refused(tmp_path, number):
    stored = json.loads((SAMPLES / "evaluation_v1.json").read_text())
    stored["contrasts"][0]["followers"]["low"] = "damaged"
    (tmp_path / "e.json").write_text(json.dumps(stored).replace('"damaged"', number))
    with pytest.raises(InputError, match=r"e\.json: evaluation\.contrasts\.followers\.low is out"):
        read_evaluation(tmp_path / "e.json")


def test_flags_and_plans_that_make_no_trial_are_refused(folder):
    plain = run("evaluate", SAMPLES / "plan_v1.json", folder / "h.csv", status=2)
    assert "is not a plan with a holdout" in plain.stderr
    files = (folder / "plan.json", folder / "h.csv")
    assert "give both" in run("evaluate", *files, "--problem", folder / "p.toml", status=2).stderr
    assert "is an input" in run("evaluate", *files, "--out", files[0], status=2).stderr
    assert "from 2025-04-01" in run("evaluate", *files, "--start", "2025-04-01", status=2).stderr
    assert "--holdout" in run("plan", folder / "p.toml", *TRIAL[:2], "--seed", 1, status=2).stderr


def test_a_state_that_is_a_history_dates_the_trial(folder, tmp_path):
    pl.read_csv(folder / "h.csv")[:600].write_csv(tmp_path / "early.csv")
    result = run("plan", folder / "p.toml", *TRIAL, "--state", tmp_path / "early.csv", "--json")
    assert json.loads(result.stdout)["trial"]["start"] == str(START)

"""The weekly command, the files that it keeps, and edits to a calibrated problem."""

import html
import json
import shutil
from pathlib import Path

import polars as pl
import pytest
from platforms import Platform, power_response
from typer.testing import CliRunner

from jaxalloc import load_problem
from jaxalloc.scripts._main import app

SAMPLES = Path(__file__).parents[1] / "samples"
HOSTILE = "<script>$x^$ [red]"


def run(*arguments, status=0):
    result = CliRunner().invoke(app, [str(argument) for argument in arguments])
    assert result.exit_code == status, result.output
    return result


def test_two_weeks_give_a_table_a_record_and_a_page(tmp_path):
    platform = Platform.synthetic(power_response(0.6, 0.5))
    platform.names[platform.views.sum(axis=0).argmax()] = HOSTILE
    history, table, page = (tmp_path / name for name in ("h.csv", "plan.csv", "week.html"))
    command = ("replan", history, "--plans", tmp_path / "plans", "--period", 7)
    platform.export().write_csv(history)
    assert "No past plan has run yet" in run(*command, "--out", table).stdout
    rows = pl.read_csv(table)
    assert set(rows["from"]) == {"2025-03-31"} and set(rows["until"]) == {"2025-04-07"}

    ratios = dict(rows.select("name", "ratio").iter_rows())
    extra = platform.run_week(pl.Series([ratios[name] for name in platform.names]).to_numpy())
    platform.export().write_csv(history)
    found = json.loads(run(*command, "--json", "--report", page).stdout)
    assert found["won_so_far"]["low"] < extra < found["won_so_far"]["high"]
    assert [one["start"] for one in found["past"]] == ["2025-03-31"]
    text = page.read_text("utf-8")
    assert HOSTILE in html.unescape(text) and HOSTILE not in text


def test_the_answer_is_short_with_the_worst_caveat_first_and_the_rest_on_request(tmp_path):
    command = ("replan", SAMPLES / "weekly_history_v1.csv", "--plans", tmp_path, "--period", 7)
    run(*command)
    short = run(*command, "--max-ratio", 1.5).output
    caveats = [line for line in short.splitlines() if line.startswith(("Warning:", "Note:"))]
    assert "ship the new one" in caveats[0] and "is assumed until enough random" in caveats[1]
    assert len(short.splitlines()) <= 25
    full = run(*command, "--max-ratio", 1.5, "--details").output
    for words in ("at most 1.5 times its usual traffic", "The lift is", "no follower revenue"):
        assert words in full and words not in short


def test_an_output_never_takes_the_place_of_a_stored_plan(tmp_path):
    history = SAMPLES / "weekly_history_v1.csv"
    out = tmp_path / "plan-2025-04-07.json"
    said = run("replan", history, "--plans", tmp_path, "--period", 7, "--out", out, status=2)
    assert "Choose another name" in " ".join(said.output.split()) and not out.exists()


def test_the_sample_folder_and_rules_still_open(tmp_path):
    plans = shutil.copytree(SAMPLES / "plans_v3", tmp_path / "plans")
    stored = json.loads((plans / "plan-2025-03-31.json").read_text())
    # This export begins after the first plan ended, so only the stored outcome can tell of it.
    history = pl.read_csv(SAMPLES / "weekly_history_v1.csv").filter(pl.col("date") >= "2025-04-07")
    history.write_csv(tmp_path / "h.csv")
    options = ("--plans", plans, "--period", 7, "--rules", SAMPLES / "rules_v1.toml", "--json")
    found = json.loads(run("replan", tmp_path / "h.csv", *options).stdout)
    first = found["past"][0]
    assert first["start"] == "2025-03-31" and first["promised"] == stored["extra_followers"]
    assert first["won"]["value"] > 0
    assert {row["name"]: row["ratio"] for row in found["creators"]}["c0001"] >= 1.2 - 1e-9


def test_the_sample_with_diminishing_returns_still_opens():
    problem = load_problem(SAMPLES / "problem_v3.toml")
    assert (problem.lift, problem.diminishing_returns) == (0.68, 0.45)


@pytest.mark.parametrize("is_edited", [False, True])
def test_calibrate_names_the_edits_that_it_replaces_and_keeps_them(tmp_path, is_edited):
    out, kept = tmp_path / "problem.toml", tmp_path / "problem.before-1.toml"
    command = ("calibrate", SAMPLES / "weekly_history_v1.csv", "--out", out)
    run(*command, "--fee", 0.25)
    if is_edited:
        out.write_text(out.read_text("utf-8").replace("fee = 0.25", "fee = 0.75", 1), "utf-8")
    before = out.read_bytes()
    said = " ".join(run(*command).output.split())
    assert ("fee = 0.75" in said) == is_edited == kept.exists()
    assert not is_edited or kept.read_bytes() == before

"""A weekly job goes on from the files that earlier releases stored."""

import json
import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import ranker
from typer.testing import CliRunner

from jaxalloc.scripts._main import app
from jaxalloc.solvers import replan

SAMPLES = Path(__file__).parents[1] / "samples"


@pytest.fixture
def job(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(SAMPLES / "weekly_v3", tmp_path / "job"))


def test_a_folder_without_ids_opens_whole_and_survives_a_later_renaming(job):
    before = {path: path.read_bytes() for path in Path("plans").iterdir()}
    held = set(pl.read_csv("plan.csv").filter(group="holdout")["name"])
    history = pl.read_csv("history.csv").with_columns(creator_id="id-" + pl.col("creator"))
    options = {"plans": "plans", "period": 7, "rules": "rules.toml"}
    plan = replan(history, **options)
    stored = ("plan-2025-02-17.json", "plan-2025-02-24.revision-2.json")
    promises = [json.loads(before[Path("plans", name)])["extra_followers"] for name in stored]
    assert [one.promised.value for one in plan.past] == [one["value"] for one in promises]
    assert all(path.read_bytes() == content for path, content in before.items())

    Path("categories.csv").write_text(Path("categories.csv").read_text().replace("c00", "id-c00"))
    Path("rules.toml").write_text(Path("rules.toml").read_text().replace("c0001", "id-c0001"))
    renamed = replan(history.with_columns(pl.col("creator") + " live"), **options)
    assert renamed.won_so_far == plan.won_so_far
    rows = renamed.to_frame()
    assert set(rows.filter(group="holdout")["id"]) == {f"id-{name}" for name in held}
    assert rows.filter(id="id-c0001")["ratio"].item() >= 1.2 - 1e-9


def test_a_pacers_state_goes_on_with_its_boosts_and_counts(job):
    stored = json.loads(Path("pacer.json").read_text())
    result = CliRunner().invoke(app, ["pace", "plan.csv", "--state", "pacer.json", "--json"])
    assert result.exit_code == 0, result.output
    rows = pl.DataFrame(json.loads(result.stdout)["creators"])
    assert rows["boost"].to_list() == stored["boosts"] and any(stored["boosts"])
    assert rows["delivered"].to_list() == stored["delivered"]


def test_the_stored_days_of_a_log_still_count(tmp_path):
    plans = shutil.copytree(SAMPLES / "logged_plans_v3", tmp_path / "plans")
    requests = ranker.synthetic_requests(12, 8)(400, 2)
    log, _ = ranker.serve(requests, np.zeros(12), 2, np.random.default_rng(0))
    plan = replan(requests=log, plans=plans, period=1)
    stored = sum(pl.read_parquet(path)["followed"].sum() for path in plans.glob("log-*"))
    assert len(list(plans.glob("log-*"))) == 3 and len(plan.past) == 1
    assert plan.to_frame()["followers"].sum() == stored > 2 * log["followed"].sum()

"""The manual's crontab and its query, run as they are printed."""

import datetime
import json
import re
import shlex
import sqlite3
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import ranker
from typer.testing import CliRunner

from jaxalloc.scripts._main import app

DOCS = Path(__file__).parents[2] / "docs"
SIZE, STEPS_A_DAY, REQUESTS = 60, 6, 250
START = datetime.datetime.combine(ranker.FIRST_DAY, datetime.time())


def block(page, language):
    return re.search(rf"```{language}\n(.*?)```", (DOCS / page).read_text("utf-8"), re.S)[1]


def run(command, now):
    """One of the crontab's commands, at some time."""
    words = re.search(rf"jaxalloc ({command} .*?) (>|2>)", block("every-week.md", "cron"))[1]
    words = shlex.split(words.replace(r"$(date +\%F)", str(now.date())))
    words += ["--as-of", str(now)] * (command == "pace")
    result = CliRunner().invoke(app, [*words, "--json"])
    assert result.exit_code == 0, result.output
    found = json.loads(result.stdout)
    assert found["warnings"] == []
    return found


@pytest.mark.slow
def test_the_crontab_runs_without_a_warning_and_keeps_a_contract(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("log").mkdir()
    Path("rules.toml").write_text('[[creators]]\nname = "id-0"\nmin_traffic = 210\n')
    draw, random = ranker.synthetic_requests(), np.random.default_rng(0)
    boosts, logs, totals, plans = np.zeros(SIZE), [], [], []
    # Plans are made at 04:00 on the three Mondays after the first.
    for step in range(21 * STEPS_A_DAY + 2):
        day, now = step // STEPS_A_DAY, START + datetime.timedelta(step / STEPS_A_DAY)
        if day >= 7 and step % STEPS_A_DAY == 1:
            pl.concat(logs[-8 * STEPS_A_DAY :]).write_parquet("log/part-0.parquet")
        if step > 1 and step % (7 * STEPS_A_DAY) == 1:
            plans.append(run("replan", now))
        if plans and step % STEPS_A_DAY == 1:
            run("pace", now)
            by_id = dict(pl.read_csv("boosts.csv").select("id", "boost").iter_rows())
            boosts = np.array([by_id[f"id-{number}"] for number in range(SIZE)])
        log, truth = ranker.serve(draw(REQUESTS + step, day), boosts, day, random)
        log = log.with_columns(
            date=now + pl.duration(seconds=30 * pl.col("request")),
            request=pl.format(f"{step}-{{}}", "request"),
            creator_id=pl.col("creator").str.replace("creator ", "id-"),
        )
        logs.append(log)
        totals.append(truth)

    weeks = np.reshape(totals[7 * STEPS_A_DAY + 1 : -1], (2, -1, 2, 3, SIZE)).sum(axis=1)
    won = plans[-1]["won_so_far"]
    assert 0 < won["low"] < (weeks[:, 0, 1] - weeks[:, 1, 1]).sum() < won["high"]
    # Only the boosted requests are counted here.
    assert (weeks[:, 0, 0, 0] > 0.85 * 7 * 210).all() and (weeks[:, 1, 0, 0] < 0.7 * 7 * 210).all()


def test_the_tutorials_query_gives_a_row_for_each_candidate():
    database = sqlite3.connect(":memory:")
    database.executescript(
        """
        CREATE TABLE requests (request_id, requested_at, viewer_id, holdout);
        CREATE TABLE candidates (request_id, item_id, creator_id, score, boost);
        CREATE TABLE views (request_id, item_id, seconds_watched);
        CREATE TABLE follows (request_id, item_id);
        INSERT INTO requests VALUES (1, '2025-01-06', 'v', 0), (2, '2025-01-13', 'v', 0);
        INSERT INTO candidates VALUES (1, 7, 'a', 2, 0), (1, 8, 'b', 1, 0), (2, 7, 'a', 3, 0);
        INSERT INTO views VALUES (1, 7, 40), (2, 7, 9);
        INSERT INTO follows VALUES (1, 7);
        """
    )
    week = {"since": "2025-01-06", "until": "2025-01-13"}
    assert sorted(database.execute(block("platform-tutorial.md", "sql"), week)) == [
        ("2025-01-06", 1, "v", 0, "a", 2, 0, 1, 1, 40),
        ("2025-01-06", 1, "v", 0, "b", 1, 0, 0, 0, 0),
    ]
    database.close()

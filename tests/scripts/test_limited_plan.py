"""The commands within limits relative to usual traffic."""

import json
import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from cases import case, realistic
from typer.testing import CliRunner

from jaxalloc import Problem, load_problem, save_problem
from jaxalloc._io.files.state import with_state
from jaxalloc.scripts._main import app

LIMITS = ("--min-ratio", 0.5, "--max-ratio", 2)
GAIN = 2.41614756e8 - 2.27411806e8
SAMPLES = Path(__file__).parents[1] / "samples"


def run(*arguments, status=0):
    result = CliRunner().invoke(app, [str(argument) for argument in arguments])
    assert result.exit_code == status, result.output
    return result


@pytest.fixture
def path(tmp_path):
    given = realistic(200, churn=3e-4, min_ratio=None, max_ratio=None)
    save_problem(Problem(**given), tmp_path / "p.toml")
    return tmp_path / "p.toml"


def test_plan_gives_the_gain_now_and_in_the_long_run(path):
    result = json.loads(run("plan", path, "--period", 7, *LIMITS, "--json").stdout)
    rows, given = pl.DataFrame(result["creators"]), realistic(200)
    assert result["gain_over_usual"] == pytest.approx(GAIN, rel=1e-3)
    np.testing.assert_allclose(rows["usual_traffic"], 7 * given["usual_traffic"])
    np.testing.assert_allclose([rows["ratio"].min(), rows["ratio"].max()], [0.5, 2])
    # In one week, followers per view hardly change.
    filled, moved = given["followers"] / given["capacity"], rows["traffic"] - rows["usual_traffic"]
    appeal = given["conversion"] * given["capability"] + given["word_of_mouth"] * filled
    won = moved.to_numpy() * appeal * (1 - filled)
    worth = given["capability"] @ (moved.to_numpy() + won * 0.1 / (given["discount_rate"] + 3e-4))
    assert result["extra_followers"] == pytest.approx(won.sum(), rel=0.02)
    assert result["gain_in_period"] == pytest.approx(worth, rel=0.02)


def test_plan_prints_who_gains_and_loses_in_whole_numbers(path):
    text = run("plan", path, "--period", 7, *LIMITS, "--top", 200, "--details").stdout
    assert re.match(r"Move .* views .* from \d+ creators to \d+ others", text)
    rows = [line for line in text.splitlines() if line.startswith("creator ")]
    reason = r"(\w+ to break-even|\w+ break-even, at its limit)"
    whole = rf"creator \d+( +[\d,]+){{2}} +\d\.\d\d +{reason}( +[\d,]+){{2}}"
    assert len(rows) == 200 and all(re.fullmatch(whole, row) for row in rows)


def test_an_unlimited_plan_stays_the_optimum_and_names_the_flags(tmp_path):
    save_problem(case(usual_traffic=[1, 999]), tmp_path / "p.toml")
    result = run("plan", tmp_path / "p.toml", "--period", 0.25, "--json")
    traffic = [row["traffic"] for row in json.loads(result.stdout)["creators"]]
    np.testing.assert_allclose(traffic, [1.4889, 1.0111], atol=1e-4)
    for stderr in (result.stderr, run("solve", tmp_path / "p.toml").stderr):
        assert "--min-ratio 0.5 --max-ratio 2" in stderr


@pytest.mark.parametrize(
    "command", [("plan", "--period", 7), ("solve",), ("compare",), ("report",)]
)
def test_limits_that_clash_are_refused_by_their_flag(path, command):
    error = run(command[0], path, *command[1:], "--max-ratio", 0.9, status=2).stderr
    assert "p.toml: --max-ratio gives shares that sum to 0.9" in error


def test_only_a_file_that_needs_the_new_keys_is_of_version_2(tmp_path):
    stored = load_problem(SAMPLES / "problem_v2.toml")
    assert stored.usual_traffic.tolist() == [6, 4] and stored.min_ratio == 0.5
    assert stored.max_ratio.tolist() == [2, np.inf]
    for problem, version in ((stored, 2), (case(), 1)):
        save_problem(problem, tmp_path / "p.toml")
        assert f"format_version = {version}\n" in (tmp_path / "p.toml").read_text()
        np.testing.assert_array_equal(
            load_problem(tmp_path / "p.toml").max_ratio, problem.max_ratio
        )


def test_a_history_as_the_state_renews_usual_traffic_from_its_last_weeks(tmp_path):
    days = np.arange(60)
    history = pl.DataFrame(
        {
            "date": np.tile(np.datetime64("2026-01-01") + days, 2),
            "creator": np.repeat(["a", "b"], 60),
            "views": np.r_[np.where(days < 30, 900, 100), 300 + 70 * (days % 7 == 0)],
            "followers": np.r_[1 + days / 10, days / 10],
        }
    )
    history.write_csv(tmp_path / "history.csv")
    problem = case(names=["a", "b"], usual_traffic=[6, 4])
    found = with_state(problem, tmp_path / "history.csv", warn=pytest.fail)
    np.testing.assert_allclose(found.usual_traffic, [100, 310])
    assert found.traffic == pytest.approx(410)

import json
import shutil
from pathlib import Path

import polars as pl
import pytest
from cases import synthetic_problem
from polars.testing import assert_frame_equal
from typer.testing import CliRunner

from jaxalloc import load_problem
from jaxalloc.scripts._main import app
from jaxalloc.solvers import calibrate, simulate_history

SAMPLES = Path(__file__).parents[1] / "samples"


def run(*arguments, status=0):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def as_json(*arguments):
    return json.loads(run(*arguments, "--json").stdout)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("calibrated")
    history = simulate_history(synthetic_problem(10), 60)
    history.with_columns(pl.col("creator").replace("creator-01", "[red]\x1b=")).write_csv(
        folder / "h.csv"
    )
    run("calibrate", folder / "h.csv", "--out", folder / "p.toml", "--draws", 40)
    return folder


def test_calibrate_prints_and_writes_one_fit(folder):
    files = ("--estimates", folder / "e.csv", "--plot", folder / "fit.png")
    result = as_json("calibrate", folder / "h.csv", "--draws", 40, *files)
    problem, creators = load_problem(folder / "p.toml"), pl.DataFrame(result["creators"])
    for field in ("capability", "capacity", "conversion", "word_of_mouth"):
        assert creators[field].to_list() == getattr(problem, field).tolist()
    assert tuple(creators["name"]) == problem.names
    assert result["kappa"] == pytest.approx(float(problem.fee / problem.discount_rate))
    assert result["backtest"]["beats_baselines"] and isinstance(result["warnings"], list)
    assert pl.read_csv(folder / "e.csv").columns == creators.columns
    assert (folder / "fit.png").read_bytes().startswith(b"\x89PNG")
    planned = as_json("plan", folder / "p.toml", "--period", 7)
    assert (planned["outlook"], planned["backtest"]) == (result["outlook"], result["backtest"])


def test_the_text_names_readings_assumptions_and_the_verdict(folder):
    text = run("calibrate", folder / "h.csv", "--draws", 40).stdout
    for words in ("read as running totals", "assumed: 10 % a year", "Backtest: The model beats"):
        assert words in text
    assert "[red]\\x1b=" in text and "\x1b" not in text
    text = run("plan", folder / "p.toml", "--period", 7, "--details").stdout
    assert "served probability" in text and "Gain over myopic" in text and "Backtest:" in text


def test_a_state_moves_the_plan(folder):
    command = ("plan", folder / "p.toml", "--period", 7, "--no-intervals")
    before = as_json(*command)
    assert "outlook" not in before
    assert as_json(*command, "--state", folder / "h.csv") == before
    best = max(range(10), key=lambda number: before["creators"][number]["traffic"])
    full = {"name": [before["creators"][best]["name"]], "followers": [10**7]}
    pl.DataFrame(full).write_csv(folder / "state.csv")
    result = run(*command, "--json", "--state", folder / "state.csv")
    after = json.loads(result.stdout)["creators"][best]
    assert after["followers"] == 10**7 and after["traffic"] < before["creators"][best]["traffic"]
    assert "keep their followers" in result.stderr and "above its capacity" in result.stderr


def test_the_stored_plan_is_still_what_plan_writes(tmp_path):
    command = ("plan", SAMPLES / "table_problem_v1.toml", "--period", 0.25)
    found = as_json(*command, "--state", SAMPLES / "state_v1.csv", "--out", tmp_path / "plan.csv")
    stored = json.loads((SAMPLES / "plan_v1.json").read_text())
    assert stored.keys() <= found.keys() and stored["format_version"] == found["format_version"]
    pairs = [
        [pl.DataFrame(result["creators"]) for result in (stored, found)],
        [pl.read_csv(path) for path in (SAMPLES / "plan_v1.csv", tmp_path / "plan.csv")],
    ]
    for old, new in pairs:
        assert_frame_equal(old, new[old.columns])


@pytest.mark.parametrize("name", ["creators_v1.csv", "state_v1.csv"])
def test_plan_never_overwrites_an_input(tmp_path, name):
    shutil.copytree(SAMPLES, copy := tmp_path / "copy")
    command = ("plan", copy / "table_problem_v1.toml", "--state", copy / "state_v1.csv")
    result = run(*command, "--period", 1, "--out", copy / ".." / "copy" / name, status=2)
    assert "is an input" in result.stderr
    assert (copy / name).read_bytes() == (SAMPLES / name).read_bytes()


@pytest.mark.slow
def test_churn_reaches_the_outlook(tmp_path):
    history = simulate_history(synthetic_problem(2).replace(churn=0.01), 60)
    history.write_parquet(tmp_path / "h.parquet")
    options = ("--churn", "shared", "--discount-rate", "1%/day", "--draws", 40)
    result = as_json("calibrate", tmp_path / "h.parquet", *options)
    first = result["creators"][0]
    assert first["churn"] == float(calibrate(history, churn="shared", draws=40).problem.churn)
    assert 0 < first["churn_low"] < first["churn"] < first["churn_high"]
    npv = result["outlook"]["npv"]
    assert npv["low"] < npv["value"] < npv["high"] and "approximate" in result["outlook"]["note"]


@pytest.mark.parametrize(
    "options, message",
    [
        (("--traffic-column", "plays"), "no column is called 'plays'"),
        (("--discount-rate", "ten"), "10%/year"),
        (("--period", "0"), "period is 0"),
        (("--encoding", "klingon"), "cp1252"),
        (("--out", "problem.csv"), ".toml"),
    ],
)
def test_bad_input_exits_2(folder, options, message):
    result = run("calibrate", folder / "h.csv", *options, status=2)
    assert message in result.stderr and not result.stdout


@pytest.mark.parametrize(
    "name, creators, reading",
    [("youtube_227", 227, "totals"), ("youtube_6", 6, "totals"), ("facebook_page", 1, "each day")],
)
@pytest.mark.slow
def test_a_raw_export_becomes_a_plan(public_data, tmp_path, name, creators, reading):
    files = sorted((public_data / name).glob("*.csv"))
    fitted = as_json("calibrate", *files, "--out", tmp_path / "p.toml", "--draws", 40)
    assert any(line.startswith("traffic") and reading in line for line in fitted["readings"])
    assert fitted["basis"]["capacity"] == "undetermined"
    planned = as_json("plan", tmp_path / "p.toml", "--period", 7)
    assert len(planned["creators"]) == creators
    assert sum(row["traffic"] for row in planned["creators"]) == pytest.approx(
        7 * fitted["traffic"]
    )
    assert planned["backtest"]["verdict"].startswith("The model")

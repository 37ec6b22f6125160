"""What the commands promise of a plan, on a history that cannot tell capacity."""

import json
import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from typer.testing import CliRunner

from jaxalloc._io.files.problem_file import read_problem_file
from jaxalloc.scripts._answer.promise import has_revenue
from jaxalloc.scripts._main import app
from jaxalloc.solvers import calibrate

SAMPLES = Path(__file__).parents[1] / "samples"
SIZE, DAYS, VIEWS = 40, 100, 10_000
# The first creator is a star, and the last, who is nearly as good, leaves on day 50.
RATES = np.r_[0.03, np.linspace(0.002, 0.004, SIZE - 2), 0.02]
LIMITS = ("--min-ratio", 0.8, "--max-ratio", 1.25)
COUNTS = ("--traffic-as", "counts")


def run(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def promised(text):
    return float(re.search(r"(-?[\d,.]+) extra followers", text)[1].replace(",", ""))


def fitted(folder, rates, views):
    won = np.random.default_rng(0).poisson(rates * views, (DAYS, SIZE))
    history = pl.DataFrame(
        {
            "date": np.arange(DAYS).repeat(SIZE),
            "creator": [f"c{number:02}" for number in range(SIZE)] * DAYS,
            "traffic": views,
            "followers": 5000 + won.cumsum(axis=0).ravel(),
        }
    )
    history.filter((pl.col("creator") != "c39") | (pl.col("date") < 50)).write_csv(folder / "h.csv")
    said = run("calibrate", folder / "h.csv", *COUNTS, "--out", folder / "p.toml", "--draws", 40)
    (folder / "said.txt").write_text(said)
    return folder


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return fitted(tmp_path_factory.mktemp("promise"), RATES, VIEWS)


def test_calibrate_announces_no_gain_and_lists_capacity_as_assumed(folder):
    said = (folder / "said.txt").read_text()
    assert "Assumed, not fitted: capability, capacity," in said and "spreadsheet" in said
    assert not re.search("NPV|Gain over|should win|long run", said)


@pytest.mark.parametrize(
    ("options", "known"),
    [((), False), (("--capability", 0.004), True), (("--capability", 1), True)],
)
def test_revenue_is_known_if_it_was_given(folder, tmp_path, options, known):
    run("calibrate", folder / "h.csv", *COUNTS, "--out", path := tmp_path / "p.toml", *options)
    assert has_revenue(read_problem_file(path)) == known
    path.write_text(path.read_text().replace("capability = 1.0", "capability = 0.002"))
    assert has_revenue(read_problem_file(path))


@pytest.mark.slow
def test_the_headline_is_followers_and_the_json_has_twelve_months_of_revenue(folder):
    command = ("plan", folder / "p.toml", "--period", 7, *LIMITS)
    text, result = run(*command, "--details"), json.loads(run(*command, "--json"))
    ratio = np.array([row["ratio"] for row in result["creators"]])
    assert result["creators"][-1]["traffic"] == 0 and result["departed"] == ["c39"]
    extra = 7 * VIEWS * (ratio - 1)[:-1] @ RATES[:-1]
    assert result["extra_followers"] == pytest.approx(extra, rel=0.05)
    # A follower pays a hundredth of a view a day, from the middle of the week, at 10 % a year.
    rate = np.log(1.1) / 365.25
    fees = 0.01 * (np.exp(-3.5 * rate) - 1 / 1.1) / rate
    assert result["gain_in_year"] == pytest.approx(fees * result["extra_followers"], rel=1e-4)

    ahead, past = result["outlook"], result["decision_backtest"]
    for key in ("extra_followers", "gain_in_year", "gain_in_period", "gain_over_usual"):
        assert ahead[key]["value"] == pytest.approx(min(past["fraction"], 1) * result[key])
    assert result["long_run_basis"] == ahead["gain_over_usual"]["basis"] == "assumed"
    assert {"lift", "capacity", "fee"} <= set(ahead["left_out"])
    assert "within 0.8 to 1.25 times" in past["verdict"]

    assert text.count("should win") == 1 and "NPV" not in text
    assert promised(text) == round(ahead["extra_followers"]["value"])
    for words in ("by followers alone", "no figure for the long run", "leave out"):
        assert words in text
    assert "One creator, 'c00', makes up" in text and "get nothing: c39" in text

    fit = calibrate(folder / "h.csv", draws=40, traffic_as="counts")
    same = fit.outlook(7, min_ratio=0.8, max_ratio=1.25)
    assert same.extra_followers.value == pytest.approx(ahead["extra_followers"]["value"])


@pytest.mark.slow
def test_a_report_promises_what_the_measured_lift_allows(folder, tmp_path):
    stored = json.loads((SAMPLES / "evaluation_v1.json").read_text())
    lift = {"value": 0.04, "low": -0.1, "high": 0.18}
    (tmp_path / "e.json").write_text(json.dumps(stored | {"lift": lift}))
    page = tmp_path / "report.html"
    run("report", folder / "p.toml", *LIMITS, "--evaluation", tmp_path / "e.json", "--out", page)
    text = page.read_text("utf-8")
    at_one = promised(run("plan", folder / "p.toml", "--period", 7, *LIMITS))
    # The lift may be zero, so the move is not made.
    best_move = re.search(r"Change nothing.*?followers by ([\d.]+).*?within noise", text, re.S)
    assert float(best_move[1]) == pytest.approx(0.04 * at_one, rel=0.01)
    assert "takes the lift as 0.04" in text and "cover the error of the trial" in text
    assert "No change in its traffic is expected" in text and "Move " not in text
    assert "What would add revenue" not in text and "long-run gain" not in text


@pytest.mark.slow
def test_a_newer_history_renews_who_has_left(folder, tmp_path):
    rows = pl.read_csv(folder / "h.csv")
    swapped = rows.with_columns(pl.col("creator").replace({"c05": "c39", "c39": "c05"}))
    # Counts that swing cannot be taken for running totals.
    varied = swapped.with_columns(pl.col("traffic") + 2000 * (pl.col("date") % 2))
    varied.write_csv(tmp_path / "later.csv")
    state = ("--state", tmp_path / "later.csv", "--no-intervals", "--json")
    result = json.loads(run("plan", folder / "p.toml", "--period", 7, *LIMITS, *state))
    idle = [row["name"] for row in result["creators"] if row["traffic"] == 0]
    assert result["departed"] == idle == ["c05"]


@pytest.mark.slow
def test_a_gain_within_noise_changes_nothing(tmp_path):
    """All creators win the same followers per view."""
    noise, out = fitted(tmp_path, 0.003, 1000) / "p.toml", tmp_path / "p.json"
    said = " ".join(run("plan", noise, "--period", 7, *LIMITS, "--out", out).split())
    assert said.startswith("Change nothing") and "Move" not in said
    stored = json.loads(out.read_text())
    assert stored["advice"]["change_nothing"] and stored["advice"]["reason"] in said
    assert stored["extra_followers"] == stored["outlook"]["extra_followers"]["value"] == 0
    rows = pl.DataFrame(stored["creators"]).filter(pl.col("name") != "c39")
    np.testing.assert_allclose(rows["traffic"], 7000)
    np.testing.assert_allclose(rows["followers_after"] - rows["followers"], 21, rtol=0.1)


@pytest.mark.slow
def test_the_report_and_the_terminal_give_the_same_interval(folder, tmp_path):
    # A lift in the file gives this the shapes that a report with a trial has compiled.
    path, page = tmp_path / "p.toml", tmp_path / "report.html"
    path.write_text("lift = 0.9\n" + (folder / "p.toml").read_text("utf-8"), "utf-8")
    said = run("plan", path, "--period", 7, *LIMITS)
    run("report", path, *LIMITS, "--out", page)
    figures = re.search(r"win (\S+) extra followers \(95 % interval: (\S+) to (\S+)\)", said)
    value, low, high = figures.groups()
    shown = page.read_text("utf-8").partition("<b>Followers</b>")[2].partition("</p>")[0]
    assert f">+{value}<" in shown and f"+{low} to +{high}<" in shown

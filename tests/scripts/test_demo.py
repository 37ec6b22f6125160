"""The demo, and the page of a plan from the ranker's log."""

import json
import re

import numpy as np
import polars as pl
import pytest
from browser import BROWSERS, seen, view
from typer.testing import CliRunner

from jaxalloc import load_problem, read_history
from jaxalloc.scripts._main import app

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    result = CliRunner().invoke(app, ["demo", "--out", str(folder), "--json"])
    assert result.exit_code == 0, result.stderr
    assert "Week 4 of 4" in result.stderr
    return folder, json.loads(result.stdout)


@pytest.fixture(scope="module", params=BROWSERS)
def looks(demo, request):
    """One browser has the light theme, and the other the dark one."""
    folder, is_dark = demo[0], request.param == "firefox"
    page = folder / "report.html"
    views = [view(page, width, ("event", "beforeprint")) for width in (320, 360, 700, 1100)]
    return is_dark, seen(folder, *views, browser=request.param, is_dark=is_dark)


def test_the_demo_plans_some_weeks_and_measures_what_they_won(demo):
    folder, found = demo
    assert found["passed"] and len(found["checks"]) > 5
    truth = sum(week["truth"] for week in found["past"])
    assert 0 < found["won_so_far"]["low"] < truth < found["won_so_far"]["high"]
    assert sum(week["promised"]["value"] for week in found["past"]) == pytest.approx(truth, rel=0.3)
    assert {week["basis"] for week in found["past"]} == {"holdout"}
    # The paper's rule wins followers too, but by leaving the limits.
    assert found["papers_rule"]["followers"] > 0
    assert found["papers_rule"]["outside"] > 5 * found["truth"]["outside"]

    rows, problem = pl.DataFrame(found["creators"]), load_problem(folder / "synthetic_problem.toml")
    assert rows["traffic"].sum() == pytest.approx(7 * float(problem.traffic))
    assert len(rows) > 200 and (rows["ratio"].min(), rows["ratio"].max()) == pytest.approx((0.5, 2))
    views = pl.read_parquet(folder / "synthetic_log.parquet")["shown"].sum()
    history = read_history(folder / "synthetic_history.csv").to_frame()
    assert history.filter(pl.col("day") > history["day"].max() - 7)["traffic"].sum() == views


def test_the_page_fits_each_width_in_its_theme(looks):
    is_dark, views = looks
    for found in views:
        assert (found["overflow"], found["broken"], found["requests"]) == (0, [], 0)
        assert len(found["images"]) == 2 and all(found["images"])
        ink, paper = np.mean(found["colours"], axis=1)
        assert (ink - paper if is_dark else paper - ink) > 180


def test_the_first_screen_has_the_plans_figures_in_plain_words(demo, looks):
    found = looks[1][-1]
    action, promise, so_far, _ = found["answers"]
    assert "synthetic" in found["text"] and action.split("?")[1].split()[0] == "Move"
    for name, sign in (("Followers", r"\+"), ("Engagement", "−"), ("Revenue", ".")):
        assert re.search(rf"{name}\s+{sign}[\d,.]+\s+{sign}[\d.]+ %", promise)
    won = float(f"{demo[1]['won_so_far']['value']:.3g}")
    assert "Yes" in so_far and "4 past plans since" in so_far and f"won {won:,.0f}" in so_far
    assert not re.search(r"(?i)\blift|diminishing|NPV|\de-\d", " ".join(found["answers"]))
    assert found["headings"][4:6] == ["Followers against engagement", "Promised against measured"]


def test_protecting_engagement_costs_followers(looks):
    found = looks[1][-1]
    rows = re.findall(r"\t([+−][\d.]+) %\t([+−][\d.]+) %", found["text"])
    followers, engagement = np.char.replace(rows, "−", "-").astype(float).T
    assert len(rows) == 4 and (np.diff(followers) < 0).all() and (np.diff(engagement) > 0).all()
    assert abs(engagement[-1]) < -engagement[0] / 5
    assert all(f"{part} %" in found["answers"][1] for part in rows[0])


def test_rates_say_who_is_raised(looks):
    rows = pl.DataFrame(looks[1][-1]["tables"][1])
    is_above = rows["Rate"].cast(float) > rows["Break-even"].cast(float)
    assert len(rows) > 200 and (is_above == (rows["Change"] == "raised")).mean() > 0.95

"""Finding a creator and its reason, and the rules with their prices, on both pages."""

import base64
import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from browser import seen
from platforms import Platform, power_response
from typer.testing import CliRunner

from jaxalloc.scripts._main import app
from jaxalloc.scripts._reasons import REASONS
from jaxalloc.scripts._report.creators import against_usual
from jaxalloc.scripts._report.weekly import render_weekly
from jaxalloc.solvers import replan
from jaxalloc.solvers._platform.decide.choices import PlanChoices

SAMPLES = Path(__file__).parents[1] / "samples"
HOSTILE = "</script><img src=x onerror=\"document.title='run'\"> Zoë"
OPENING = ["What to do", "What that should win", "What past plans have won"]
RULES = """
max_moved = 0.05
category_table = "history.csv"
category_column = "language"
min_category_ratio = 1
max_category_ratio = 1
[[creators]]
name = "c0001"
min_traffic = 100000
"""


def run(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def figures(rows, column):
    return [float(row[column].replace(",", "")) for row in rows]


@pytest.fixture(scope="module")
def weekly(tmp_path_factory):
    """The second week's page under joint limits, and its result."""
    folder = tmp_path_factory.mktemp("weekly")
    platform = Platform.synthetic(power_response(0.6, 0.5), size=120)
    platform.names[7] = HOSTILE
    (folder / "rules.toml").write_text(RULES)
    options = ("--plans", folder / "plans", "--period", 7, "--rules", folder / "rules.toml")
    language = pl.when(pl.col("creator") < "c0060").then(pl.lit("<i>de")).otherwise(pl.lit("en"))
    page = folder / "week.html"
    for _ in range(2):
        platform.export().with_columns(language=language).write_csv(folder / "history.csv")
        result = run("replan", folder / "history.csv", *options, "--report", page, "--json")
        ratios = {row["name"]: row["ratio"] for row in result["creators"]}
        platform.run_week(np.array([ratios[name] for name in platform.names]))
    return page, result


@pytest.mark.slow
def test_the_weekly_page_opens_with_three_answers_and_prices_each_rule(weekly):
    page, result = weekly
    found = seen(page, 375)
    # Under so small a budget, one week's random test has too few creators to measure anything.
    response = "What extra traffic wins (assumed so far)"
    later = ["Extra followers, promised and won", response, "The rules and their prices"]
    assert found["headings"][:6] == OPENING + later
    assert (found["requests"], found["overflow"]) == (0, 0)
    # With no revenue, a follower is worth its fee of 0.01 views a day, at 10 % a year.
    follower = 0.01 / (np.log(1.1) / 365.25)
    for key, rule in (
        ("max_moved", "At most 5.0 % of all traffic is moved"),
        ("min_traffic", "The traffic promised to 1 creator is given"),
        ("min_category_ratio and max_category_ratio", "No traffic passes between categories"),
    ):
        price, unit = found["text"].split(rule)[1].split()[:2]
        expected = pytest.approx(result["limit_prices"][key] / follower, rel=0.01)
        assert (float(price.replace(",", "")), unit) == (expected, "followers")


@pytest.mark.slow
def test_a_creator_is_found_by_name_and_the_table_sorts(weekly):
    page, result = weekly
    sort = ("click", "Planned views")
    steps = [("search", "ZOE"), ("search", "c0001"), ("search", ""), sort, sort]
    found = seen(page, 1100, *steps, ("click", "Show more"))
    first, (hostile,), (promised,), _, falling, rising, more = found["tables"]
    assert hostile[:2] == [HOSTILE, "<i>de"] and found["title"] != "run"
    assert (promised[3], promised[-1]) == ("700,000", "promised traffic")
    traffic = sorted(round(row["traffic"]) for row in result["creators"])
    assert figures(falling, 3) == traffic[:-16:-1] and figures(rising, 3) == traffic[:15]
    assert (len(first), len(more)) == (15, 115)


@pytest.mark.slow
def test_without_scripts_every_creator_has_its_reason(weekly):
    page, result = weekly
    found = seen(page, 375, scripts=False)
    expected = {row["name"]: REASONS[row["reason"]].label for row in result["creators"]}
    assert {row[0]: row[-1] for row in found["tables"][0]} == expected
    assert found["headings"][:3] == OPENING and found["overflow"] == 0


@pytest.mark.slow
def test_the_last_of_100_000_creators_is_found_on_a_page_under_5_mb(tmp_path, monkeypatch):
    size, random = 100_000, np.random.default_rng(0)
    # Random identifiers of 24 characters, as YouTube has, hardly compress.
    names = [base64.urlsafe_b64encode(random.bytes(18)).decode() for _ in range(size - 1)]
    usual, ratio = random.lognormal(12, 1.5, size), np.append(random.uniform(0.5, 2, size - 1), 1)
    rows = pl.DataFrame(
        {
            "name": [*names, HOSTILE],
            "usual_traffic": usual,
            "traffic": usual * ratio,
            "ratio": ratio,
            "growth": random.lognormal(-6, 1, size),
            "reason": [*random.choice(["max_ratio", "min_ratio", "random"], size - 1), "holdout"],
        }
    )
    # Fitting so many would take minutes, so their table goes on a small platform's page.
    table = against_usual(rows, 15)
    monkeypatch.setattr("jaxalloc.scripts._report.weekly.against_usual", lambda *_: table)
    small = replan(SAMPLES / "weekly_history_v1.csv", plans=tmp_path / "plans", period=7)
    page = tmp_path / "week.html"
    page.write_text(render_weekly(small, PlanChoices.by_default(7), 15), "utf-8")
    assert page.stat().st_size < 5e6
    (found,) = seen(page, 375, ("search", "> zoë"))["tables"][1]
    assert (found[0], found[1], found[-1]) == (HOSTILE, f"{usual[-1]:,.0f}", "holdout")


@pytest.mark.slow
def test_a_report_under_joint_limits_has_the_reasons_and_prices_of_its_plan(tmp_path):
    problem, page = SAMPLES / "joint_limits_v3.toml", tmp_path / "report.html"
    plan = run("plan", problem, "--period", 7, "--json")
    run("report", problem, "--period", 7, "--out", page, "--json")
    found = seen(page, 375)
    expected = {row["name"]: REASONS[row["reason"]].label for row in plan["creators"]}
    assert {row[0]: row[-1] for row in found["tables"][0]} == expected
    assert found["headings"][:4] == [*OPENING, "The rules and their prices"]
    prices = [
        line.split()[-3] for line in found["text"].splitlines() if line.endswith("in revenue")
    ]
    dearest_first = sorted(plan["limit_prices"].values(), reverse=True)
    assert dearest_first and found["overflow"] == 0
    assert figures([[one] for one in prices], 0) == pytest.approx(dearest_first, rel=0.01)

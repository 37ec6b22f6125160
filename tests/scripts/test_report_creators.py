"""Finding a creator and its reason, and the rules with their prices, on both pages."""

import base64
import json
import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from browser import seen, view
from platforms import Platform, power_response
from typer.testing import CliRunner

from jaxalloc.scripts._answer.reasons import labels
from jaxalloc.scripts._main import app
from jaxalloc.scripts._report.creators import against_usual
from jaxalloc.scripts._report.weekly import render_weekly
from jaxalloc.solvers import replan
from jaxalloc.solvers._platform.decide.choices import PlanChoices

SAMPLES = Path(__file__).parents[1] / "samples"
HOSTILE = "</script><img src=x onerror=\"document.title='run'\"> Zoë"
POLISH = "Łukasz O’Neill"
OPENING = [
    *("What should we do?", "What will it win and cost?"),
    *("Did it work so far?", "Is anything wrong?"),
]
SORT = ("click", "Planned views")
VISITS = {
    "phone": [],
    "sorted": [SORT, SORT, ("click", "Show more")],
    "searched": [("search", text) for text in ("ZOE", "c0001", "lukasz o'neill", "ONEILL", "?")],
    "filtered": [
        *(("filter", "Change", "cut"), ("filter", "Category", "en"), ("event", "beforeprint")),
        *(("filter", "Change", None), ("filter", "Category", None)),
        *(
            ("filter", "Reason", "held up by a contract"),
            ("filter", "Reason", "held down by a cap"),
        ),
    ],
    "printed": [("event", "beforeprint"), ("event", "afterprint")],
}
RULES = """
max_moved = 0.05
category_table = "history.csv"
category_column = "language"
min_category_ratio = 1
max_category_ratio = 1
[[creators]]
name = "c0001"
min_traffic = 100000
[[creators]]
name = "c0002"
min_ratio = 1.3
[[creators]]
name = "c0006"
max_ratio = 0.8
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
    platform.names[7], platform.names[8] = HOSTILE, POLISH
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


@pytest.fixture(scope="module")
def visits(weekly):
    page, _ = weekly
    views = {
        name: view(page, 320 if name == "phone" else 1100, *steps) for name, steps in VISITS.items()
    }
    views["no scripts"] = view(page, 375, scripts=False)
    return dict(zip(views, seen(page.parent, *views.values()), strict=True))


def reasons(result):
    rows = pl.DataFrame(result["creators"])
    return dict(zip(rows["name"], labels(rows), strict=True))


@pytest.mark.slow
def test_the_weekly_page_opens_with_four_answers_and_prices_each_rule(weekly, visits):
    (_, result), found = weekly, visits["phone"]
    # Under so small a budget, one week's random test has too few creators to measure anything.
    response = "What extra traffic wins (assumed so far)"
    later = ["Promised against measured", response, "The rules and their prices"]
    assert found["headings"][:7] == OPENING + later
    assert (found["requests"], found["overflow"], found["broken"]) == (0, 0, [])
    assert "Too early to tell" in found["answers"][2] and "won" not in found["answers"][2]
    assert "not measured" in found["text"] and "engagement is unknown" in found["answers"][1]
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
def test_a_creator_is_found_by_name_whatever_its_accents_and_apostrophes(visits):
    found = visits["searched"]
    _, (hostile,), (promised,), (polish,), same, nobody = found["tables"]
    assert (hostile["Creator"], hostile["Category"]) == (HOSTILE, "<i>de")
    assert (promised["Planned views"], promised["Reason"]) == ("700,000", "promised views")
    assert promised["Rule"] == "at least 700,000 views" and found["title"] != "run"
    assert polish["Creator"] == POLISH and same == [polish] and not nobody


@pytest.mark.slow
def test_the_table_sorts(weekly, visits):
    first, falling, rising, more = visits["sorted"]["tables"]
    traffic = sorted(round(row["traffic"]) for row in weekly[1]["creators"])
    assert figures(falling, "Planned views") == traffic[:-16:-1]
    assert figures(rising, "Planned views") == traffic[:15]
    assert (len(first), len(more)) == (15, 115)


@pytest.mark.slow
def test_filters_combine_and_a_contract_is_named_by_what_it_does(weekly, visits):
    tables, counts = (visits["filtered"][key] for key in ("tables", "counts"))
    rows = weekly[1]["creators"]
    cut = {row["name"] for row in rows if row["ratio"] < 0.999 and row["category"] == "en"}
    assert cut and {row["Creator"] for row in tables[3]} == cut
    assert f"of {len(cut)} that match (category: en; change: cut), of 120" in counts[3]
    held = [(row["Creator"], row["Change"], row["Rule"]) for (row,) in tables[-2:]]
    assert held == [
        ("c0002", "raised", "at least 1.3 times usual"),
        ("c0006", "cut", "at most 0.8 times usual"),
    ]


@pytest.mark.slow
def test_printing_lists_every_creator(visits):
    assert [len(table) for table in visits["printed"]["tables"]] == [15, 120, 15]
    assert visits["printed"]["counts"][0] == "Showing 15 of 120 creators."


@pytest.mark.slow
def test_without_scripts_every_creator_has_its_reason_and_its_rates_agree(weekly, visits):
    found = visits["no scripts"]
    assert {row["Creator"]: row["Reason"] for row in found["tables"][0]} == reasons(weekly[1])
    assert found["headings"][:4] == OPENING and found["overflow"] == 0
    assert_rates_agree(found["tables"][0])


def assert_rates_agree(rows):
    leads = []
    for side, sign in ((("above", "raised"), 1), (("below", "cut"), -1)):
        chosen = [row for row in rows if row["Reason"].startswith(side)]
        leads.append(sign * np.subtract(figures(chosen, "Rate"), figures(chosen, "Break-even")))
    assert all(len(one) and (one >= 0).all() for one in leads) and np.concatenate(leads).any()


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
            "rate": random.lognormal(-6, 1, size),
            "break_even_rate": random.lognormal(-6, 0.3, size),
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
    (found,) = seen(tmp_path, view(page, 375, ("search", "> zoë")))[0]["tables"][1]
    cells = [found[column] for column in ("Creator", "Usual views", "Reason")]
    assert cells == [HOSTILE, f"{usual[-1]:,.0f}", "holdout"]


@pytest.mark.slow
def test_a_report_under_joint_limits_has_the_reasons_and_prices_of_its_plan(tmp_path):
    problem, page = SAMPLES / "joint_limits_v3.toml", tmp_path / "report.html"
    plan = run("plan", problem, "--period", 7, "--json")
    run("report", problem, "--period", 7, "--out", page, "--json")
    (found,) = seen(tmp_path, view(page, 320))
    assert {row["Creator"]: row["Reason"] for row in found["tables"][0]} == reasons(plan)
    assert_rates_agree(found["tables"][0])
    assert found["headings"][:5] == [*OPENING, "The rules and their prices"]
    shown = re.search(r"Followers\s+\+([\d,.]+)", found["answers"][1])[1]
    assert float(shown.replace(",", "")) == pytest.approx(plan["extra_followers"], abs=0.5)
    prices = [
        line.split()[-3] for line in found["text"].splitlines() if line.endswith("in revenue")
    ]
    dearest_first = sorted(plan["limit_prices"].values(), reverse=True)
    assert dearest_first and (found["overflow"], found["broken"]) == (0, [])
    assert figures([[one] for one in prices], 0) == pytest.approx(dearest_first, rel=0.01)

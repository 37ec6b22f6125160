import json
import re
from pathlib import Path

import numpy as np
import pytest
from browser import chromium, seen, view
from cases import CASES, case, population
from typer.testing import CliRunner

from jaxalloc import (
    EvenSplit,
    FollowerBase,
    FollowerGrowth,
    Myopic,
    Proportional,
    load_problem,
    save_problem,
)
from jaxalloc._policies.families import in_its_family
from jaxalloc.scripts._main import app
from jaxalloc.scripts._terminal.process import hasty_compiling
from jaxalloc.solvers import solve
from jaxalloc.solvers._score import score
from jaxalloc.solvers._sensitivities import gains_per_percent, sensitivities

NAMES = ["<script>document.title='run'</script> &amp; $x^$", "شادي 山田  [red]" + "w" * 60]


def run(*arguments):
    return CliRunner().invoke(app, [str(argument) for argument in arguments])


def report(problem, folder, *options):
    save_problem(problem, folder / "problem.toml")
    page = folder / "report.html"
    result = run("report", folder / "problem.toml", "--out", page, "--json", *options)
    assert result.exit_code == 0, result.output
    return page, json.loads(result.stdout)


@pytest.fixture(scope="module")
def two(tmp_path_factory):
    options = ("--period", 0.25, "--baseline", "myopic")
    return report(case(names=NAMES), tmp_path_factory.mktemp("report"), *options)


@pytest.mark.slow
def test_the_decision_comes_first_with_the_reference_figures(two):
    page, result = two
    expected = CASES["bass_reversal"]["expected"]
    assert result["gain"] == pytest.approx(expected["npv"] - expected["myopic_npv"], rel=1e-7)
    decision = re.search(r'<section id="decision">(.*?)</section>', page.read_text("utf-8"), re.S)[
        1
    ]
    for traffic in expected["plan"]["traffic"]:
        assert f"{100 * traffic / 2.5:.1f}\N{NO-BREAK SPACE}%" in decision
    assert f"{expected['npv']:.3f}" in decision


@pytest.mark.slow
def test_a_browser_shows_names_as_typed_offline_and_without_overflow(two):
    page, _ = two
    for found in seen(page.parent, *(view(page, width) for width in (320, 375, 1100))):
        assert {row["Creator"] for row in found["tables"][0]} == set(NAMES)
        assert (found["scripts"], found["requests"], found["overflow"]) == (1, 0, 0)
        assert found["title"] != "run" and "Discount rate" not in found["text"]
        assert len(found["images"]) == 3 and all(found["images"]) and not found["broken"]


@pytest.mark.slow
def test_it_prints_on_a_few_pages(two):
    printed = two[0].with_suffix(".pdf")
    chromium(two[0], f"--print-to-pdf={printed}")
    assert 1 <= len(re.findall(rb"/Type\s*/Page\b", printed.read_bytes())) <= 5


@pytest.mark.slow
def test_creators_beyond_the_top_are_shown_as_one_and_a_trial_has_its_section(tmp_path):
    kept = json.loads((Path(__file__).parents[1] / "samples" / "evaluation_v1.json").read_text())
    (tmp_path / "e.json").write_text(json.dumps(kept | {"warnings": ["<b>name"]}))
    options = ("--top", 1, "--evaluation", tmp_path / "e.json")
    page, _ = report(case("never_admitted", names=["star", "outsider"]), tmp_path, *options)
    text = page.read_text("utf-8")
    assert f"Lift: {kept['lift']['value']:.2f} (" in text and "&lt;b&gt;name" in text
    assert "1 more" in text
    assert (
        "outsider" in text.partition("Who is never served")[2].partition("Would a simpler rule")[0]
    )


@pytest.mark.slow
def test_the_reports_shortcuts_agree_with_the_full_computations():
    problem = population(300)
    for rule in (Proportional(), Myopic(), FollowerGrowth(2.0)):
        precision = 1e-4 if isinstance(rule, FollowerGrowth) else 1e-6
        expected = pytest.approx(float(score(problem, rule).npv), rel=precision)
        assert float(score(problem, rule, rough=True).npv) == expected
    # Over so long a horizon, the rule earns what it does for ever.
    for rule in (Myopic(), FollowerGrowth(2.0)):
        expected = pytest.approx(float(score(case(), rule, rough=True).npv), rel=1e-3)
        assert float(score(case(horizon=30.0), rule, rough=True).npv) == expected
    solution = solve(case())
    slopes = {one.parameter: one.per_percent for one in sensitivities(solution)}
    del slopes["discount_rate"]
    assert gains_per_percent(solution) == pytest.approx(slopes, rel=1e-3)


def test_a_rule_and_its_family_choose_alike():
    problem, followers = case(), np.array([9.0, 2.0])
    rules = (Myopic(), FollowerBase(-0.1), FollowerGrowth(2.0), EvenSplit(), Proportional())
    own = [rule(0.0, followers, problem) for rule in rules]
    of_family = [in_its_family(rule)(0.0, followers, problem) for rule in rules]
    np.testing.assert_allclose(of_family, own)
    assert np.argmax(own[:3], axis=1).tolist() == [0, 1, 1]


def test_a_bad_output_name_is_refused_before_the_work(tmp_path):
    save_problem(population(10), tmp_path / "problem.toml")
    result = run("report", tmp_path / "problem.toml", "--out", tmp_path / "report.pdf")
    assert result.exit_code == 2 and ".html" in result.stderr


def test_init_writes_a_problem_whose_optional_lines_work_and_keeps_an_existing_file(tmp_path):
    path = tmp_path / "problem.toml"
    assert run("init", path).exit_code == 0
    assert load_problem(path).labels == ("star", "regular", "riser")
    optional = r"^# (?=(churn|min_share|max_share|horizon|count|word_of_mouth) =)"
    edited = re.sub(optional, "", path.read_text("utf-8"), flags=re.M)
    path.write_text(edited, "utf-8")
    assert load_problem(path).horizon == 365
    assert run("init", path).exit_code == 2
    assert path.read_text("utf-8") == edited


@pytest.mark.slow
def test_controls_and_overrides_in_names_are_spelt_out(tmp_path):
    options = ("--period", 0.25, "--baseline", "myopic")
    page, _ = report(case(names=["a\u202eb", "c\x1bd"]), tmp_path, *options)
    text = page.read_text("utf-8")
    assert "\u202e" not in text and "\x1b" not in text
    assert "a\\u202eb" in text and "c\\x1bd" in text


@pytest.mark.slow
def test_shares_are_smooth_while_balanced_however_hastily_they_are_compiled():
    # An unusual number of times is compiled here, and not found in a cache.
    times = np.linspace(0.42, 0.8, 4001)
    solution = solve(case())
    with hasty_compiling():
        shares = np.asarray(solution.shares_at(times))
    assert np.abs(np.diff(shares, axis=0)).max() < 0.001

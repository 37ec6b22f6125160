import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from cases import CASES, case, population
from typer.testing import CliRunner

from jaxalloc import load_problem, save_problem
from jaxalloc.scripts._main import app

NAMES = ["<script>document.title='run'</script> &amp; $x^$", "شادي 山田  [red]" + "w" * 60]
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
# The page under test runs no script, so one around it takes the measurements.
FRAME = """<meta charset="utf-8"><pre id="found"></pre>
<iframe width="{width}" height="800" srcdoc="{page}" onload="
  const page = this.contentDocument;
  const boxes = [page.documentElement, ...page.querySelectorAll('.wide')];
  found.textContent = JSON.stringify({{
    overflow: Math.max(...boxes.map(box => box.scrollWidth - box.clientWidth)),
    images: [...page.images].map(image => image.naturalWidth),
    requests: this.contentWindow.performance.getEntriesByType('resource').length,
    scripts: page.scripts.length,
    cells: [...page.querySelectorAll('td')].map(cell => cell.innerText),
    text: page.body.innerText,
  }})"></iframe>"""


def run(*arguments):
    return CliRunner().invoke(app, [str(argument) for argument in arguments])


def report(problem, folder, *options):
    save_problem(problem, folder / "problem.toml")
    page = folder / "report.html"
    result = run("report", folder / "problem.toml", "--out", page, "--json", *options)
    assert result.exit_code == 0, result.output
    return page, json.loads(result.stdout)


def chromium(page, *flags):
    if CHROMIUM is None:
        pytest.skip("chromium is not installed")
    quiet = ["gpu", "quic", "background-networking", "component-update", "sync"]
    command = [CHROMIUM, "--headless", "--no-first-run", *(f"--disable-{one}" for one in quiet)]
    command += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command += [f"--user-data-dir={page.parent / 'profile'}", *flags, page.as_uri()]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout


def seen(page, width):
    frame = page.with_name("frame.html")
    frame.write_text(FRAME.format(width=width, page=html.escape(page.read_text("utf-8"))), "utf-8")
    found = re.search(r'<pre id="found">(.*?)</pre>', chromium(frame, "--dump-dom"), re.S)
    return json.loads(html.unescape(found[1]))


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


@pytest.mark.parametrize("width", [375, 1100])
@pytest.mark.slow
def test_a_browser_shows_names_as_typed_offline_and_without_overflow(two, width):
    found = seen(two[0], width)
    assert set(NAMES) <= set(found["cells"])
    assert (found["scripts"], found["requests"], found["overflow"]) == (0, 0, 0)
    assert len(found["images"]) == 3 and all(found["images"])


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
    assert "outsider" in text.partition("Who is not admitted")[2].partition("Other policies")[0]


@pytest.mark.slow
def test_the_demo_goes_from_a_history_to_a_report_of_the_fit(tmp_path):
    result = run("demo", "--out", tmp_path / "demo", "--json")
    assert result.exit_code == 0, result.output
    found = json.loads(result.stdout)
    assert found["passed"] and len(found["checks"]) > 5
    problem = load_problem(tmp_path / "demo" / "synthetic_problem.toml")
    assert sum(row["traffic"] for row in found["creators"]) == pytest.approx(
        7 * float(problem.traffic)
    )
    shown = seen(tmp_path / "demo" / "report.html", 375)
    for words in ("the next 7 days", "confidence", "The fit and the backtest", "Discount rate"):
        assert words in shown["text"]
    for words in ("Against usual traffic", "Less than usual", "How wide", "follower growth"):
        assert words in shown["text"]
    ratios = [row["ratio"] for row in found["creators"]]
    assert len(ratios) > 200 and (min(ratios), max(ratios)) == pytest.approx((0.5, 2))
    assert shown["overflow"] == 0 and len(shown["images"]) == 6 and all(shown["images"])


def test_a_bad_output_name_is_refused_before_the_work(tmp_path):
    save_problem(population(10), tmp_path / "problem.toml")
    result = run("report", tmp_path / "problem.toml", "--out", tmp_path / "report.pdf")
    assert result.exit_code == 2 and ".html" in result.stderr


def test_init_writes_a_problem_whose_optional_lines_work_and_keeps_an_existing_file(tmp_path):
    path = tmp_path / "problem.toml"
    assert run("init", path).exit_code == 0
    assert load_problem(path).labels == ("star", "regular", "newcomer")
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

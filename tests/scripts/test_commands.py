"""solve, plan, compare and validate, run in this process."""

import json
from pathlib import Path

import polars as pl
import pytest
from cases import CASES
from numpy.testing import assert_allclose
from typer.testing import CliRunner

from jaxalloc.scripts._main import app
from jaxalloc.validation._check import close

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "examples" / "two_creators.toml"
EXPECTED = CASES["bass_reversal"]["expected"]


def run(*arguments, status=0):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def as_json(*arguments, status=0):
    def refuse(constant):
        raise ValueError(f"{constant} is not JSON")

    return json.loads(run(*arguments, "--json", status=status).stdout, parse_constant=refuse)


def column(result, key):
    return [creator[key] for creator in result["creators"]]


@pytest.fixture
def edited(tmp_path):
    def write(old, new):
        assert old in EXAMPLE.read_text()
        (tmp_path / "problem.toml").write_text(EXAMPLE.read_text().replace(old, new))
        return tmp_path / "problem.toml"

    return write


def test_solve_as_json():
    result = as_json("solve", EXAMPLE)
    assert (result["method"], result["status"]) == ("index", "converged")
    assert_allclose([result["npv"], result["upper_bound"]], EXPECTED["npv"], rtol=1e-8)
    assert column(result, "name") == ["star", "newcomer"]
    for key in ("index", "entry_time", "ceiling"):
        assert_allclose(column(result, key), EXPECTED[key], rtol=1e-8)
    assert [phase["creator"] for phase in result["phases"][:2]] == ["star", "newcomer"]
    assert result["phases"][-1]["end"] is None


def test_creator_who_is_never_served(edited):
    path = edited("capability = 2", "capability = 150")
    assert column(as_json("solve", path), "entry_time") == [0, None]
    assert "never" in run("solve", path).stdout


def test_tables_show_names_as_typed_and_the_top_rows(edited):
    shown = run("solve", edited('"star"', '"[bold]$tar"'), "--top", 1).stdout
    assert "NPV: 85.1111408" in shown
    assert "[bold]$tar" in shown
    assert "and 1 more" in shown


def assert_holds(found, stored):
    """Everything stored is found; later versions may add keys."""
    if isinstance(stored, dict):
        for key in stored.keys() - {"reason"}:
            assert_holds(found[key], stored[key])
    elif isinstance(stored, list):
        for pair in zip(found, stored, strict=True):
            assert_holds(*pair)
    else:
        assert found == (pytest.approx(stored, rel=1e-8) if isinstance(stored, float) else stored)


def test_result_file_keeps_its_stored_format(tmp_path):
    run("solve", EXAMPLE, "--out", tmp_path / "result.json")
    stored = json.loads((ROOT / "tests" / "samples" / "result_v1.json").read_text())
    assert_holds(json.loads((tmp_path / "result.json").read_text()), stored)


def test_solve_writes_a_table_and_a_plot(tmp_path):
    run("solve", EXAMPLE, "--out", tmp_path / "result.csv", "--plot", tmp_path / "plot.png")
    assert_allclose(pl.read_csv(tmp_path / "result.csv")["index"], EXPECTED["index"], rtol=1e-8)
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["plot.png", "result.csv"]


def test_sensitivities():
    slopes = as_json("solve", EXAMPLE, "--sensitivities")["sensitivities"]
    found = [slopes[key] for key in ("traffic", "fee", "conversion")]
    assert_allclose(found, [3.3996544, 33.4015775, 4.3456869], rtol=1e-6)


def test_plan(tmp_path):
    result = as_json("plan", EXAMPLE, "--period", 0.25, "--out", tmp_path / "plan.csv")
    expected = EXPECTED["plan"]["traffic"]
    assert column(result, "name") == ["star", "newcomer"]
    assert_allclose(column(result, "traffic"), expected, rtol=1e-8)
    assert_allclose(column(result, "share"), [traffic / 2.5 for traffic in expected], rtol=1e-8)
    table = pl.read_csv(tmp_path / "plan.csv")
    assert table["followers_after"].to_list() == column(result, "followers_after")
    assert "to 2 of 2 creators" in run("plan", EXAMPLE, "--period", 0.25).stdout


def test_compare():
    policies = as_json("compare", EXAMPLE)["policies"]
    assert_allclose(policies["myopic"]["npv"], EXPECTED["myopic_npv"], rtol=1e-8)
    for name in ("optimal", "myopic", "follower_base", "follower_growth"):
        expected = EXPECTED["npv"] / policies[name]["npv"] - 1
        assert_allclose(policies[name]["gap"], expected, atol=1e-8)
    assert "49.81 %" in run("compare", EXAMPLE, "--weight", 0, "--kappa", 2).stdout


@pytest.mark.slow
def test_validate_passes_on_the_papers_problems():
    checks = as_json("validate")["checks"]
    assert len(checks) > 40
    assert all(check["passed"] and {"name", "expected", "found"} < set(check) for check in checks)


def test_failed_check_exits_1(monkeypatch):
    failing = [close("lattice: NPV", 1, 2, 0)]
    monkeypatch.setattr("jaxalloc.validation._validate.check_exact", lambda exact: failing)
    assert "'lattice: NPV'" in run("validate", EXAMPLE, status=1).stderr


@pytest.mark.parametrize("command", [["solve"], ["plan", "--period", 1], ["compare"], ["validate"]])
@pytest.mark.parametrize(
    ("old", "new", "place", "remedy"),
    [
        ("fee = 2\n", "", "fee is missing", "Add a line"),
        ("capacity = 15\n", "", "block 2 ('newcomer'): capacity", "Add it here"),
        ("discount_rate", "discont_rate", "discont_rate", "Did you mean 'discount_rate'"),
        ("capacity = 15", "capacty = 15", "block 2", "Did you mean 'capacity'"),
        ("capacity = 15", "capacity = nan", "block 2 ('newcomer'): capacity", "finite number"),
        ("capability = 2", "capability = -2", "block 1 ('star'): capability", "above zero"),
        ("followers = 1", "followers = 11", "block 1 ('star'): followers", "Raise capacity"),
        ("discount_rate = 1", "discount_rate = 0", "discount_rate is 0", "above zero"),
        ('"newcomer"', '"star"', "block 2", "Give each creator its own"),
        ("\n[[" + EXAMPLE.read_text().split("\n[[", 1)[1], "", "no creators", "[[creators]]"),
    ],
    ids=lambda text: text[:20].strip(),
)
def test_bad_input_exits_2_with_place_and_remedy(command, old, new, place, remedy, edited):
    result = run(*command, edited(old, new), "--json", status=2)
    assert result.stdout == ""
    for words in ("problem.toml", place, remedy):
        assert words in result.stderr


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["solve", "absent.toml"], "absent.toml"),
        (["solve", EXAMPLE, "--tolerance", 2], "between 0 and 1"),
        (["solve", EXAMPLE, "--out", "absent/result.csv"], "does not exist"),
        (["solve", EXAMPLE, "--plot", "plot.doc"], ".png"),
        (["plan", EXAMPLE, "--period", 0], "above zero"),
        (["plan", EXAMPLE, "--period", 1, "--tolerance", 2], "between 0 and 1"),
        (["compare", EXAMPLE, "--kappa", -1], "kappa"),
    ],
)
def test_bad_option_exits_2(arguments, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert words in run(*arguments, status=2).stderr


@pytest.mark.parametrize("command", [["solve"], ["plan", "--period", 1]])
def test_index_is_refused_outside_the_base_model(command, edited):
    path = edited("fee = 2", "fee = 2\nchurn = 0.3")
    assert "not exact with churn" in run(*command, path, "--method", "index", status=2).stderr


def test_twitch_table(public_data):
    folder = public_data / "twitch_1000"
    expected = json.loads((folder / "expected.json").read_text())
    solved = as_json("solve", folder / "problem.toml")
    assert_allclose([solved["npv"], solved["stock"]], [expected["npv"], expected["stock"]], 1e-8)
    assert sum(time is not None for time in column(solved, "entry_time")) == expected["admitted"]
    planned = as_json("plan", folder / "problem.toml", "--period", expected["plan"]["period"])
    served = {one["name"]: one["traffic"] for one in planned["creators"] if one["traffic"]}
    assert served == pytest.approx(expected["plan"]["traffic"], rel=1e-8)

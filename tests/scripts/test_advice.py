"""`plan` and `report` never recommend a loss, and say what a plan gives up."""

import json

import pytest
from typer.testing import CliRunner

from jaxalloc.scripts._main import app


def run(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def words(text):
    return " ".join(text.split())


def two_creators(path, first, second):
    """The first wins ten times as many followers per view as the second."""
    common = "capacity = 1e9\nfollowers = 1000\nusual_traffic = 500"
    path.write_text(
        "traffic = 1000\ndiscount_rate = 0.01\nfee = 0.01\nmin_ratio = 0.5\nmax_ratio = 1.5\n"
        f'[[creators]]\nname = "a"\n{common}\nconversion = 0.01\n{first}\n'
        f'[[creators]]\nname = "b"\n{common}\n{second}\n'
    )
    done = run("plan", path, "--period", 10, "--json")
    return json.loads(done.stdout), words(done.stderr)


PLAIN = "capability = 1\nconversion = 0.001\nmin_traffic = {}"


@pytest.mark.parametrize(
    "second, followers, warning",
    [
        (PLAIN.format(1), 22.5, None),
        (PLAIN.format(700), -18, "ruled out by min_traffic, so even this best plan loses"),
        ("capability = 2\nconversion = 0.0005\nmin_traffic = 1", -22.5, "gives up 22.5 followers"),
    ],
)
def test_a_loss_is_explained(tmp_path, second, followers, warning):
    found, warned = two_creators(tmp_path / "p.toml", "capability = 1", second)
    assert found["extra_followers"] == pytest.approx(followers, rel=1e-3)
    assert not found["advice"]["change_nothing"]
    assert warning in warned if warning else found["advice"]["reason"] is None


def test_usual_traffic_may_be_the_best(tmp_path):
    """The better creator may not be raised."""
    found, _ = two_creators(tmp_path / "p.toml", "capability = 1\nmax_ratio = 1", PLAIN.format(1))
    assert found["advice"]["change_nothing"] and "No other plan" in found["advice"]["reason"]
    assert [row["ratio"] for row in found["creators"]] == [1, 1]

"""`plan` and `report` never recommend a loss, and say what a plan gives up."""

import json

import numpy as np
import polars as pl
import pytest
from typer.testing import CliRunner

from jaxalloc.scripts._main import app

SIZE, DAYS = 40, 100
LIMITS = ("--min-ratio", 0.8, "--max-ratio", 1.25)


def run(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def words(text):
    return " ".join(text.split())


@pytest.fixture(scope="module")
def noise(tmp_path_factory):
    """The fit of creators who all win the same followers per view."""
    folder = tmp_path_factory.mktemp("advice")
    won = np.random.default_rng(0).poisson(3, (DAYS, SIZE))
    history = {
        "date": np.arange(DAYS).repeat(SIZE),
        "creator": [f"c{number:02}" for number in range(SIZE)] * DAYS,
        "traffic": 1000,
        "followers": 5000 + won.cumsum(axis=0).ravel(),
    }
    pl.DataFrame(history).write_csv(folder / "h.csv")
    path = folder / "p.toml"
    run("calibrate", folder / "h.csv", "--traffic-as", "counts", "--out", path, "--draws", 40)
    return path


@pytest.mark.slow
def test_a_gain_within_noise_changes_nothing(noise, tmp_path):
    said = words(run("plan", noise, "--period", 7, *LIMITS, "--out", tmp_path / "p.json").stdout)
    assert said.startswith("Change nothing") and "Move" not in said
    stored = json.loads((tmp_path / "p.json").read_text())
    assert stored["advice"]["change_nothing"] and stored["advice"]["reason"] in said
    assert stored["extra_followers"] == stored["outlook"]["extra_followers"]["value"] == 0
    rows = pl.DataFrame(stored["creators"])
    np.testing.assert_allclose(rows["traffic"], 7000)
    np.testing.assert_allclose(rows["followers_after"] - rows["followers"], 21, rtol=0.1)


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

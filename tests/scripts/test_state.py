"""`plan --state` with a history."""

import numpy as np
import polars as pl
import pytest
from cases import case
from typer.testing import CliRunner

from jaxalloc import save_problem
from jaxalloc._io.files.state import with_state
from jaxalloc.scripts._main import app

PROBLEM = {"names": ["a", "b"], "usual_traffic": [6, 4]}


@pytest.fixture
def history(tmp_path):
    """40 days to 9 February 2026, in which a has 100 views a day and b 300, in every week."""
    days = np.arange(40)
    swing = np.array([10, -10, 20, -20, 10, -10, 0])[days % 7]
    rows = {
        "date": np.tile(np.datetime64("2026-01-01") + days, 2),
        "creator": np.repeat(["a", "b"], 40),
        "views": np.r_[100 + swing, 300 + swing],
        "followers": np.r_[1 + days / 10, days / 10],
    }
    pl.DataFrame(rows).write_csv(tmp_path / "history.csv")
    return tmp_path / "history.csv"


@pytest.mark.parametrize(
    "unit, days", [(None, 1), ("hour", 1 / 24), ("Weeks", 7), ("year", 365.25)]
)
def test_usual_traffic_is_renewed_in_the_problems_unit_of_time(history, unit, days):
    found = with_state(case(**PROBLEM), history, warn=pytest.fail, time_unit=unit)
    np.testing.assert_allclose(found.usual_traffic, [100 * days, 300 * days])
    assert found.traffic == pytest.approx(400 * days)


def test_an_unknown_unit_keeps_the_total(history):
    warnings = []
    found = with_state(case(**PROBLEM), history, warn=warnings.append, time_unit="season")
    np.testing.assert_allclose(found.usual_traffic, [2.5, 7.5])
    assert len(warnings) == 1 and "'season'" in warnings[0]


def test_a_history_older_than_the_fit_is_warned_of(history):
    with_state(case(**PROBLEM), history, warn=pytest.fail, fitted_until="2026-02-09")
    warnings = []
    with_state(case(**PROBLEM), history, warn=warnings.append, fitted_until="2026-02-10")
    assert len(warnings) == 1 and "2026-02-09" in warnings[0] and "2026-02-10" in warnings[0]


def test_plan_says_how_it_read_the_history(history, tmp_path):
    save_problem(case(**PROBLEM), tmp_path / "p.toml")
    arguments = ["plan", str(tmp_path / "p.toml"), "--period", "0.01", "--state", str(history)]
    result = CliRunner().invoke(app, arguments)
    assert result.exit_code == 0
    assert "traffic: 'views', read as each day's own count" in result.stderr

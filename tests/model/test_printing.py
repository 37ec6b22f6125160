"""Every result prints as a small table, and converts to pandas."""

import inspect
import sys
from pathlib import Path

import numpy as np
import pytest
from cases import case, population

import jaxalloc
from jaxalloc import solvers, validation
from jaxalloc._core.printing import Printable
from jaxalloc._io.files.evaluation_file import read_evaluation
from jaxalloc._io.files.trial_file import read_trial_file

SAMPLES = Path(__file__).parents[1] / "samples"
HISTORY = {
    "date": ["2025-03-03", "2025-03-04", "2025-03-05"],
    "creator": ["<b>\x1b[2J"] * 3,
    "views": [1200, 900, 1500],
    "followers": [500, 507, 523],
}


def test_whatever_has_a_frame_prints_and_has_to_pandas():
    packages = (jaxalloc, solvers, validation)
    public = [getattr(package, name) for package in packages for name in package.__all__]
    results = [one for one in public if inspect.isclass(one) and hasattr(one, "to_frame")]
    assert {solvers.Evaluation, solvers.SearchResult, jaxalloc.ControlTrajectory} < set(results)
    for result in results:
        assert issubclass(result, Printable)
        # A dataclass would write a long line of its own.
        assert "__repr__" not in vars(result), result


def test_an_evaluation_prints_a_row_for_each_figure():
    found = read_evaluation(SAMPLES / "evaluation_v1.json")
    rows = {line.split()[0]: line.split()[1:] for line in repr(found).splitlines()}
    expected = [found.lift.value, found.lift.low, found.lift.high]
    assert [float(cell) for cell in rows["lift"]] == pytest.approx(expected, rel=1e-5)
    assert found.to_pandas().set_index("figure").loc["gain", "high"] == found.gain.high


def test_a_trial_prints_its_groups():
    trial = solvers.Trial(*read_trial_file(SAMPLES / "plan_v2.json"))
    assert repr(trial).splitlines()[0].endswith("keep their usual traffic")
    assert set(trial.to_pandas()["group"]) == {"plan", "holdout"}


def test_a_long_result_prints_on_a_screen_and_converts_whole():
    plan = solvers.plan(population(30), period=0.25)
    lines = repr(plan).splitlines()
    assert len(lines) == 13 and "20 more rows" in lines[-1]
    assert lines[2].startswith(f"creator {np.argmax(plan.traffic) + 1} ")
    np.testing.assert_array_equal(plan.to_pandas()["traffic"], plan.traffic)


def test_names_stay_text_and_dates_stay_dates():
    reading = jaxalloc.read_history(HISTORY, traffic_as="counts")
    assert "\x1b" not in repr(reading) + reading._repr_html_()
    assert "<td>&lt;b&gt;\\x1b[2J</td>" in reading._repr_html_()
    frame = reading.to_pandas()
    assert list(frame["creator"]) == HISTORY["creator"]
    assert list(frame["date"].dt.day) == [3, 4, 5]


def test_without_pandas_the_remedy_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        solvers.plan(case(), period=0.25).to_pandas()

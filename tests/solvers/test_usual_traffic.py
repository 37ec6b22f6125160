"""Usual traffic as a forecast, and creators who have left."""

import numpy as np
import polars as pl
import pytest

from jaxalloc import read_history
from jaxalloc._creators.problem import share_limits
from jaxalloc._io.files.state import with_state
from jaxalloc._io.history.usual import has_left, in_a_burst, usual_traffic
from jaxalloc.solvers import calibrate

DAYS = 70
READING = {"traffic_as": "counts", "followers_as": "totals"}


def table(views, every=1):
    """Rows every so many days, from daily views in which NaN stands for no row."""
    frames = []
    for number, daily in enumerate(np.atleast_2d(views)):
        days = np.flatnonzero(np.isfinite(daily) & (np.arange(len(daily))[::-1] % every == 0))
        totals = np.nancumsum(daily)[days]
        columns = {
            "date": np.datetime64("2025-01-01") + days,
            "traffic": np.diff(totals, prepend=0),
            "followers": np.rint(1000 + 0.003 * (number + 1) * totals),
        }
        frames.append(pl.DataFrame(columns).with_columns(creator=pl.lit(f"c{number}")))
    return pl.concat(frames)


def history(views, every=1):
    return read_history(table(views, every), **READING)._history


@pytest.mark.parametrize("every", [1, 7])
@pytest.mark.parametrize("first", range(DAYS - 28, DAYS - 2, 2))
def test_three_viral_days_do_not_make_a_cut_into_a_raise(every, first):
    views = np.full(DAYS, 1000.0)
    views[first : first + 3] *= 60
    assert 1000 <= usual_traffic(history(views, every))[0] < 2000


@pytest.mark.parametrize("every", [1, 7])
def test_only_a_burst_in_the_last_week_is_named(every):
    views = np.full((3, DAYS), 1000.0)
    views[0, -4:-1] *= 20
    views[1, -18:-15] *= 20
    assert in_a_burst(history(views, every)).tolist() == [True, False, False]


def test_a_creator_who_peaks_every_week_keeps_its_peaks():
    views = np.where(np.arange(DAYS) % 7 == 2, 7000.0, 0.0)
    assert usual_traffic(history(views))[0] == pytest.approx(1000)


@pytest.mark.parametrize(("every", "days"), [(1, 14), (7, 21)])
@pytest.mark.parametrize("factor", [0.1, 10])
def test_a_new_level_that_has_held_is_followed(every, days, factor):
    views = np.full(DAYS, 1000.0)
    views[-days:] *= factor
    assert usual_traffic(history(views, every))[0] == pytest.approx(1000 * factor, rel=0.21)


def test_a_past_day_sees_nothing_of_later_ones():
    views = np.random.default_rng(0).lognormal(7, 1, (3, DAYS))
    views[0, 30:] = np.nan
    np.testing.assert_allclose(
        usual_traffic(history(views), until=39.0), usual_traffic(history(views[:, :40]))
    )


@pytest.mark.parametrize(
    ("every", "absent", "left"), [(1, 3, False), (1, 20, True), (7, 14, False), (7, 21, True)]
)
def test_who_has_left(every, absent, left):
    views = np.full((3, DAYS), 1000.0)
    views[0, -absent:] = np.nan
    rows = history(views, every)
    assert has_left(rows).tolist() == [left, False, False]
    np.testing.assert_allclose(usual_traffic(rows), [0 if left else 1000, 1000, 1000])


def test_a_creator_who_leaves_gets_nothing_until_it_is_back(tmp_path):
    views = np.random.default_rng(0).integers(900, 1100, (10, 2 * DAYS)).astype(float)
    views[9, 25:DAYS] = np.nan
    views[8, DAYS:] = np.nan
    fit = calibrate(table(views[:, :DAYS]), drift="on", draws=40, **READING)
    assert fit.departed == ("c9",) and "get nothing: c9" in repr(fit)

    def caps(problem):
        return np.asarray(share_limits(problem.replace(min_ratio=0.5, max_ratio=2))[1])

    assert np.flatnonzero(caps(fit.problem) == 0).tolist() == [9]
    table(views).write_csv(tmp_path / "later.csv")
    warnings = []
    later = with_state(fit.problem, tmp_path / "later.csv", warn=warnings.append)
    assert np.flatnonzero(caps(later) == 0).tolist() == [8]
    assert "'c8', have left" in " ".join(warnings) and "'c9', are back" in " ".join(warnings)

"""The switching curves of two creators, against the SciPy index and the optimal path."""

import pytest
from cases import CASES, case
from numpy.testing import assert_allclose
from oracles import index_optimum

from jaxalloc import InputError
from jaxalloc.solvers import SwitchingCurves, solve


def indices(first, second, traffic):
    changes = {"followers": [float(first), second], "traffic": traffic}
    return index_optimum(CASES["bass_reversal"]["problem"] | changes)["index"]


def test_peaks():
    assert_allclose(SwitchingCurves(case()).peaks, [4.5, 6.9375])
    assert_allclose(SwitchingCurves(case("linear")).peaks, [0, 0])


@pytest.mark.parametrize("traffic", [10, 1])
@pytest.mark.parametrize("second", [0.0, 5.0, 12.0])
def test_indices_are_equal_on_the_upper_curve(second, traffic):
    first = SwitchingCurves(case(traffic=traffic)).upper(second)
    assert first > 4.5
    assert_allclose(*indices(first, second, traffic), rtol=1e-8)


def test_lower_curve_exists_only_where_traffic_is_scarce():
    assert SwitchingCurves(case()).lower(6.9) == 0
    first = SwitchingCurves(case(traffic=1)).lower(6.9)
    assert 0 < first < 4.5
    assert_allclose(*indices(first, 6.9, 1), rtol=1e-8)


def test_balanced_phase_runs_along_the_upper_curve():
    curves, solution = SwitchingCurves(case()), solve(case())
    first, second = solution.followers_at(0.6)
    assert_allclose(curves.upper(second), first, rtol=1e-9)
    assert_allclose(curves.balanced_traffic(second), 10 * solution.shares_at(0.6)[0], rtol=1e-8)
    assert curves.balanced_traffic(1.0) == 0


def test_linear_model_runs_along_the_indifference_line():
    curves, solution = SwitchingCurves(case("linear")), solve(case("linear"))
    first, second = solution.followers_at(0.6)
    assert_allclose(curves.indifference(first), second, rtol=1e-9)
    assert_allclose(curves.indifference_traffic(first), 10 * solution.shares_at(0.6)[0], rtol=1e-9)


def test_other_problems_are_refused():
    with pytest.raises(InputError, match="two creators"):
        SwitchingCurves(case("one_creator"))
    with pytest.raises(InputError, match="churn"):
        SwitchingCurves(case(churn=0.3))
    with pytest.raises(InputError, match="word_of_mouth = 0"):
        SwitchingCurves(case()).indifference(1.0)

"""The heuristics' standing against the optimum."""

import numpy as np
import pytest
from cases import CASES, case
from numpy.testing import assert_allclose

from jaxalloc import InputError
from jaxalloc.solvers import compare

RULES = ["optimal", "myopic", "follower_base", "follower_growth", "even_split", "proportional"]


def test_gaps_and_concentration():
    expected, comparison = CASES["bass_reversal"]["expected"], compare(case())
    policies = comparison.policies
    assert list(policies) == RULES
    assert_allclose(policies["myopic"].gap, expected["npv"] / expected["myopic_npv"] - 1, 1e-8)
    gaps = [policies[name].gap for name in RULES]
    assert 0 == gaps[0] < gaps[3] < gaps[2] < gaps[1]
    for name, total, gini, top_share in (("myopic", 10, 0.5, 1), ("even_split", 25, 0.1, 0.6)):
        found = policies[name]
        assert_allclose(
            [found.total_followers, found.gini, found.top_share], [total, gini, top_share]
        )
    assert comparison.to_frame()["policy"].to_list() == RULES
    assert "follower_growth" in comparison._repr_html_()


def test_given_parameters_are_not_tuned():
    table = compare(case(), weight=0.0, kappa=0.0).to_frame()
    assert table["parameter"].to_list() == [None, None, 0, 0, None, None]
    assert_allclose(table["npv"][1:4], CASES["bass_reversal"]["expected"]["myopic_npv"], 1e-8)


@pytest.mark.slow
def test_types_show_what_the_even_split_costs():
    policies = compare(case(count=[5, 5]), weight=-0.05, kappa=2).policies
    for name, reference in (("optimal", "cohorts_one_by_one"), ("even_types", "cohorts_pooled")):
        assert_allclose(policies[name].npv, CASES[reference]["expected"]["npv"], rtol=1e-8)
    assert_allclose(policies["myopic"].npv, CASES["cohorts_pooled"]["expected"]["myopic_npv"], 1e-8)
    assert_allclose(policies["even_split"].total_followers, 125)


@pytest.mark.slow
def test_index_rule_joins_outside_the_base_model():
    comparison = compare(case(churn=0.3, min_share=0.1, max_share=0.7), weight=-0.05, kappa=2)
    assert comparison.solution.method == "transcription"
    gaps = {name: standing.gap for name, standing in comparison.policies.items()}
    assert min(gaps.values()) > -1e-5
    assert gaps["index_rule"] < min(0.01, gaps["myopic"])


@pytest.mark.parametrize("bad", [{"kappa": -1}, {"weight": np.nan}, {"noise": -1}], ids=str)
def test_bad_parameter_is_refused(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        compare(case(), **bad)

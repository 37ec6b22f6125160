import numpy as np
import pytest
from cases import case

from jaxalloc.solvers import plan
from jaxalloc.solvers._index.sharded import plan_in_parts


@pytest.mark.parametrize("period", [0.1, 0.35, 3.0])
def test_tied_creators_and_types_are_launched_in_turn(period):
    problem = case(capability=[2, 2], capacity=[10, 10], followers=[0, 0], count=[2, 3])
    found, expected = plan_in_parts(problem, np.asarray(period)), plan(problem, period)
    np.testing.assert_allclose(found.traffic, expected.traffic, rtol=1e-12)
    np.testing.assert_allclose(found.followers_after, expected.followers_after, rtol=1e-12)
    assert (found.traffic[1] == 0) == (period == 0.1)

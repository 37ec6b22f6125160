import jax
import numpy as np
import pytest
from cases import CASES, case

from jaxalloc import InputError
from jaxalloc.solvers import solve, sweep


@pytest.mark.slow
def test_a_sweep_of_stacked_problems_gives_each_optimum():
    # Money in other units scales the NPV and changes nothing else.
    units, base = np.array([1.0, 2.0, 5.0]), case()
    problems = [case(capability=base.capability * u, conversion=1 / u) for u in units]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *problems)
    found = sweep(lambda problem: solve(problem, throw=False).npv, batch)
    np.testing.assert_allclose(found, units * CASES["bass_reversal"]["expected"]["npv"], rtol=1e-8)


@pytest.mark.parametrize("batch", [[1.0, 2.0], np.zeros(0), (np.zeros(2), np.zeros(3)), None])
def test_a_batch_is_arrays_of_one_length(batch):
    with pytest.raises(InputError, match="same length"):
        sweep(lambda entry: entry, batch)

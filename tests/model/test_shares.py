import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from jaxalloc._core.host import on_host
from jaxalloc._core.numerics import invert_small, running_sum
from jaxalloc._limits.shares import fill_best, repair_shares

SEEDS = st.integers(0, 10**6)
SIZE = 12


def limits(random):
    centre = random.dirichlet(np.ones(SIZE))
    return centre * random.uniform(0, 1, SIZE), centre * random.uniform(1, 4, SIZE)


@given(SEEDS, st.booleans(), st.booleans())
def test_filling_the_best_solves_the_linear_programme(seed, with_ties, in_numpy):
    random = np.random.default_rng(seed)
    floor, cap = limits(random)
    values = random.normal(0, 3, (2, SIZE))
    values = values.round() if with_ties else values
    with on_host(in_numpy):
        prices, shares = (fill_best if in_numpy else jax.jit(fill_best))(values, floor, cap)
    for row, price, found in zip(values, prices, np.asarray(shares), strict=True):
        best = linprog(-row, A_eq=np.ones((1, SIZE)), b_eq=[1], bounds=np.c_[floor, cap])
        assert row @ found == pytest.approx(-best.fun, abs=1e-9)
        assert price == pytest.approx(-best.eqlin.marginals[0], abs=1e-9)
        assert found.sum() == pytest.approx(1, abs=1e-14)
        assert (floor <= found).all() and (found <= cap).all()


def test_adjacent_floats_are_told_apart_and_nan_ends_the_search():
    low = np.nextafter(1.0, 2)
    values = np.array([[low, np.nextafter(low, 2)], [1.0, np.nan]])
    prices, shares = fill_best(values, np.zeros(2), np.ones(2))
    assert shares[0].tolist() == [0, 1] and np.isnan(prices[1])


@given(SEEDS)
def test_repaired_shares_are_feasible_and_feasible_ones_stay(seed):
    random = np.random.default_rng(seed)
    floor, cap = limits(random)
    repaired = np.asarray(repair_shares(random.normal(0.1, 0.2, SIZE), floor, cap))
    assert repaired.sum() == pytest.approx(1, abs=1e-14)
    assert (floor <= repaired).all() and (repaired <= cap).all()
    np.testing.assert_allclose(repair_shares(repaired, floor, cap), repaired, atol=1e-15)


def test_the_small_inverse_is_numpys():
    roots = np.random.default_rng(0).normal(size=(7, 4, 6))
    matrices = roots @ roots.mT
    found = invert_small(matrices.transpose(1, 2, 0)).transpose(2, 0, 1)
    np.testing.assert_allclose(found, np.linalg.inv(matrices), rtol=1e-10)


@pytest.mark.parametrize("size", [1, 2, 9, 12, 257])
def test_a_running_sum_in_rows_is_the_plain_one(size):
    values = np.random.default_rng(size).lognormal(0, 2, size)
    np.testing.assert_allclose(running_sum(jax.numpy.asarray(values)), values.cumsum(), rtol=1e-12)

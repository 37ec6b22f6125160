"""Derivatives and batches through the exact solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import case, population
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

from jaxalloc import Status
from jaxalloc._creators.revenue import stock
from jaxalloc.solvers import plan, solve
from jaxalloc.solvers._index.gittins import index_levels
from jaxalloc.solvers._index.segments import direct_sums

TABLE = {
    "conversion": 4.3456869,
    "word_of_mouth": 0.5671436,
    "fee": 33.4015775,
    "discount_rate": -100.7996987,
    "traffic": 3.3996544,
}
DEGENERATE = [
    {"followers": [0, 0]},
    {"followers": [10, 0]},
    {"followers": [10, 15]},
    {"conversion": 0},
    {"word_of_mouth": 0},
    {"conversion": 0, "word_of_mouth": 0},
    {"fee": 0},
]


def figures(problem, period):
    solution, planned = solve(problem, throw=False), plan(problem, period, throw=False)
    entry = jnp.where(jnp.isfinite(solution.entry_time), solution.entry_time, 0)
    parts = (solution.npv, solution.index, entry, solution.ceiling)
    return jnp.hstack([*parts, planned.traffic, planned.followers_after])


def flat(problem, period):
    return ravel_pytree((problem, jnp.asarray(period, float)))


def flat_figures(values):
    return figures(*flat(case(), 1.0)[1](values))


forward = jax.jit(jax.jacfwd(flat_figures))
# A weighted sum of the figures, so that one compiled gradient serves for each of them.
backward = jax.jit(jax.grad(lambda values, weights: weights @ flat_figures(values)))


def test_gradient_matches_the_reference_table():
    values, unflatten = flat(case(), 0.25)
    gradient, _ = unflatten(backward(values, np.eye(11)[0]))
    for parameter, expected in TABLE.items():
        assert_allclose(getattr(gradient, parameter), expected, rtol=1e-6)


@pytest.mark.parametrize("period", [0.1, 0.25, 0.8])
@pytest.mark.parametrize("followers", [[1, 0.5], [5, 9], [0.1, 1.5]])
@pytest.mark.slow
def test_derivatives_match_finite_differences(followers, period):
    values, _ = flat(case(followers=followers), period)
    values = np.asarray(values)
    steps = 1e-5 * values
    columns = [
        np.subtract(flat_figures(values + step), flat_figures(values - step))
        for step in np.diag(steps)
    ]
    expected = np.stack(columns, axis=1) / (2 * steps)
    assert_allclose(forward(values), expected, rtol=1e-6, atol=1e-7)
    assert_allclose([backward(values, row) for row in np.eye(11)], expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("changes", DEGENERATE, ids=str)
def test_derivatives_are_finite_at_the_edges(changes):
    values, _ = flat(case(**changes), 0.25)
    assert np.isfinite(forward(values)).all()
    assert np.isfinite(backward(values, np.ones(11))).all()


@pytest.mark.parametrize("parameter", ["conversion", "word_of_mouth", "fee"])
def test_gradient_at_zero_is_the_one_sided_slope(parameter):
    def at(value):
        return case(followers=[1, 2], **{parameter: value})

    values, unflatten = flat(at(0), 0.25)
    gradient, _ = unflatten(backward(values, np.eye(11)[0]))
    npv = [float(solve(at(value)).npv) for value in (0, 1e-5, 2e-5)]
    assert_allclose(getattr(gradient, parameter), np.dot([-3, 4, -1], npv) / 2e-5, rtol=1e-6)


@pytest.mark.slow
def test_degenerate_members_leave_a_batch_sound():
    problems = [case(), *(case(**changes) for changes in DEGENERATE)]
    broken = jax.tree.map(lambda leaf: leaf * np.nan, case())
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *problems, broken)

    def one(problem):
        solution = solve(problem, throw=False)
        return solution.npv, (solution.status == Status.converged, figures(problem, 0.25))

    gradient, (converged, found) = jax.jit(jax.vmap(jax.grad(one, has_aux=True)))(batch)
    assert converged.tolist() == [True] * len(problems) + [False]
    assert_allclose(found[:-1], [figures(each, 0.25) for each in problems], rtol=1e-10, atol=1e-12)
    assert all(np.isfinite(leaf[:-1]).all() for leaf in jax.tree.leaves(gradient))
    assert_allclose(gradient.fee[0], TABLE["fee"], rtol=1e-6)


def test_new_values_and_names_never_trace_again(never_traced):
    def use(problem, period):
        solution = solve(problem)
        return solution.entry_time, solution.shares_at(period), plan(problem, period)

    use(case(), 0.25)
    with never_traced():
        use(case(fee=3.5, traffic=7, followers=np.array([2, 3]), names=["a", "b"]), 2)
        use(case("linear"), 0.5)


@pytest.mark.slow
def test_gradient_of_the_fast_sum_matches_the_direct_one():
    # Finite differences cannot judge this: they magnify the sum's own 1e-11 to over 1e-6.
    def direct(problem):
        levels, impatience = index_levels(problem), problem.discount_rate / problem.traffic
        return (
            stock(problem) + (levels.floor + direct_sums(levels, impatience).integral) / impatience
        )

    problem = population(1100)
    found = jax.jit(jax.grad(lambda problem: solve(problem, throw=False).npv))(problem)
    expected = jax.jit(jax.grad(direct))(problem)
    for field in (*TABLE, "capability", "capacity", "followers"):
        slope = getattr(expected, field)
        assert np.abs(getattr(found, field) - slope).max() < 1e-6 * np.abs(slope).max(), field

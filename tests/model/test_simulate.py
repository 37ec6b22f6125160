"""The integrator against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import CASES, case
from numpy.testing import assert_allclose
from oracles import integrated

from jaxalloc import InputError, Schedule, SolverError, Status, simulate

BASE = CASES["bass_reversal"]["problem"]
TIMES, SHARES = np.array([0, 0.15, 0.4]), np.array([[1, 0], [0, 1], [0.3, 0.7]])
ALL_AT_ONCE = {"churn": 0.3, "horizon": 1.5, "traffic": [[0, 4], [0.1, 25], [0.5, 10]]}


def scheduled(time, followers):
    return SHARES[time >= TIMES][-1]


def favour_the_small(time, followers, problem=None):
    weights = 1 / (1 + followers)
    return weights / weights.sum()


def assert_agrees(path, expected):
    for found, value in zip(
        (path.ad_revenue, path.follower_revenue, path.followers[0]), expected, strict=True
    ):
        assert_allclose(found, value, rtol=1e-8)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"word_of_mouth": 0},
        {"conversion": 0},
        {"followers": [10, 0]},
        ALL_AT_ONCE,
        ALL_AT_ONCE | {"traffic": [[0, 0], [0.2, 25], [0.5, 0]]},
        ALL_AT_ONCE | {"horizon": 50},
    ],
    ids=str,
)
def test_schedule_matches_scipy(changes):
    path = simulate(case(**changes), Schedule(TIMES, SHARES), times=[0.3])
    assert_agrees(path, integrated(BASE | changes, scheduled, TIMES))


def test_feedback_matches_scipy():
    path = simulate(case(), favour_the_small, times=[0.3])
    assert_agrees(path, integrated(BASE, favour_the_small))


def test_path_shows_traffic_and_exposure():
    path = simulate(case(), Schedule(TIMES, SHARES), times=[0.3])
    assert_allclose(path.traffic, [[0, 10]])
    assert_allclose(path.exposure, [[1.5, 1.5]], rtol=1e-10)
    assert path.to_frame().columns == ["time", "creator", "followers", "traffic", "exposure"]
    assert f"NPV {float(path.npv):.8g}" in repr(path)
    assert "<table" in path._repr_html_()


def test_tail_bound_covers_what_happens_after_the_cut():
    # Almost all traffic comes after the cut at 32/δ, so the tail is all that there is.
    late = {"followers": [0, 0], "horizon": 60, "traffic": [[0, 1e-30], [1, 0], [32.5, 1e3]]}
    path = simulate(case(**ALL_AT_ONCE | late), Schedule(TIMES, SHARES), times=[0.3])
    advertising = np.exp(-32.5) * 1e3 * (SHARES[-1] @ BASE["capability"])
    at_capacity = np.exp(-32.5) * 2 * np.dot(BASE["capability"], BASE["capacity"])
    assert advertising + at_capacity - path.npv < path.tail_bound < 1e-10
    assert simulate(case(**ALL_AT_ONCE), Schedule(TIMES, SHARES), times=[0.3]).tail_bound == 0


def test_gradient_in_problem_and_policy_matches_finite_differences():
    def npv(values):
        conversion, switch, share = values
        rows = jnp.asarray(SHARES).at[2].set(jnp.stack([share, 1 - share]))
        schedule = Schedule(jnp.asarray(TIMES).at[1].set(switch), rows)
        return simulate(case(conversion=conversion), schedule, times=[0.3], throw=False).npv

    point = np.array([1.0, 0.15, 0.3])
    expected = [(npv(point + step) - npv(point - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    assert_allclose(jax.jit(jax.grad(npv))(point), expected, rtol=1e-6)


@pytest.mark.parametrize("row", [[0.6, 0.6], [0.3, 0.3], [1.2, -0.2]])
def test_infeasible_shares_are_reported(row):
    schedule = Schedule(TIMES, [[1, 0], row, [0, 1]])
    assert simulate(case(), schedule, times=[0.3], throw=False).status == Status.infeasible_policy
    with pytest.raises(SolverError, match="do not sum to 1"):
        simulate(case(), schedule, times=[0.3])


def test_bad_arguments_are_refused():
    with pytest.raises(InputError, match="shares for 2 creators"):
        simulate(case(), Schedule([0], [[0.5, 0.25, 0.25]]))
    with pytest.raises(InputError, match="times must be finite"):
        simulate(case(), Schedule(TIMES, SHARES), times=[-1])
    with pytest.raises(InputError, match="start at 0"):
        Schedule([1, 2, 3], SHARES)
    with pytest.raises(InputError, match="one row of shares for each time"):
        Schedule([0], SHARES)

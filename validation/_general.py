"""Check a numeric solution where there is no exact one."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import boxcox

from jaxalloc._core.status import Status
from jaxalloc._creators.problem import (
    Problem,
    anonymous,
    each,
    growth_rate,
    has_joint_limits,
    has_ratios,
    has_response,
    is_narrow,
    last_time,
    share_limits,
    usual_shares,
)
from jaxalloc._creators.response import LEAST_RATIO
from jaxalloc._creators.solution import Solution
from jaxalloc._policies.scores import FollowerGrowth
from jaxalloc._policies.splits import EvenSplit, Myopic
from jaxalloc._simulation.simulate import simulate
from jaxalloc.solvers._index.rule import IndexRule
from jaxalloc.solvers._score import score
from jaxalloc.solvers._transcription.creators.solve import default_tolerance, has_many
from jaxalloc.validation._check import Check, at_most, close

_SHORTFALL = 1e-4


def check_general(numeric: Solution, policy: Any = None) -> list[Check]:
    """Check the schedule against SciPy, its limits, bound and the rules; or a policy against it."""
    problem, stake = numeric.problem, abs(numeric.npv - numeric.stock)
    slack = _SHORTFALL * stake
    if has_many(problem):
        gain = numeric.npv - numeric.usual_npv if has_ratios(problem) else stake  # type: ignore[operator]
        slack = default_tolerance(problem) * jnp.maximum(gain, 1e-3 * stake)
    if policy is not None:
        found = simulate(problem, policy, throw=False).npv
        return [close("policy: NPV", numeric.npv, found, slack)]
    schedule: Any = numeric.policy
    shares, (floor, cap) = np.asarray(schedule.shares), share_limits(problem)
    checks = [
        close("numeric: converged", 1, bool(numeric.status == Status.converged), 0),
        close("replay by SciPy: NPV", numeric.npv, _replay(problem, schedule), slack / 1e3),
        close("shares: off a sum of 1", 0, np.abs(shares.sum(1) - 1).max(), 1e-12),
        at_most("shares: beyond a limit", 0, np.maximum(floor - shares, shares - cap).max(), 1e-12),
    ]
    if has_joint_limits(problem):
        checks.append(at_most("shares: beyond a joint limit", 0, _breach(problem, shares), 1e-9))
    if np.isfinite(bound := numeric.upper_bound):
        name = "numeric: NPV is not above the upper bound"
        checks.append(at_most(name, bound, numeric.npv, 1e-9 * stake))
    rules = {
        "myopic": Myopic(),
        "even split": EvenSplit(),
        "follower-growth": FollowerGrowth(problem.fee / problem.discount_rate),
    } | (
        {"the index rule": IndexRule()} if problem.growth is None and not is_narrow(problem) else {}
    )
    for name, rule in rules.items():
        found = score(problem, rule, 1e-8).npv
        checks.append(at_most(f"numeric: not beaten by {name}", numeric.npv, found, slack))
    return checks


def _breach(problem: Problem, shares: np.ndarray) -> float:
    """The most by which any row misses the budget or a category's limits, by their definitions."""
    usual = np.asarray(usual_shares(problem))
    budget = 1.0 if problem.max_moved is None else problem.max_moved
    misses = [np.abs(shares - usual).sum(1).max() / 2 - budget]
    if problem.category is not None:
        members = np.asarray(problem.category.codes) == np.c_[: len(problem.category.names)]
        low = 0.0 if problem.min_category_ratio is None else problem.min_category_ratio
        high = np.inf if problem.max_category_ratio is None else problem.max_category_ratio
        totals, usual_totals = shares @ members.T, members @ usual
        most = np.where(usual_totals > 0, high, np.inf) * usual_totals.clip(LEAST_RATIO)
        misses += [np.max(low * usual_totals - totals), np.max(totals - most)]
    return float(max(misses))


def _replay(problem: Problem, schedule: Any) -> float:
    """The schedule's NPV by SciPy's integrator."""
    discount, end = float(problem.discount_rate), float(last_time(problem))
    count, churn = (np.asarray(each(problem, field)) for field in ("count", "churn"))
    capability, capacity = np.asarray(problem.capability), np.asarray(problem.capacity)
    paying, nameless = float(problem.fee) * capability * count, anonymous(problem)
    lift = np.asarray(each(problem, "lift"))
    power = 1 - np.asarray(each(problem, "diminishing_returns"))
    usual = np.asarray(usual_shares(problem)) if has_response(problem) else np.zeros(problem.size)
    starts, shares = np.asarray(schedule.times), np.asarray(schedule.shares)
    changes = problem.traffic[:, 0] if problem.traffic.ndim else np.zeros(0)
    nodes = np.unique(np.concatenate([starts, changes, [end]]).clip(0, end))

    def grown_on(shares: np.ndarray) -> np.ndarray:
        ratio = np.divide(shares, usual, out=np.ones(problem.size), where=usual > 0)
        response = (1 + lift * boxcox(ratio.clip(LEAST_RATIO), power)).clip(0)
        return np.where(usual > 0, usual * response, lift * shares)

    def field(time: float, state: np.ndarray, rate: float, shares: np.ndarray) -> np.ndarray:
        followers = state[:-1]
        traffic = rate * shares
        won = rate * grown_on(shares) / count * np.asarray(_growth_rate(nameless, followers))
        revenue = np.exp(-discount * time) * (capability @ traffic + paying @ followers)
        return np.append(won - churn * followers, revenue)

    state = np.append(problem.followers, 0.0)
    money = capability.max() * float(problem.traffic_until(end)) / max(1, discount * end)
    scale = np.append(1e-3 * capacity, money + 1e-300)
    # LSODA keeps a dense Jacobian.
    method = "DOP853" if has_many(problem) else "LSODA"
    for span in zip(nodes[:-1], nodes[1:], strict=True):
        row = np.searchsorted(starts, span[0], side="right") - 1
        rate = float(problem.traffic_at(span[0]))
        solved = solve_ivp(
            field, span, state, method, args=(rate, shares[row]), rtol=1e-11, atol=1e-12 * scale
        )
        state = solved.y[:, -1]
    return float(state[-1])


_growth_rate = jax.jit(growth_rate)

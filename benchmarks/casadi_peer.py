"""The allocation problem in CasADi and IPOPT, by Radau collocation on a graded mesh.

This imports neither JAX nor jaxalloc, so that its cold time and memory are its own.
"""

from collections.abc import Callable
from typing import Any

import casadi
import numpy as np

DEGREE = 3
INTERVALS = 100
SPAN = 12.0  # in units of 1/δ; the last shares hold from there on
GRADING = 3


def build(problem: dict[str, Any], seconds: float) -> Callable[[], dict[str, Any]]:
    """A function that solves the problem, given as `Problem`'s arguments, from a plain guess.

    The states are fractions of capacity, the Hessian is exact and sparse, and IPOPT stops after
    `seconds`.
    """
    capability, capacity = np.array(problem["capability"]), np.array(problem["capacity"])
    size, rate, traffic = len(capacity), problem["discount_rate"], problem["traffic"]
    churn, start = problem.get("churn", 0.0), np.array(problem["followers"]) / capacity
    fees = problem["fee"] * capability * capacity
    nodes = SPAN / rate * np.linspace(0, 1, INTERVALS + 1) ** GRADING
    points = casadi.collocation_points(DEGREE, "radau")
    slopes, _, weights = casadi.collocation_coeff(points)

    first, shares = casadi.SX.sym("first", size), casadi.SX.sym("shares", size)
    inner, ends = casadi.SX.sym("inner", size, DEGREE), casadi.SX.sym("ends", 2)
    length = ends[1] - ends[0]
    motions, reward = [], 0
    for point, weight, filled in zip(
        points, weights.elements(), casadi.horzsplit(inner), strict=True
    ):
        appeal = problem["conversion"] * capability + problem["word_of_mouth"] * filled
        motions.append(traffic * shares * appeal * (1 - filled) / capacity - churn * filled)
        revenue = traffic * casadi.dot(capability, shares) + casadi.dot(fees, filled)
        reward += length * weight * casadi.exp(-rate * (ends[0] + point * length)) * revenue
    defects = casadi.horzcat(first, inner) @ slopes - length * casadi.horzcat(*motions)
    balance = casadi.vertcat(casadi.vec(defects), casadi.sum1(shares) - 1)
    interval = casadi.Function("interval", [first, inner, shares, ends], [balance, reward])

    # One column an interval. Radau's last point is the next interval's first.
    unknowns = casadi.MX.sym("unknowns", size * (DEGREE + 1), INTERVALS)
    controls, states = unknowns[:size, :], unknowns[size:, :]
    balances, rewards = interval.map(INTERVALS)(
        casadi.horzcat(start, states[-size:, :-1]),
        casadi.reshape(states, size, -1),
        controls,
        np.stack([nodes[:-1], nodes[1:]]),
    )
    tail = np.exp(-SPAN) * casadi.dot(fees, states[-size:, -1]) / (rate + churn)
    program = {
        "x": casadi.vec(unknowns),
        "f": -casadi.sum2(rewards) - tail,
        "g": casadi.vec(balances),
    }
    # The adaptive barrier takes half the time of the default one here.
    ipopt = {"print_level": 0, "sb": "yes", "mu_strategy": "adaptive", "max_wall_time": seconds}
    options = {"expand": True, "print_time": False, "ipopt": ipopt}
    solver = casadi.nlpsol("peer", "ipopt", program, options)

    # The first guess is usual traffic, or else the even split, with the path that it leads to.
    usual = np.array(problem.get("usual_traffic", np.ones(size)))
    usual = usual / usual.sum()
    low, high = (
        np.zeros((INTERVALS, size * (DEGREE + 1))),
        np.ones((INTERVALS, size * (DEGREE + 1))),
    )
    if "max_ratio" in problem:
        low[:, :size], high[:, :size] = problem["min_ratio"] * usual, problem["max_ratio"] * usual
    filled = casadi.SX.sym("filled", size)
    appeal = problem["conversion"] * capability + problem["word_of_mouth"] * filled
    motion = traffic * usual * appeal * (1 - filled) / capacity - churn * filled
    times = (nodes[:-1, None] + np.diff(nodes)[:, None] * points).ravel()
    path = casadi.integrator("even", "cvodes", {"x": filled, "ode": motion}, 0, times)(x0=start)
    guess = np.hstack([np.tile(usual, (INTERVALS, 1)), path["xf"].full().T.reshape(INTERVALS, -1)])

    def solve() -> dict[str, Any]:
        found = solver(x0=guess.ravel(), lbx=low.ravel(), ubx=high.ravel(), lbg=0, ubg=0)
        rows = (
            found["x"].full().reshape(INTERVALS, -1)[:, :size].clip(low[:, :size], high[:, :size])
        )
        return {
            "times": nodes[:-1].tolist(),
            "shares": (rows / rows.sum(1, keepdims=True)).tolist(),
            "status": solver.stats()["return_status"],
        }

    return solve

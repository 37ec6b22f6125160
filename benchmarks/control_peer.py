"""A problem of the registry in CasADi and IPOPT, by Radau collocation on an even mesh.

This imports neither JAX nor jaxalloc, so that its cold time is its own. As in jaxalloc, the
controls are linear in each interval and start in the middle of their bounds.
"""

from collections.abc import Callable
from typing import Any

import casadi
import numpy as np

DEGREE = 3


def build(
    problem: dict[str, Any], intervals: int, tolerance: float
) -> Callable[[], dict[str, Any]]:
    """A function that solves the problem, given as `ControlProblem`'s arguments."""
    start, (low, high) = np.array(problem["initial_state"], float), problem["control_bounds"]
    size, width, horizon = len(start), len(low), problem["horizon"]
    points = casadi.collocation_points(DEGREE, "radau")
    slopes, _, weights = casadi.collocation_coeff(points)

    def call(name: str, *arguments: Any) -> Any:
        values = problem[name](*arguments, None) if name in problem else []
        return casadi.vertcat(*values) if isinstance(values, list) else values

    first, inner = casadi.SX.sym("first", size), casadi.SX.sym("inner", size, DEGREE)
    knots, place, end = casadi.SX.sym("knots", width, 2), casadi.SX.sym("k"), casadi.SX.sym("end")
    motions, paths, reward, length = [], [], casadi.SX(0), end / intervals
    for point, weight, state in zip(
        points, weights.elements(), casadi.horzsplit(inner), strict=True
    ):
        now = ((place + point) * length, state, knots @ casadi.DM([1 - point, point]))
        motions.append(call("dynamics", *now))
        paths.append(call("path_inequality", *now))
        if "reward" in problem:
            reward += length * weight * call("reward", *now)
    defects = casadi.horzcat(first, inner) @ slopes - length * casadi.horzcat(*motions)
    interval = casadi.Function(
        "interval",
        [first, inner, knots, place, end],
        [casadi.vec(defects), casadi.vertcat(*paths), reward],
    )

    # One column an interval. Radau's last point is the next interval's first.
    table = casadi.MX.sym("table", 2 * width + DEGREE * size, intervals)
    free = casadi.MX.sym("horizon", int("horizon_bounds" in problem))
    controls, states = table[: 2 * width, :], table[2 * width :, :]
    defects, paths, rewards = interval.map(intervals)(
        casadi.horzcat(start, states[-size:, :-1]),
        casadi.reshape(states, size, -1),
        casadi.reshape(controls, width, -1),
        np.arange(intervals)[None],
        free if free.numel() else horizon,
    )
    last = states[-size:, -1]
    npv = casadi.sum2(rewards) + casadi.sum1(call("terminal_reward", last))
    equal = casadi.vertcat(casadi.vec(defects), call("terminal_equality", last))
    program = {
        "x": casadi.vertcat(casadi.vec(table), free),
        "f": -npv,
        "g": casadi.vertcat(equal, casadi.vec(paths)),
    }
    ipopt = {"print_level": 0, "sb": "yes", "tol": tolerance, "max_iter": 500, "max_wall_time": 5}
    options = {"expand": True, "print_time": False, "show_eval_warnings": False, "ipopt": ipopt}
    solver = casadi.nlpsol("peer", "ipopt", program, options)

    def vector(control: Any, state: Any, end: float) -> np.ndarray:
        column = np.concatenate([np.tile(control, 2), np.tile(state + 0 * start, DEGREE)])
        return np.append(np.tile(column, intervals), [end] * free.numel())

    middle = [(a + b) / 2 if np.isfinite(b - a) else 0.0 for a, b in zip(low, high, strict=True)]
    shortest, longest = problem.get("horizon_bounds", (horizon, horizon))
    # At rest, or with no control, some of the problems have no gradient to start from.
    arguments = {
        "x0": vector(np.add(middle, 0.1), np.where(start == 0, 0.1, start), horizon),
        "lbx": vector(low, -np.inf, shortest),
        "ubx": vector(high, np.inf, longest),
        "lbg": np.append(np.zeros(equal.numel()), np.full(paths.numel(), -np.inf)),
        "ubg": 0,
    }

    if "terminal_equality" in problem:
        # As in COPS, the states start on a straight line to their targets, which are linear here.
        state = casadi.SX.sym("state", size)
        missed = call("terminal_equality", state)
        reach = casadi.Function("reach", [state], [casadi.jtimes(missed, state, missed, True)])
        times = (np.arange(intervals)[:, None] + points)[..., None] / intervals
        columns = arguments["x0"][: table.numel()].reshape(intervals, -1)
        columns[:, 2 * width :] -= (times * reach(start).full().ravel()).reshape(intervals, -1)

    def solve() -> dict[str, Any]:
        found = solver(**arguments)
        return {"npv": -float(found["f"]), "solved": solver.stats()["success"]}

    return solve

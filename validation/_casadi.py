"""Check an optimum with diminishing returns against CasADi and IPOPT, where they are installed.

They get the model's equations alone, by Radau collocation on a mesh of their own, and start from
usual traffic.
"""

import importlib.util
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from jaxalloc._creators.problem import Problem, each, last_time, share_limits, usual_shares
from jaxalloc._creators.solution import Solution
from jaxalloc.validation._check import Check, close

# IPOPT takes seconds for this many creators, and minutes for a hundred. It needs about 30 steps.
_MOST_CREATORS = 20
_MAX_STEPS = 300
# The mesh is an even grid cubed, up to where the discount is e⁻²⁰.
_INTERVALS = 80
_GRADING = 3
_SPAN = 20.0
_STAGES = 3
# The response has no derivative at a ratio of zero, so IPOPT is kept above this one.
_LEAST_RATIO = 1e-6
# The part of the gain over usual traffic by which the two may differ. Both have a mesh's error.
_ALLOWED = 2e-3


def peer_obstacle(problem: Problem) -> str | None:
    """Why CasADi cannot check a problem, if it cannot."""
    if importlib.util.find_spec("casadi") is None:
        return "it is not installed (pip install casadi)"
    if problem.size > _MOST_CREATORS:
        return f"it would take too long for over {_MOST_CREATORS} creators"
    if problem.growth is not None or problem.traffic.ndim:
        return "that check needs the built-in growth law and constant traffic"
    usual = np.asarray(usual_shares(problem))
    if not (usual > 0).all():
        return "that check needs usual traffic for every creator"
    floor = np.asarray(share_limits(problem)[0])
    if (_response(problem, np.maximum(floor / usual, _LEAST_RATIO), np.log) < 0).any():
        return "a creator would win nothing at its floor, which is a kink that IPOPT cannot pass"
    return None


def check_against_casadi(numeric: Solution) -> list[Check]:
    """Compare a solution's NPV with the optimum that IPOPT finds."""
    expected = _optimum(numeric.problem)
    gain = abs(expected - float(numeric.usual_npv))  # type: ignore[arg-type]
    allowed = _ALLOWED * max(gain, _ALLOWED * expected)
    return [close("CasADi: NPV", expected, numeric.npv, allowed)]


def _response(problem: Problem, ratio: Any, log: Any) -> Any:
    """h(k) without its clip at zero, of numbers or of CasADi's symbols."""
    lift = float(each(problem, "lift")[0])
    power = 1 - float(each(problem, "diminishing_returns")[0])
    return 1 + lift * ((ratio**power - 1) / power if power else log(ratio))


def _optimum(problem: Problem) -> float:
    """IPOPT's NPV; NaN if it fails."""
    import casadi

    def values(field: str) -> np.ndarray:
        return np.asarray(each(problem, field))

    capability, capacity, count = values("capability"), values("capacity"), values("count")
    usual = np.asarray(usual_shares(problem))
    floor, cap = map(np.asarray, share_limits(problem))
    traffic = float(problem.traffic)
    discount = float(problem.discount_rate)
    fees_when_full = float(problem.fee) * capability * capacity * count
    nodes = float(last_time(problem, _SPAN)) * np.linspace(0, 1, _INTERVALS + 1) ** _GRADING
    points = casadi.collocation_points(_STAGES, "radau")
    slopes, _, weights = casadi.collocation_coeff(points)

    # The states are fractions of capacity, and the controls are ratios.
    def motion(filled: Any, response: Any) -> Any:
        appeal = values("conversion") * capability + values("word_of_mouth") * filled
        views = traffic * usual / count * response
        return views * appeal * (1 - filled) / capacity - values("churn") * filled

    filled_now = values("followers") / capacity
    usual_path = solve_ivp(
        lambda _, filled: motion(filled, 1.0),
        nodes[[0, -1]],
        filled_now,
        "LSODA",
        dense_output=True,
    ).sol
    program = casadi.Opti()
    start: Any = casadi.DM(filled_now)
    npv = 0
    for time, length in zip(nodes, np.diff(nodes), strict=False):
        ratio = program.variable(problem.size)
        stages = program.variable(problem.size, _STAGES)
        program.set_initial(ratio, 1)
        program.set_initial(stages, usual_path(time + length * np.array(points)))
        program.subject_to(program.bounded((floor / usual).clip(_LEAST_RATIO), ratio, cap / usual))
        program.subject_to(casadi.dot(usual, ratio) == 1)
        response = _response(problem, ratio, casadi.log)
        motions = []
        for point, weight, filled in zip(
            points, weights.elements(), casadi.horzsplit(stages), strict=True
        ):
            motions.append(motion(filled, response))
            revenue = traffic * casadi.dot(capability * usual, ratio)
            revenue += casadi.dot(fees_when_full, filled)
            npv += length * weight * np.exp(-discount * (time + point * length)) * revenue
        program.subject_to(
            casadi.horzcat(start, stages) @ slopes == length * casadi.horzcat(*motions)
        )
        start = stages[:, -1]

    # IPOPT's tolerance is absolute, so the objective is given in small parts of the advertising.
    unit = _ALLOWED * traffic * capability.max() * min(1 / discount, nodes[-1])
    program.minimize(-npv / unit)
    # As bounds, the limits hold at every iterate, so no ratio's power is NaN.
    options = {"expand": True, "detect_simple_bounds": True, "print_time": False}
    program.solver("ipopt", options, {"print_level": 0, "sb": "yes", "max_iter": _MAX_STEPS})
    try:
        return float(program.solve().value(npv))
    except RuntimeError:
        return np.nan

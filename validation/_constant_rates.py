"""Check diminishing returns where they have a closed form: with constant followers per view.

A usual view to creator i then earns ρ_i at once, and w_i = ρ_i r F_i/(δ + churn) through its
followers. The best ratios do not change in time, and are

    k_i = (λ w_i / (price − ρ_i))^(1/c),   within the limits,

at the price that spends all traffic.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import boxcox

from jaxalloc._creators.problem import Problem, each, growth_rate, peak_traffic
from jaxalloc.solvers._solve import solve
from jaxalloc.validation._check import Check, at_most, close

# The limits of the check. The floor is raised where a creator would win nothing at it, since the
# closed form needs a concave response.
_FLOORS = np.linspace(0.5, 0.99, 50)
_CAP = 2.0
# A capacity of so many times all that a creator could win keeps its followers per view constant.
_ROOM = 1e9
# The part of the gain that the solver aims to lose at most, and the part that it may.
_TOLERANCE = 1e-5
_ALLOWED_LOSS = 1e-3
# The gain is flat at its top, so the ratios are held to less.
_ALLOWED_MISPLACED = 1e-2


def check_closed_form(problem: Problem) -> list[Check]:
    """Solve the problem's creators at today's followers per view, and compare with the formula."""
    count = np.asarray(each(problem, "count"))
    usual = count * np.asarray(each(problem, "usual_traffic"))
    known = usual > 0
    if known.sum() < 2:
        return []
    usual = usual[known] / usual.sum()
    capability = np.asarray(problem.capability)[known]
    rate = np.asarray(growth_rate(problem, problem.followers))[known].clip(0)
    churn = np.asarray(each(problem, "churn"))[known]
    lift = float(each(problem, "lift")[0])
    exponent = float(each(problem, "diminishing_returns")[0])
    discount = float(problem.discount_rate)
    traffic = float(peak_traffic(problem))
    floor = next(ratio for ratio in _FLOORS if 1 + lift * boxcox(ratio, 1 - exponent) > 0)
    worth = capability * float(problem.fee) * rate / (discount + churn)
    if not (lift * worth > 0).all():
        # A creator who wins no followers is indifferent at the price, and the formula has a jump.
        return []

    def ratios(price: float) -> np.ndarray:
        with np.errstate(divide="ignore", over="ignore"):
            wanted = (lift * worth / (price - capability).clip(0)) ** (1 / exponent)
        return wanted.clip(floor, _CAP)

    highest = (capability + lift * worth * floor**-exponent).max()
    price = brentq(lambda price: usual @ ratios(price) - 1, 0, highest, xtol=1e-14 * highest)
    best = ratios(price)
    per_view = capability * (best - 1) + worth * lift * boxcox(best, 1 - exponent)
    gain = traffic / discount * usual @ per_view

    constant = Problem(
        capability=capability,
        capacity=_ROOM * rate * traffic / discount,
        followers=0,
        conversion=rate / capability,
        churn=churn,
        traffic=traffic,
        fee=problem.fee,
        discount_rate=discount,
        usual_traffic=usual,
        min_ratio=floor,
        max_ratio=_CAP,
        lift=lift,
        diminishing_returns=exponent,
    )
    found = solve(constant, tolerance=_TOLERANCE, throw=False)
    usual_npv = traffic / discount * usual @ (capability + worth)
    allowed = _ALLOWED_LOSS * max(gain, _ALLOWED_LOSS * usual_npv)
    misplaced = np.abs(found.shares_at(1 / discount) - usual * best).sum() / 2
    return [
        close("constant followers per view: gain", gain, found.npv - usual_npv, allowed),
        at_most("constant followers per view: traffic misplaced", 0, misplaced, _ALLOWED_MISPLACED),
    ]

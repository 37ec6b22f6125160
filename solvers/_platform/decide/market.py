"""State one period's choice as a `Market`, under all of a platform's rules."""

from dataclasses import replace

import numpy as np

from jaxalloc._limits import Limits, limits_of
from jaxalloc._problem import Problem, limit_fields_in_numpy
from jaxalloc.solvers._platform.decide.allocate import KNOTS, Market
from jaxalloc.solvers._platform.decide.worth import GrowthNow
from jaxalloc.solvers._platform.evidence.gather import PlanEvidence

# A plan allows for delivery within this range. Below it, what it asks for hardly matters.
_DELIVERY_RANGE = (0.3, 2.5)
_RATIO_DECIMALS = 12
# Where steady change cannot be kept, its factor is raised by this much at a time, so many times.
_EASING = 1.05
_MOST_EASINGS = 100


def market_of(
    problem: Problem, evidence: PlanEvidence, growth: GrowthNow, usual: np.ndarray, size: np.ndarray
) -> tuple[Market, np.ndarray]:
    """The market of the creators with usual traffic, and the views that the others are owed."""
    limits = limits_of(limit_fields_in_numpy(problem), problem.size)
    floor, cap = usual.sum() * limits.floor, usual.sum() * limits.cap
    is_in = usual > 0
    floor_ratio, cap_ratio = within_delivery(
        floor[is_in] / usual[is_in], cap[is_in] / usual[is_in], evidence
    )
    worth = (growth.follower_value * growth.rate)[is_in]
    market = Market(
        usual=usual[is_in],
        capability=np.asarray(problem.capability)[is_in],
        worth=worth * evidence.belief.mean_size_factor(size),
        change=evidence.belief.mean_change(KNOTS),
        delivery=float(np.clip(evidence.delivery.usual.value, *_DELIVERY_RANGE)),
        floor=floor_ratio,
        cap=cap_ratio,
        total=float(usual.sum() - floor[~is_in].sum()),
        joint=_left_for(is_in, limits) if limits.is_joint else None,
    )
    return market, floor


def within_delivery(
    floor: np.ndarray | float, cap: np.ndarray | float, evidence: PlanEvidence
) -> tuple[np.ndarray, np.ndarray]:
    """The ratios to ask for, so that a platform that clearly overdoes plans keeps the limits."""
    delivery = evidence.delivery.usual.interval()
    power = 1 / delivery.value if delivery.low > 1 else 1.0
    # Rounding in the shares must not close a range that is open, nor open one that is closed.
    floor, cap = np.round(floor, _RATIO_DECIMALS), np.round(cap, _RATIO_DECIMALS)
    inner_floor = np.maximum(floor, floor**power)
    inner_cap = np.minimum(cap, cap**power)
    return np.minimum(inner_floor, cap), np.maximum(inner_cap, floor)


def steadied(market: Market, last: np.ndarray, max_change: float, warnings: list[str]) -> Market:
    """The market in which ratios stay within a factor of the `last`, as far as other limits let."""
    if max_change == np.inf:
        return market
    for easings in range(_MOST_EASINGS):
        factor = max_change * _EASING**easings
        floor, cap = ((last * one).clip(market.floor, market.cap) for one in (1 / factor, factor))
        steady = replace(market, floor=floor, cap=cap)
        if steady.is_feasible:
            break
    else:
        steady, factor = market, np.inf
    if easings:
        warnings.append(
            f"No plan can keep max_change = {max_change:g} with the other rules and today's usual "
            f"traffic. This one keeps {factor:.3g}."
        )
    return steady


def _left_for(is_in: np.ndarray, limits: Limits) -> Limits:
    """What the joint limits leave for some creators once the others have their floors."""
    owed = limits.floor * ~is_in
    left = 1 - owed.sum()
    if limits.max_moved is not None:
        limits = limits._replace(max_moved=max(limits.max_moved - owed.sum(), 0) / left)
    if limits.category is None:
        return limits
    return limits._replace(
        category=limits.category[is_in],
        category_floor=(limits.category_floor - limits.totals(owed)) / left,
        category_cap=(limits.category_cap - limits.totals(owed)) / left,
    )

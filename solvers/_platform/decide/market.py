"""State one period's choice as a `Market`, under all of a platform's rules."""

import numpy as np

from jaxalloc._creators.problem import Problem
from jaxalloc.solvers._platform.decide.allocate import KNOTS, Market
from jaxalloc.solvers._platform.decide.room import room_of
from jaxalloc.solvers._platform.decide.tuning import PROMISE
from jaxalloc.solvers._platform.evidence.gather import PlanEvidence


def market_of(
    problem: Problem, evidence: PlanEvidence, worth: np.ndarray, usual: np.ndarray, size: np.ndarray
) -> tuple[Market, np.ndarray]:
    """The market of the creators with usual traffic, and the views that the others are owed.

    `worth` is that of the followers that one view wins.
    """
    room, owed = room_of(problem, usual)
    is_in = usual > 0
    floor, cap = within_delivery(room.floor, room.cap, evidence)
    market = Market(
        usual=room.usual,
        capability=np.asarray(problem.capability)[is_in],
        worth=worth[is_in] * evidence.belief.mean_size_factor(size),
        change=evidence.belief.mean_change(KNOTS),
        delivery=float(np.clip(evidence.delivery.usual.value, *PROMISE.delivery_range)),
        floor=floor,
        cap=cap,
        total=room.total,
        joint=room.joint,
    )
    return market, owed


def within_delivery(
    floor: np.ndarray | float, cap: np.ndarray | float, evidence: PlanEvidence
) -> tuple[np.ndarray, np.ndarray]:
    """The ratios to ask for, so that a platform that clearly overdoes plans keeps the limits."""
    delivery = evidence.delivery.usual.interval()
    power = 1 / delivery.value if delivery.low > 1 else 1.0
    inner_floor = np.maximum(floor, floor**power)
    inner_cap = np.minimum(cap, cap**power)
    return np.minimum(inner_floor, cap), np.maximum(inner_cap, floor)

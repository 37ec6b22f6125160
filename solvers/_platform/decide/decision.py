"""One period's plan, however it was found."""

from dataclasses import dataclass, field

import numpy as np

from jaxalloc._results.trial import Measurement
from jaxalloc.solvers._platform.decide.grounds import Grounds
from jaxalloc.solvers._platform.evidence.gather import PlanEvidence


@dataclass(frozen=True)
class Decision:
    """Arrays have a value for each of the problem's creators.

    Attributes:
        usual, traffic: views in the period, with no plan and with it.
        proposed: those of a plan with no holdout and no random test.
        arm: NaN unless the creator's ratio is random.
        usual_won, usual_lost: the followers won and lost to churn in the period, with no plan.
        predicted: each creator's expected extra followers, before they are scaled by the past.
        follower_value: the revenue of one more follower.
        extra: the promise, by outcome. Only a log gives more than "followed".
        usual_outcomes: what the period would win with no plan, by outcome.
        worth, price, reason, limit_prices: as in an `Explanation`.
        grounds: the rates behind those, for a report.
        holdout_cost: the revenue and the followers that the holdout gives up.
        boost: what to add to its scores, if the plan is from a log.
    """

    usual: np.ndarray
    traffic: np.ndarray
    proposed: np.ndarray
    is_held: np.ndarray
    arm: np.ndarray
    usual_won: np.ndarray
    usual_lost: np.ndarray
    predicted: np.ndarray
    follower_value: np.ndarray
    extra: dict[str, Measurement]
    usual_outcomes: dict[str, float]
    worth: np.ndarray
    price: np.ndarray
    reason: np.ndarray
    limit_prices: dict[str, float]
    grounds: Grounds
    random_ratios: tuple[float, ...] = (1.0,) * 5
    learning_cost: float = 0.0
    holdout_cost: tuple[float, float] = (0.0, 0.0)
    boost: np.ndarray | None = field(default=None)


def last_ratios(evidence: PlanEvidence, size: int) -> np.ndarray:
    """Each creator's ratio in the last plan that shipped; 1 if it had none."""
    ratios = np.ones(size)
    deliveries = zip(evidence.periods, evidence.deliveries, strict=True)
    if shipped := [period for period, delivery in deliveries if delivery > 0]:
        is_there = shipped[-1].place >= 0
        ratios[shipped[-1].place[is_there]] = shipped[-1].asked[is_there]
    return ratios

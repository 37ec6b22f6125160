"""Make one period's plan from a fitted problem and the evidence of past plans.

1. Find what the followers of one usual view are worth to each creator.
2. Allocate the traffic, with the holdout at its usual traffic.
3. Draw the random part, and allocate again around it.
4. Say what that promises, scaled by how far past plans kept such promises.
"""

import zlib
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from jaxalloc._errors import InputError
from jaxalloc._io.files.plan_folder import ARMS
from jaxalloc._limits import LIMITS, member_limits
from jaxalloc._problem import Problem
from jaxalloc._results.trial import Measurement
from jaxalloc._shares import SUM_ROUNDING
from jaxalloc.solvers._replan import experiment
from jaxalloc.solvers._replan.allocate import KNOTS, Market, allocate
from jaxalloc.solvers._replan.choices import PlanChoices
from jaxalloc.solvers._replan.contrasts import precision_of, sizes_of
from jaxalloc.solvers._replan.evidence import PlanEvidence, extra_followers
from jaxalloc.solvers._replan.response import interval
from jaxalloc.solvers._replan.worth import GrowthNow, growth_of

# A plan allows for delivery within this range. Below it, what it asks for hardly matters.
_DELIVERY_RANGE = (0.3, 2.5)
# Forecasts of followers stray, and those of the creators who are raised most of all. Before any
# plan has run, this part of a forecast gain is taken to come true, as in backtests on real panels,
# with this standard deviation of its logarithm. That prior counts as this many periods.
_USUAL_FULFILMENT = 0.85
_PROMISE_ERROR = 0.35
_PRIOR_PERIODS = 2.0
# One period counts as keeping at most this multiple of its promise, and at least its inverse.
_MOST_FULFILMENT = 3.0
_RATIO_DECIMALS = 12


@dataclass(frozen=True)
class Decision:
    """One period's plan. Arrays have a value for each of the problem's creators.

    Attributes:
        usual, traffic: views in the period, with no plan and with it.
        proposed: those of a plan with no holdout and no random part.
        arm: NaN unless the creator's ratio is random.
        usual_won, usual_lost: the followers won and lost to churn in the period, with no plan.
        promised: each creator's expected extra followers, before they are scaled by the past.
        follower_value: the revenue of one more follower.
        holdout_cost: the revenue and the followers that the holdout gives up.
    """

    usual: np.ndarray
    traffic: np.ndarray
    proposed: np.ndarray
    is_held: np.ndarray
    arm: np.ndarray
    random_ratios: tuple[float, ...]
    usual_won: np.ndarray
    usual_lost: np.ndarray
    promised: np.ndarray
    follower_value: np.ndarray
    extra_followers: Measurement
    learning_cost: float
    holdout_cost: tuple[float, float]


def decide(
    problem: Problem,
    evidence: PlanEvidence,
    choices: PlanChoices,
    rate_errors: np.ndarray,
    start: str,
) -> Decision:
    """The plan from the date `start`. `rate_errors` are the relative errors of the rates."""
    growth = growth_of(problem)
    daily = np.asarray(problem.usual_traffic)
    total = float(problem.traffic) * choices.period
    usual = total * daily / daily.sum()
    is_in = usual > 0
    size = sizes_of(daily, evidence.reference)[is_in]
    usual_won = usual * growth.rate
    market, newcomers = _market(problem, evidence, growth, usual, size)

    def spread(values: np.ndarray, others: np.ndarray | float) -> np.ndarray:
        """Values of the creators with usual traffic, set among those of the others."""
        everyone = np.zeros(problem.size) + others
        everyone[is_in] = values
        return everyone

    def promised_by(ratios: np.ndarray) -> np.ndarray:
        response = evidence.belief.mean_response(_delivered(market, ratios), size)
        return usual_won[is_in] * (response - 1)

    def draws_of(ratios: np.ndarray) -> np.ndarray:
        delivered = _delivered(market, ratios)
        return extra_followers(usual_won[is_in], delivered, size, evidence.belief.draws)

    proposed, price = allocate(market)
    can_keep_usual = (market.floor <= 1) & (market.cap >= 1)
    is_held = experiment.is_held_out(problem.labels, choices.holdout)[is_in] & can_keep_usual
    market = market.pinned(is_held, 1.0)
    _check_feasible(market)
    best, best_price = allocate(market) if is_held.any() else (proposed, price)
    gain = market.surplus(best, best_price).sum()

    budget = choices.learning
    if budget is None:
        draws = draws_of(best)
        budget = experiment.default_budget(draws.std() / (abs(draws.mean()) or 1.0))
    general = _within_delivery(choices.min_ratio, choices.max_ratio, evidence)
    random_ratios = experiment.random_ratios(*map(float, general))
    # The draw depends on the history alone, so a second run makes the same plan.
    seed = [zlib.crc32(start.encode()), zlib.crc32(np.asarray(problem.followers).tobytes())]
    precision = precision_of(rate_errors[is_in])
    arm = experiment.draw_arms(
        market, (best, best_price), random_ratios, precision, budget, np.random.default_rng(seed)
    )
    is_random = ~np.isnan(arm)
    final, _ = allocate(market.pinned(is_random, np.interp(arm, ARMS, random_ratios)))

    lost_to_learning = gain - market.surplus(final, best_price).sum()
    lost_to_holdout = (market.surplus(proposed, price) - market.surplus(best, price)).sum()
    return Decision(
        usual=usual,
        traffic=spread(final * market.usual, newcomers),
        proposed=spread(proposed * market.usual, newcomers),
        is_held=spread(is_held, 0) > 0,
        arm=spread(arm, np.nan),
        random_ratios=random_ratios,
        usual_won=usual_won,
        usual_lost=growth.lost * choices.period,
        promised=spread(promised_by(final), 0),
        follower_value=growth.follower_value,
        extra_followers=_promise(draws_of(final), evidence),
        learning_cost=float(max(lost_to_learning, 0) / gain) if gain > 0 else 0.0,
        holdout_cost=(
            float(lost_to_holdout),
            float((promised_by(proposed) - promised_by(best)).sum()),
        ),
    )


def _market(
    problem: Problem, evidence: PlanEvidence, growth: GrowthNow, usual: np.ndarray, size: np.ndarray
) -> tuple[Market, np.ndarray]:
    """The market of the creators with usual traffic, and the views that the others are owed."""
    fields = {key: getattr(problem, key) for key in ("usual_traffic", *LIMITS)}
    as_numpy = {key: np.asarray(value) for key, value in fields.items() if value is not None}
    floor, cap = (usual.sum() * limit for limit in member_limits(as_numpy, problem.size))
    is_in = usual > 0
    floor_ratio, cap_ratio = _within_delivery(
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
    )
    return market, floor


def _within_delivery(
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


def _delivered(market: Market, ratios: np.ndarray) -> np.ndarray:
    """The ratios that the platform is expected to deliver, within its total."""
    powers = ratios.clip(KNOTS[0]) ** market.delivery
    return powers * (market.total / (market.usual @ powers))


def _check_feasible(market: Market) -> None:
    slack = SUM_ROUNDING**0.5 * market.total
    least, most = market.usual @ market.floor, market.usual @ market.cap
    if not least - slack <= market.total <= most + slack:
        raise InputError(
            "With the holdout at its usual traffic, the others' limits cannot be met. Hold out "
            "fewer, or widen the limits."
        )


def _promise(draws: np.ndarray, evidence: PlanEvidence) -> Measurement:
    """The extra followers to expect, given those of the forecasts under each response.

    They are scaled by the part of such forecasts that past plans won, and spread by how much that
    part has varied.
    """
    pairs = [(won, expected) for won, expected in evidence.fulfilment if expected > 0]
    parts = np.clip(
        [won / expected for won, expected in pairs], 1 / _MOST_FULFILMENT, _MOST_FULFILMENT
    )
    count = len(parts) + _PRIOR_PERIODS
    mean = (parts.sum() + _PRIOR_PERIODS * _USUAL_FULFILMENT) / count
    variance = ((np.log(parts / mean) ** 2).sum() + _PRIOR_PERIODS * _PROMISE_ERROR**2) / count
    # The next period strays from the mean, which is itself uncertain.
    deviation = np.sqrt(variance * (1 + 1 / count))
    normals = ndtri((np.arange(len(draws)) + 0.5) / len(draws))
    factors = mean * np.exp(deviation * normals - deviation**2 / 2)
    return interval(mean * draws.mean(), np.outer(draws, factors))

"""Make one period's plan from a fitted problem and the evidence of past plans.

1. Find what the followers of one usual view are worth to each creator.
2. Allocate the traffic, with the holdout at its usual traffic.
3. Draw the random test, and allocate again around it.
4. Say what that promises, scaled by how far past plans kept such promises.
"""

import zlib
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from jaxalloc._errors import InputError
from jaxalloc._io.files.plan_folder import ARMS
from jaxalloc._limits import own_limits
from jaxalloc._pricing import Prices
from jaxalloc._problem import Problem, limit_fields_in_numpy
from jaxalloc._results.trial import Measurement
from jaxalloc.solvers._explain import find_reasons
from jaxalloc.solvers._platform.decide import experiment
from jaxalloc.solvers._platform.decide.allocate import KNOTS, Market, allocate
from jaxalloc.solvers._platform.decide.choices import PlanChoices
from jaxalloc.solvers._platform.decide.market import market_of, steadied, within_delivery
from jaxalloc.solvers._platform.decide.worth import growth_of
from jaxalloc.solvers._platform.evidence.contrasts import precision_of, sizes_of
from jaxalloc.solvers._platform.evidence.gather import PlanEvidence, extra_followers
from jaxalloc.solvers._platform.evidence.response import interval

# Forecasts of followers stray, and those of the creators who are raised most of all. Before any
# plan has run, this part of a forecast gain is taken to come true, as in backtests on real panels,
# with this standard deviation of its logarithm. That prior counts as this many periods.
_USUAL_FULFILMENT = 0.85
_PROMISE_ERROR = 0.35
_PRIOR_PERIODS = 2.0
# One period counts as keeping at most this multiple of its promise, and at least its inverse.
_MOST_FULFILMENT = 3.0


@dataclass(frozen=True)
class Decision:
    """One period's plan. Arrays have a value for each of the problem's creators.

    Attributes:
        usual, traffic: views in the period, with no plan and with it.
        proposed: those of a plan with no holdout and no random test.
        arm: NaN unless the creator's ratio is random.
        usual_won, usual_lost: the followers won and lost to churn in the period, with no plan.
        promised: each creator's expected extra followers, before they are scaled by the past.
        follower_value: the revenue of one more follower.
        worth, price, reason, limit_prices: as in an `Explanation`.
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
    worth: np.ndarray
    price: np.ndarray
    reason: np.ndarray
    limit_prices: dict[str, float]


def decide(
    problem: Problem,
    evidence: PlanEvidence,
    choices: PlanChoices,
    rate_errors: np.ndarray,
    start: str,
    warnings: list[str],
) -> Decision:
    """The plan from the date `start`. `rate_errors` are the relative errors of the rates."""
    growth = growth_of(problem)
    daily = np.asarray(problem.usual_traffic)
    total = float(problem.traffic) * choices.period
    usual = total * daily / daily.sum()
    is_in = usual > 0
    size = sizes_of(daily, evidence.reference)[is_in]
    usual_won = usual * growth.rate
    ruled, owed = market_of(problem, evidence, growth, usual, size)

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

    can_keep_usual = (ruled.floor <= 1) & (ruled.cap >= 1)
    is_held = experiment.is_held_out(problem.labels, choices.holdout)[is_in] & can_keep_usual
    with_holdout = ruled.pinned(is_held, 1.0)
    if not with_holdout.is_feasible:
        raise InputError(
            "With the holdout at its usual traffic, and creators who have none at what they are "
            "promised, the others' limits cannot be met. Hold out fewer, or widen the limits."
        )
    last = _last_ratios(evidence, problem.size)[is_in]
    market = steadied(with_holdout, last, choices.max_change, warnings)
    best, prices = allocate(market)
    price = prices.common
    proposed = allocate(ruled)[0] if is_held.any() else best
    gain = market.surplus(best, price).sum()

    budget = choices.learning
    if budget is None:
        draws = draws_of(best)
        budget = experiment.default_budget(draws.std() / (abs(draws.mean()) or 1.0))
    general = within_delivery(choices.min_ratio, choices.max_ratio, evidence)
    random_ratios = experiment.random_ratios(
        float(general[0]), float(general[1]), choices.max_change
    )
    # The draw depends on the history alone, so a second run makes the same plan.
    seed = [zlib.crc32(start.encode()), zlib.crc32(np.asarray(problem.followers).tobytes())]
    precision = precision_of(rate_errors[is_in])
    arm = experiment.draw_arms(
        market, (best, prices), random_ratios, precision, budget, np.random.default_rng(seed)
    )
    is_random = ~np.isnan(arm)
    with_random = market.pinned(is_random, np.interp(arm, ARMS, random_ratios))
    final, final_prices = allocate(with_random)
    worth, own_price, reason, limit_prices = _reasons(
        problem, with_holdout, market, with_random, final, final_prices
    )
    reasons = np.where(owed > 0, "min_traffic", "no usual traffic").astype(object)
    reasons[is_in] = np.select([is_held, is_random], ["holdout", "random"], reason)

    lost_to_learning = gain - market.surplus(final, price).sum()
    lost_to_holdout = (market.surplus(proposed, price) - market.surplus(best, price)).sum()
    return Decision(
        usual=usual,
        traffic=spread(final * market.usual, owed),
        proposed=spread(proposed * market.usual, owed),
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
        worth=spread(worth, np.nan),
        price=spread(own_price, np.nan),
        reason=reasons.astype(str),
        limit_prices=limit_prices,
    )


def _last_ratios(evidence: PlanEvidence, size: int) -> np.ndarray:
    """Each creator's ratio in the last plan that shipped; 1 if it had none."""
    ratios = np.ones(size)
    deliveries = zip(evidence.periods, evidence.delivery.by_period, strict=True)
    if shipped := [period for period, delivery in deliveries if delivery.value > 0]:
        is_there = shipped[-1].place >= 0
        ratios[shipped[-1].place[is_there]] = shipped[-1].asked[is_there]
    return ratios


def _reasons(
    problem: Problem,
    ruled: Market,
    steady: Market,
    final: Market,
    ratios: np.ndarray,
    prices: Prices,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, dict[str, float]]:
    """The worth, price and reason of each creator in the market, and the limits' prices.

    `ruled` is the market before steady change, and `final` that with the random test.
    """
    is_in = np.asarray(problem.usual_traffic) > 0
    of_fields = own_limits(limit_fields_in_numpy(problem), problem.size)
    sides = []
    for name, allowed, tightest in zip(("floor", "cap"), of_fields, (np.max, np.min), strict=True):
        own, before, after = (getattr(one.limits, name) for one in (final, ruled, steady))
        bound = tightest(list(allowed.values()), axis=0)
        # A key's share is the market's own, since that may allow for delivery.
        side = {
            key: np.where((one == bound)[is_in], before, np.nan) for key, one in allowed.items()
        }
        side["max_change"] = np.where(after != before, after, np.nan)
        sides.append({key: np.where(own == after, one, np.nan) for key, one in side.items()})
    worth = final.marginal_worth(ratios)
    limits = final.limits
    price, reason, gains = find_reasons(worth, ratios * limits.usual, prices, limits, *sides)
    return worth, price, reason, {key: gain * final.total for key, gain in gains.items()}


def _delivered(market: Market, ratios: np.ndarray) -> np.ndarray:
    """The ratios that the platform is expected to deliver, within its total."""
    powers = ratios.clip(KNOTS[0]) ** market.delivery
    return powers * (market.total / (market.usual @ powers))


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

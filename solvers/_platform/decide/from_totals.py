"""Make one period's plan from the creators' totals, and the evidence of past plans.

1. Find what the followers of one usual view are worth to each creator.
2. Allocate the traffic, with the holdout at its usual traffic.
3. If that gains no more than noise, change as little as the rules allow.
4. Otherwise draw the random test, and allocate again around it.
"""

import zlib

import numpy as np

from jaxalloc._io.files.plan_file import ARMS
from jaxalloc._results.notices import Notices
from jaxalloc.solvers._platform.decide import experiment
from jaxalloc.solvers._platform.decide.allocate import KNOTS, Market, allocate
from jaxalloc.solvers._platform.decide.choices import PlanChoices
from jaxalloc.solvers._platform.decide.decision import Decision, last_ratios
from jaxalloc.solvers._platform.decide.grounds import Grounds, break_even
from jaxalloc.solvers._platform.decide.market import market_of, within_delivery
from jaxalloc.solvers._platform.decide.promise import check_sign, is_worth_moving, promise
from jaxalloc.solvers._platform.decide.room import reasons_for, steadied, with_holdout
from jaxalloc.solvers._platform.decide.rules import Ruled
from jaxalloc.solvers._platform.decide.worth import growth_of
from jaxalloc.solvers._platform.evidence.contrasts import precision_of, sizes_of
from jaxalloc.solvers._platform.evidence.gather import PlanEvidence
from jaxalloc.solvers._platform.evidence.totals import extra_followers


def decide_from_totals(
    ruled: Ruled,
    evidence: PlanEvidence,
    choices: PlanChoices,
    rate_errors: np.ndarray,
    has_revenue: bool,
    start: str,
    notices: Notices,
) -> Decision:
    """The plan from the date `start`. `rate_errors` are the relative errors of the rates."""
    problem = ruled.problem
    growth = growth_of(problem)
    daily = np.asarray(problem.usual_traffic)
    usual = float(problem.traffic) * choices.period * daily / daily.sum()
    is_in = usual > 0
    size = sizes_of(daily, evidence.reference)[is_in]
    usual_won = usual * growth.rate
    margin = growth.rate * evidence.belief.at_the_margin(growth.rate, usual)
    at_stake = (usual * margin)[is_in]
    free, owed = market_of(problem, evidence, growth.follower_value * margin, usual, size)

    def spread(values: np.ndarray, others: np.ndarray | float) -> np.ndarray:
        """Values of the creators with usual traffic, set among those of the others."""
        everyone = np.zeros(problem.size) + others
        everyone[is_in] = values
        return everyone

    def predicted_by(ratios: np.ndarray) -> np.ndarray:
        response = evidence.belief.mean_response(_delivered(market, ratios), size)
        return at_stake * (response - 1)

    def draws_of(ratios: np.ndarray) -> np.ndarray:
        delivered = _delivered(market, ratios)
        return extra_followers(at_stake, delivered, size, evidence.belief.draws)

    is_held = ruled.is_held[is_in] & free.allows_usual
    held = with_holdout(free, is_held)
    market = steadied(held, last_ratios(evidence, problem.size)[is_in], choices.max_change, notices)
    best, prices = allocate(market)
    price = prices.common
    gain = market.surplus(best, price).sum()

    # Where revenue is assumed, only followers can speak for a move.
    least = market.nearest_to_usual()
    moved = predicted_by(best) - predicted_by(least)
    over_least = moved.sum()
    if has_revenue:
        moved = moved * growth.follower_value[is_in]
        over_least = gain - market.surplus(least, price).sum()
    noise = np.linalg.norm(moved * rate_errors[is_in].clip(None, 1))
    is_moving = is_worth_moving(over_least, float(noise), notices)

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
    arm = experiment.draw_arms(
        market,
        (best, prices),
        random_ratios,
        precision_of(rate_errors[is_in]),
        budget * is_moving,
        np.random.default_rng(seed),
    )
    is_random = ~np.isnan(arm)
    with_random = market.pinned(is_random, np.interp(arm, ARMS, random_ratios))
    final, final_prices = allocate(with_random) if is_moving else (least, prices)
    proposed = final if not is_moving else allocate(free)[0] if is_held.any() else best

    worth = with_random.marginal_worth(final)
    rooms = (held, market, with_random)
    own_price, reason, limit_prices = reasons_for(problem, rooms, final, worth, final_prices)
    reasons = np.where(owed > 0, "min_traffic", "no usual traffic").astype(object)
    is_unchanged = (reason == "at the price") & (not is_moving)
    reasons[is_in] = np.select(
        [is_held, is_random, is_unchanged], ["holdout", "random", "no gain"], reason
    )

    value = growth.follower_value[is_in]
    first_rate, last_rate = (
        (one - market.capability) / np.where(value > 0, value, np.nan)
        for one in (market.marginal_worth(np.ones(len(final))), worth)
    )
    grounds = Grounds(
        rate=spread(first_rate, np.nan),
        break_even=spread(break_even(last_rate, worth - own_price, value), np.nan),
    )

    promised = promise(draws_of(final), evidence.fulfilment)
    check_sign(promised, has_revenue and gain > 0 and is_moving, notices)
    lost_to_learning = (gain - market.surplus(final, price).sum()) * is_moving
    unheld = best if is_moving else final
    return Decision(
        usual=usual,
        traffic=spread(final * market.usual, owed),
        proposed=spread(proposed * market.usual, owed),
        is_held=spread(is_held, 0) > 0,
        arm=spread(arm, np.nan),
        random_ratios=random_ratios,
        usual_won=usual_won,
        usual_lost=growth.lost * choices.period,
        predicted=spread(predicted_by(final), 0),
        follower_value=growth.follower_value,
        extra={"followed": promised},
        usual_outcomes={"followed": float(usual_won.sum())},
        learning_cost=float(max(lost_to_learning, 0) / gain) if gain > 0 else 0.0,
        holdout_cost=(
            float((market.surplus(proposed, price) - market.surplus(unheld, price)).sum()),
            float((predicted_by(proposed) - predicted_by(unheld)).sum()),
        ),
        worth=spread(worth, np.nan),
        price=spread(own_price, np.nan),
        reason=reasons.astype(str),
        limit_prices=limit_prices,
        grounds=grounds,
    )


def _delivered(market: Market, ratios: np.ndarray) -> np.ndarray:
    """The ratios that the platform is expected to deliver, within its total."""
    powers = ratios.clip(KNOTS[0]) ** market.delivery
    return powers * (market.total / (market.usual @ powers))

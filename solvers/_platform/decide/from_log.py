"""Make one period's plan from the ranker's log.

1. Find the room that the rules leave, and the boosts that win the most worth within it.
2. Estimate what they win, by `cross_fitting`.
3. If that is no more than noise, take the boosts that change as little as the rules allow.
"""

from dataclasses import replace

import numpy as np

from jaxalloc._results.notices import Notices
from jaxalloc.solvers._platform.decide.booster import Booster
from jaxalloc.solvers._platform.decide.boosts import Boosts
from jaxalloc.solvers._platform.decide.choices import PlanChoices
from jaxalloc.solvers._platform.decide.cross_fitting import GainPerView, cross_fitted
from jaxalloc.solvers._platform.decide.decision import Decision, last_ratios
from jaxalloc.solvers._platform.decide.grounds import Grounds, break_even, rates_at_the_cut
from jaxalloc.solvers._platform.decide.promise import (
    check_sign,
    is_worth_moving,
    normal_draws,
    promise,
)
from jaxalloc.solvers._platform.decide.recent import Requests
from jaxalloc.solvers._platform.decide.room import (
    Room,
    reasons_for,
    room_of,
    steadied,
    with_holdout,
)
from jaxalloc.solvers._platform.decide.rules import Ruled
from jaxalloc.solvers._platform.decide.tuning import BOOSTS
from jaxalloc.solvers._platform.decide.worth import growth_of
from jaxalloc.solvers._platform.evidence.gather import PlanEvidence
from jaxalloc.solvers._platform.evidence.logs import Margins

# The price of a limit on engagement is for giving up this much more of it.
_EASING = 0.01


def decide_from_log(
    ruled: Ruled,
    requests: Requests,
    margins: Margins,
    evidence: PlanEvidence,
    choices: PlanChoices,
    has_revenue: bool,
    notices: Notices,
) -> Decision:
    """The boosts for the coming period."""
    problem = ruled.problem
    growth = growth_of(problem)
    usual = choices.period * np.asarray(problem.usual_traffic)
    free, _ = room_of(problem, usual)
    is_held = ruled.is_held & free.allows_usual
    # Nothing is known of a creator who was never shown, so it is left as the ranker treats it.
    is_unknown = (requests.in_rates[:-1] == requests.in_rates[-1]) & free.allows_usual
    held = with_holdout(free, is_held)
    known = held.pinned(is_unknown, 1.0)
    known = known if known.is_feasible else held
    steady = steadied(known, last_ratios(evidence, problem.size), choices.max_change, notices)
    room = _shrunk(steady, notices) if evidence.is_losing else steady

    booster = Booster(requests, np.asarray(problem.capability), growth.follower_value, choices)
    best = booster.boosts(margins.rates, room.limits)
    found, gains, predicted = _chosen(booster, margins, room, best, notices)
    is_moving, is_forced = found is best, (room.nearest_to_usual() != 1).any()

    total = float(usual.sum())
    extra = {
        name: promise(
            total * normal_draws(*gain), evidence.fulfilment if name == "followed" else []
        )
        for name, gain in gains.items()
    }
    check_sign(extra["followed"], has_revenue and is_moving and not is_forced, notices)
    if predicted.sum():
        predicted *= gains["followed"].value / predicted.sum()

    ratios = (found.shares / room.limits.usual).clip(room.floor, room.cap)
    rooms = (held, steady, room)
    price, reason, limit_prices = reasons_for(problem, rooms, ratios, found.worth, found.prices)
    is_unchanged = (reason == "at the price") & (not is_moving)
    reason = np.select(
        [is_held, is_unknown, is_unchanged], ["holdout", "no usual traffic", "no gain"], reason
    )
    usual_outcomes = {name: total * margins.usual_rate(name) for name in margins.rates}
    if found.engagement_price:
        # Easing a limit of 0 by a part of itself would ease nothing.
        eased = _EASING * usual_outcomes["engagement"]
        limit_prices["max_engagement_lost"] = found.engagement_price * eased
    boosts = np.where(is_unknown & (ratios == 1), 0.0, found.boosts[:-1])
    first_rate, last_rate = (
        rates_at_the_cut(requests.candidates, one, margins.rates["followed"], requests.in_rates)
        for one in (np.zeros_like(best.boosts), best.boosts)
    )
    even = break_even(last_rate, found.worth - price, growth.follower_value)
    grounds = Grounds(
        rate=np.where(is_unknown, np.nan, first_rate),
        break_even=np.where(is_unknown, np.nan, even),
        trade=booster.trade(margins, room.limits, total) if is_moving else None,
    )
    return Decision(
        usual=usual,
        traffic=ratios * usual,
        proposed=ratios * usual,
        is_held=is_held,
        arm=np.full(problem.size, np.nan),
        usual_won=usual * growth.rate,
        usual_lost=growth.lost * choices.period,
        predicted=total * predicted,
        follower_value=growth.follower_value,
        extra=extra,
        usual_outcomes=usual_outcomes,
        worth=found.worth,
        price=price,
        reason=reason.astype(str),
        limit_prices=limit_prices,
        grounds=grounds,
        boost=boosts,
    )


def _least_change(booster: Booster, margins: Margins, room: Room, best: Boosts) -> Boosts:
    """The boosts that the rules force, with the worths and prices of the `best` ones."""
    least = room.nearest_to_usual()
    if (least == 1).all():
        return best._replace(boosts=np.zeros_like(best.boosts), shares=room.limits.usual)
    forced = booster.boosts(margins.rates, room.pinned(np.full(len(least), True), least).limits)
    return best._replace(boosts=forced.boosts, shares=forced.shares)


def _chosen(
    booster: Booster, margins: Margins, room: Room, best: Boosts, notices: Notices
) -> tuple[Boosts, dict[str, GainPerView], np.ndarray]:
    """The best boosts or the least change, its gains, and each creator's part of the follows."""
    changes, followed = booster.changes(best.boosts), margins.rates["followed"]
    halves = [
        booster.boosts(rates, room.limits, half).boosts for half, rates in enumerate(margins.halves)
    ]
    gains = cross_fitted(booster, changes, halves, margins)
    predicted = booster.predicted(followed, changes)

    least = _least_change(booster, margins, room, best)
    forced = booster.changes(least.boosts) if least.boosts.any() else changes.clear()
    over_least = booster.worth(margins.rates, changes) - booster.worth(margins.rates, forced)
    # What the rates overstate is put down to follows, which are the scarcest of the outcomes.
    value = float(np.average(booster.follower_value, weights=room.limits.usual))
    overstated = value * (predicted.sum() - gains["followed"].value)
    if is_worth_moving(over_least - overstated, value * gains["followed"].error, notices):
        return best, gains, predicted[:-1]
    gains = {
        name: GainPerView(value=float(booster.predicted(rates, forced).sum()), error=0.0)
        for name, rates in margins.rates.items()
    }
    return least, gains, booster.predicted(followed, forced)[:-1]


def _shrunk(room: Room, notices: Notices) -> Room:
    """The room of a plan after losses. Whatever the rules force stays."""
    notices.add(
        "plans_lost",
        "The holdout shows that recent boosts clearly lost followers, so the new ones are far "
        "smaller. Check that the ranker adds them to the logged scores, and what else has changed.",
    )
    least = room.nearest_to_usual()
    floor = least * (room.floor / least.clip(1e-12)) ** BOOSTS.shrinkage
    cap = least * (room.cap / least.clip(1e-12)) ** BOOSTS.shrinkage
    return replace(room, floor=floor, cap=cap)

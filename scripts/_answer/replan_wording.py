"""What `replan` says, in the terminal and on its page."""

import numpy as np

from jaxalloc._core.words import number, plural
from jaxalloc.scripts._answer.amounts import rounded, share, span, with_range
from jaxalloc.scripts._answer.moves import CHANGE_NOTHING, moves
from jaxalloc.scripts._answer.promise import (
    NO_REVENUE,
    forecast_doubts,
    money_words,
    who_is_in_a_burst,
    who_left,
)
from jaxalloc.scripts._answer.rules import PricedRule, follower_value, priced_rules
from jaxalloc.scripts._answer.so_far import has_shipped, is_measured, so_far
from jaxalloc.scripts._answer.summary import (
    NO_ENGAGEMENT,
    NO_MONEY,
    NOTHING_EXTRA,
    WHY_VIEWS_MOVE,
    Answer,
    Extra,
    Summary,
)
from jaxalloc.solvers import Measurement, PastPlan, Replan
from jaxalloc.solvers._platform.decide.choices import PlanChoices
from jaxalloc.solvers._platform.evidence.response import interval

# The multiples of usual traffic at which the response is put in words.
_DOUBLE_AND_HALF = np.array([2.0, 0.5])
_OF_THE_PLAN = ("change_nothing", "followers_traded")
_OF_THE_FIT = ("fit",)
# Before any evidence, the interval on γ is 1.2 wide. One of under half that rests on data.
_MEASURED_WIDTH = 0.6
PAST_HEADINGS = ["Plan from", "Promised", "Measured", "95 % interval"]


def summary(found: Replan) -> Summary:
    """What to do, what that should win and cost, whether it has worked, and what is wrong."""
    action = moves(found.to_frame())
    why = [one.text for one in found.notices if one.code in _OF_THE_PLAN]
    if action == CHANGE_NOTHING:
        extras, promised = [], NOTHING_EXTRA
    else:
        extras, promised = _extras(found), Answer("", tuple(_on_the_promise(found)))
        why = why or [WHY_VIEWS_MOVE]
    return Summary(
        action=Answer(action, tuple(why)),
        extras=tuple(extras),
        promise=promised,
        so_far=so_far(found),
        warnings=found.warnings,
    )


def _extras(found: Replan) -> list[Extra]:
    extras = [Extra("followers", found.extra_followers, found.usual["followers"])]
    if found.extra_engagement is not None:
        extras.append(Extra("engagement", found.extra_engagement, found.usual["engagement"]))
    if found.extra_revenue is not None:
        extras.append(Extra("revenue", found.extra_revenue, found.usual["revenue"], money_words))
    elif found.calibration.has_revenue:
        views = found.to_frame().select("traffic", "usual_traffic").to_numpy()
        planned, usual = (np.asarray(found.problem.capability) @ views).tolist()
        extras.append(Extra("revenue", Measurement(*[planned - usual] * 3), usual, money_words))
    return extras


def _on_the_promise(found: Replan) -> list[str]:
    lines = []
    if not (found.is_measured or found.has_boosts):
        lines.append("What an extra view wins is assumed, and not yet measured.")
    if _has_revenue(found):
        lines.append("Revenue is that of the views themselves.")
    if found.calibration.fee.basis == "fitted":
        fees = money_words(follower_value(found.problem) * found.extra_followers.value)
        lines.append(f"In time these followers should pay about {fees} more, in today's money.")
    if found.extra_engagement is None:
        lines.append(NO_ENGAGEMENT)
    if not _has_revenue(found):
        lines.append(NO_MONEY)
    return lines


def promise(found: Replan) -> str:
    """What the new plan should win, in a sentence."""
    extras = summary(found).extras
    if not extras:
        return "This plan should win nothing extra."
    line = f"This plan should win {extras[0].in_a_sentence('extra followers')}"
    parts = ", ".join(f"{one.percent} {one.name}" for one in extras if one.percent)
    return f"{line}: {parts}." if parts else f"{line}."


def record(found: Replan) -> list[str]:
    """Whether past plans have worked."""
    answer = so_far(found)
    first, *others = answer.lines
    return [f"Did it work so far? {answer.lead} {first}", *others]


def past_rows(found: Replan) -> list[list[str]]:
    """For each past plan: its first day, the followers promised and measured, and the interval."""
    return [[one.start, rounded(one.promised.value), *_measured_cells(one)] for one in found.past]


def _measured_cells(past: PastPlan) -> list[str]:
    if not has_shipped(past):
        return ["–", "no views moved"]
    return [rounded(past.won.value), span(past.won)] if is_measured(past) else ["–", "not measured"]


def on_the_measuring(found: Replan) -> list[str]:
    """How far the last plan was carried out, and the plain check. Neither is ever assumed."""
    lines = []
    if found.past and has_shipped(found.past[-1]):
        power = found.past[-1].delivered
        if power.high - power.low < _MEASURED_WIDTH:
            doubled = Measurement(*np.exp2([power.value, power.low, power.high]))
            times = with_range(doubled, "times as many", "{:.2f}".format)
            lines.append(f"Under the last plan, those meant to get twice their views got {times}.")
    if found.plain_difference is not None:
        plain = with_range(found.plain_difference, "followers")
        lines.append(f"The plain difference between boosted and held-out requests is {plain}.")
    return lines


def response(found: Replan) -> list[str]:
    """What doubling and halving a creator's traffic do to the followers that it wins."""

    def times(one: Measurement) -> str:
        return with_range(one, "times its usual new followers", "{:.2f}".format)

    draws = found.response_at(_DOUBLE_AND_HALF)
    doubled, halved = (interval(column.mean(), column) for column in draws.T)
    wins = "wins" if found.is_measured else "is assumed to win"
    return [
        f"With twice its usual traffic, a creator {wins} {times(doubled)}.",
        f"With half, it {wins} {times(halved)}.",
    ]


def parameters(found: Replan) -> str:
    """The two numbers of that response."""
    lift, diminishing = (
        with_range(one, words="{:.2f}".format) for one in (found.lift, found.diminishing_returns)
    )
    return (
        f"The lift is {lift}: the first extra view wins that part of what a usual view does. "
        f"Diminishing returns, or how fast further views win less, are {diminishing}."
    )


def learning(found: Replan) -> str:
    """What the random test costs."""
    count = int((found.to_frame()["group"] == "random").sum())
    if not count:
        return "The plan has no random test, so it will teach nothing more about extra traffic."
    aim = "keep measuring" if found.is_measured else "measure"
    return (
        f"To {aim} this, the traffic of {plural(count, 'creator')} is drawn at random. "
        f"That gives up {share(found.learning_cost)} of the plan's gain."
    )


def rules(found: Replan, choices: PlanChoices) -> list[PricedRule]:
    """The limits with their prices."""
    more = {}
    if np.isfinite(choices.max_change):
        factor = number(choices.max_change)
        more["max_change"] = f"Between plans, a ratio changes by a factor of {factor} at most"
    if (lost := choices.rules.values.get("max_engagement_lost")) is not None:
        more["max_engagement_lost"] = f"At most {share(lost)} of all engagement is given up"
    listed = priced_rules(found.problem, found.limit_prices, _has_revenue(found), more)
    unpriced = {
        "newcomer_share": (
            choices.rules.values.get("newcomer_share"),
            "Up to {} of all traffic is set aside to try newcomers",
        ),
        "holdout": (choices.holdout, "About {} of creators keep their usual traffic as a holdout"),
    }
    for key, (part, words) in unpriced.items():
        if part:
            listed.append(PricedRule(words.format(share(part)), key, "not priced"))
    return listed


def warnings(found: Replan) -> list[str]:
    """What calls for action, the worst first."""
    return list(found.warnings)


def notes(found: Replan) -> list[str]:
    """What else limits the answer, the worst first."""
    lines = []
    if not (found.is_measured or found.has_boosts):
        lines.append("What extra traffic wins is assumed until enough random tests measure it.")
    own = [one for one in found.notices if one.level == "note" and one.code not in _OF_THE_FIT]
    # What the plan does comes before how sure that is.
    lines = [one.text for one in own if one.code in _OF_THE_PLAN] + lines
    lines += [one.text for one in own if one.code not in _OF_THE_PLAN]
    if not found.has_boosts:
        lines += forecast_doubts(found.calibration.backtest)
        if found.past and found.is_measured:
            lines.append(
                "What plans won is estimated, not counted. A holdout gives a direct check."
            )
        lines += who_is_in_a_burst(found.in_a_burst)
        lines += who_left(found.calibration.departed)
    lines += on_the_measuring(found)
    return lines if _has_revenue(found) else [*lines, NO_REVENUE]


def notes_on_the_fit(found: Replan) -> list[str]:
    """What the data could not tell, in the model's terms."""
    return [one.text for one in found.notices if one.code in _OF_THE_FIT]


def _has_revenue(found: Replan) -> bool:
    return found.calibration.has_revenue or found.extra_revenue is not None

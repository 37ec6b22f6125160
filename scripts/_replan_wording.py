"""What `replan` says, in the terminal and on its page."""

import numpy as np

from jaxalloc._results.trial import Measurement
from jaxalloc._words import number, plural
from jaxalloc.scripts._amounts import rounded, share, signed_share, span, with_range
from jaxalloc.scripts._promise import NO_REVENUE, forecast_doubts, who_is_in_a_burst, who_left
from jaxalloc.scripts._rules import PricedRule, priced_rules
from jaxalloc.solvers._platform.decide.choices import PlanChoices
from jaxalloc.solvers._platform.evidence.response import interval
from jaxalloc.solvers._platform.result import Replan

# The multiples of usual traffic at which the response is put in words.
_DOUBLE_AND_HALF = np.array([2.0, 0.5])
_OF_THE_PLAN = ("change_nothing", "followers_traded")
_OF_THE_FIT = ("fit",)
PAST_HEADINGS = ["Plan from", "Promised", "Won", "95 % interval"]


def both_sides(found: Replan) -> str:
    """The promise as parts of the usual amounts, such as "+7.0 % followers, −1.0 % engagement"."""
    extra = {
        "followers": found.extra_followers,
        "engagement": found.extra_engagement,
        "revenue": found.extra_revenue,
    }
    changes = (
        f"{signed_share(one.value / found.usual[name])} {name}"
        for name, one in extra.items()
        if one is not None and found.usual[name] > 0
    )
    return ", ".join(changes)


def promise(found: Replan) -> str:
    """What the new plan should win."""
    line = f"This plan should win {with_range(found.extra_followers, 'extra followers')}"
    return f"{line}: {change}." if (change := both_sides(found)) else f"{line}."


def record(found: Replan) -> list[str]:
    """What past plans promised and won."""
    if not found.past:
        return ["No past plan has run yet."]
    promised = sum(one.promised.value for one in found.past)
    line = (
        f"{plural(len(found.past), 'past plan')} promised {rounded(promised)} and won "
        f"{with_range(found.won_so_far, 'extra followers')}."
    )
    return [line, *beside_followers(found)]


def beside_followers(found: Replan) -> list[str]:
    """What else the log shows of past plans."""
    others = {"engagement": found.engagement_so_far, "revenue": found.revenue_so_far}
    lines = [
        f"They changed {name} by {with_range(one)}."
        for name, one in others.items()
        if one is not None and one.low != one.high
    ]
    if found.plain_difference is not None:
        plain = with_range(found.plain_difference, "followers")
        lines.append(f"The plain difference between boosted and held-out requests is {plain}.")
    return lines


def past_rows(found: Replan) -> list[list[str]]:
    """For each past plan: its first day, the followers promised and won, and the interval."""
    return [
        [one.start, rounded(one.promised.value), rounded(one.won.value), span(one.won)]
        for one in found.past
    ]


def response(found: Replan) -> list[str]:
    """What doubling and halving a creator's traffic do to the followers that it wins."""

    def times(one: Measurement) -> str:
        return with_range(one, "times its usual new followers", "{:.2f}".format)

    draws = found._belief.draws.at(_DOUBLE_AND_HALF)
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
    listed = priced_rules(found._problem, found.limit_prices, _has_revenue(found), more)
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
    elif found.won_so_far.low < 0 < found.won_so_far.high:
        lines.append("It is too early to be sure that past plans have won anything.")
    own = [one for one in found.notices if one.level == "note" and one.code not in _OF_THE_FIT]
    # What the plan does comes before how sure that is.
    lines = [one.text for one in own if one.code in _OF_THE_PLAN] + lines
    lines += [one.text for one in own if one.code not in _OF_THE_PLAN]
    if not found.has_boosts:
        lines += forecast_doubts(found.calibration.backtest)
        if found.past:
            lines.append(
                "What plans won is estimated, not counted. A holdout gives a direct check."
            )
        lines += who_is_in_a_burst(found._in_a_burst)
        lines += who_left(found.calibration.departed)
    return lines if _has_revenue(found) else [*lines, NO_REVENUE]


def notes_on_the_fit(found: Replan) -> list[str]:
    """What the data could not tell, in the model's terms."""
    return [one.text for one in found.notices if one.code in _OF_THE_FIT]


def _has_revenue(found: Replan) -> bool:
    return bool(found.calibration._record.has_revenue) or found.extra_revenue is not None

"""What `replan` says, in the terminal and on its page."""

import numpy as np

from jaxalloc._results.trial import Measurement
from jaxalloc._words import number, plural
from jaxalloc.scripts._amounts import rounded, share, span, with_range
from jaxalloc.scripts._promise import NO_REVENUE, forecast_doubts, who_is_in_a_burst, who_left
from jaxalloc.scripts._rules import PricedRule, priced_rules
from jaxalloc.solvers._platform.decide.choices import PlanChoices
from jaxalloc.solvers._platform.evidence.response import interval
from jaxalloc.solvers._platform.result import Replan

# The multiples of usual traffic at which the response is put in words.
_DOUBLE_AND_HALF = np.array([2.0, 0.5])
PAST_HEADINGS = ["Plan from", "Promised", "Won", "95 % interval"]


def promise(found: Replan) -> str:
    """What the new plan should win."""
    return f"This plan should win {with_range(found.extra_followers, 'extra followers')}."


def record(found: Replan) -> str:
    """What past plans promised and won."""
    if not found.past:
        return "No past plan has run yet."
    promised = sum(one.promised.value for one in found.past)
    return (
        f"{plural(len(found.past), 'past plan')} promised {rounded(promised)} and won "
        f"{with_range(found.won_so_far, 'extra followers')}."
    )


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
    has_revenue = bool(found.calibration._record.has_revenue)
    listed = priced_rules(found._problem, found.limit_prices, has_revenue, more)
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
    has_lost = found.past and found.won_so_far.value < 0
    loss = "Past plans seem to have lost followers. Narrow the limits, and check by --holdout."
    return [*([loss] if has_lost else []), *found._urgent]


def notes(found: Replan) -> list[str]:
    """What else limits the answer, the worst first."""
    lines = []
    if not found.is_measured:
        lines.append("What extra traffic wins is assumed until enough random tests measure it.")
    elif found.won_so_far.low < 0 <= found.won_so_far.value:
        lines.append("It is too early to be sure that past plans have won anything.")
    lines += forecast_doubts(found.calibration.backtest)
    if found.past:
        lines.append("What plans won is estimated, not counted. A holdout gives a direct check.")
    lines += who_is_in_a_burst(found._in_a_burst)
    lines += who_left(found.calibration.departed)
    return lines if found.calibration._record.has_revenue else [*lines, NO_REVENUE]


def notes_on_the_fit(found: Replan) -> list[str]:
    """What the data could not tell, in the model's terms."""
    return [one for one in found.warnings if one not in found._urgent]

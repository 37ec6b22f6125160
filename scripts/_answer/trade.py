"""The trade of extra followers against the ranker's score, for several widths of the limits."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from jaxalloc import InputError
from jaxalloc.scripts._answer.amounts import rounded, span
from jaxalloc.scripts._terminal import output
from jaxalloc.solvers import Measurement, Pacer, Replan
from jaxalloc.solvers._platform.decide.choices import PlanChoices
from jaxalloc.solvers._platform.ranker.requests import RequestLog

# The chosen limits are raised to these powers: 0.5 to 2 also gives 0.84 to 1.19, and 0.35 to 2.83.
_POWERS = (0.25, 0.5, 1.0, 1.5)


@dataclass(frozen=True)
class Width:
    """What the plan under one pair of limits promises, and what it costs on the log."""

    min_ratio: float
    max_ratio: float
    is_chosen: bool
    extra_followers: Measurement
    relevance_kept: float
    score_lost: float


def trade(
    chosen: Replan,
    choices: PlanChoices,
    plan_again: Callable[[PlanChoices], Replan],
    log: RequestLog,
) -> list[Width]:
    """Plan under narrower and wider limits, and price each plan."""
    widths = []
    limits = ((choices.min_ratio**power, choices.max_ratio**power) for power in _POWERS)
    for low, high in dict.fromkeys(limits):
        other = replace(choices, min_ratio=low, max_ratio=high)
        is_chosen = (low, high) == (choices.min_ratio, choices.max_ratio)
        try:
            plan = chosen if is_chosen else plan_again(other)
        except InputError as error:
            words = f"The limits {low:.2f} to {high:.2f} are left out of the trade. {error}"
            output.say(f"Note: {words}", stderr=True)
            continue
        pacer = Pacer(plan, log)
        costs = (float(pacer.relevance_kept), float(pacer.score_lost))
        widths.append(Width(low, high, is_chosen, plan.extra_followers, *costs))
    return widths


def trade_table(widths: Sequence[Width]) -> dict[str, Any]:
    """The trade in words, as the report's tables take it."""
    rows = [
        [
            f"{one.min_ratio:.2f} to {one.max_ratio:.2f}" + " (this plan)" * one.is_chosen,
            f"{rounded(one.extra_followers.value)} ({span(one.extra_followers)})",
            "–" if math.isnan(one.relevance_kept) else output.percent(1 - one.relevance_kept),
            f"{one.score_lost:.3g}",
        ]
        for one in widths
    ]
    headings = [
        "Limits, times usual",
        "Extra followers (95 % interval)",
        "Score given up",
        "Per view",
    ]
    return {"headings": headings, "words": 1, "rows": rows, "rest": None}


def show_trade(widths: list[Width]) -> None:
    """Print that table."""
    table = trade_table(widths)
    output.show_rows(table["headings"], table["rows"], "Followers against the ranker's score")

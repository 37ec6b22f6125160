"""Whether past plans have worked, as far as that was measured."""

import math
from collections.abc import Sequence
from datetime import datetime, timedelta

from jaxalloc._core.words import plural
from jaxalloc.scripts._answer.amounts import rounded, with_range
from jaxalloc.scripts._answer.promise import money_words
from jaxalloc.scripts._answer.summary import Answer
from jaxalloc.solvers import Measurement, PastPlan, Replan

WON, LOST, TOO_EARLY = "Yes: it won followers.", "No: it lost followers.", "Too early to tell."
_MEASURED = ("holdout", "random test")
# A test at 5 % finds a gain four times in five once that is 2.8 standard errors, and not just 1.96.
_POWER = 2.8 / 1.96
# The estimate from random ratios starts from a prior by which plans win, so its interval may lie
# above 0 before the data say anything. It counts once it is within this part of itself.
_PRECISE = 0.5
_YEAR = timedelta(365)


def is_measured(past: PastPlan) -> bool:
    """Whether what a plan won rests on a random comparison."""
    return past.basis in _MEASURED


def has_shipped(past: PastPlan) -> bool:
    """Whether traffic moved as a plan asked, at least in part."""
    return past.delivered.value > 0


def so_far(found: Replan) -> Answer:
    """Yes, no, or too early to tell and when that should change."""
    if not found.past:
        first = f"No past plan has run yet. The first can be measured on {found.end}."
        return Answer(TOO_EARLY, (first,), "open")
    shipped = [one for one in found.past if has_shipped(one)]
    if not shipped:
        unmoved = f"No views are seen to have moved under {plural(len(found.past), 'past plan')}."
        return Answer("Nothing to measure yet.", (unmoved,), "open")
    measured = [one for one in shipped if is_measured(one)]
    if 2 * len(measured) < len(shipped):
        return _unmeasured(shipped)

    won, promised = found.won_so_far, sum(one.promised.value for one in found.past)
    plans = f"{plural(len(found.past), 'past plan')} since {found.past[0].start}"
    others = _beside_followers(found) + _gaps(len(found.past), len(shipped), len(measured))
    is_from_totals = shipped[-1].basis == "random test"
    # An interval of this half-width, over the gain, settles the question.
    needed = _PRECISE if is_from_totals else 1.0
    record = f"{plans} promised {rounded(promised)} and won {with_range(won, 'extra followers')}."
    if won.high < 0:
        return Answer(LOST, (record, *others), "bad")
    if won.low > 0 and (not is_from_totals or _half_width(won) <= needed * won.value):
        return Answer(WON, (record, *others), "good")
    if won.low <= 0 and won.high < promised:
        return Answer("No clear gain, and less than was promised.", (record, *others), "bad")
    unsure = (
        f"{plans} promised {rounded(promised)} extra followers. What they won may be anything from "
        f"{rounded(won.low)} to {rounded(won.high)} (95 % interval)."
    )
    when = _when(found, len(shipped), needed * sum(one.promised.value for one in shipped))
    return Answer(TOO_EARLY, (unsure, when, *others), "open")


def _unmeasured(shipped: Sequence[PastPlan]) -> Answer:
    ran = f"{plural(len(shipped), 'past plan')} ran"
    if shipped[-1].basis == "model":
        remedy = "To measure what they win, serve about a tenth of the viewers without boosts."
        return Answer("Not measured.", (f"{ran} with no holdout to compare with.", remedy), "open")
    lines = (
        f"{ran}, with too little at random to measure them by.",
        "There is no date yet by which we should know. A ranker's log with a holdout is fastest.",
    )
    return Answer(TOO_EARLY, lines, "open")


def _when(found: Replan, plans: int, needed: float) -> str:
    """Over n plans the gain grows as n and its error as √n. `needed` is the half-width so far."""
    start, end = map(datetime.fromisoformat, (found.start, found.end))
    growth = (_POWER * _half_width(found.won_so_far) / needed) ** 2 if needed > 0 else math.inf
    if plans * (growth - 1) > _YEAR / (end - start):
        return "At this rate it will take over a year to know. A larger holdout would shorten that."
    more = max(math.ceil(plans * (growth - 1)), 1)
    day, after = (start + more * (end - start)).date(), plural(more, "more plan")
    return f"If plans win what they promise, we should know by {day}, after {after}."


def _half_width(won: Measurement) -> float:
    return (won.high - won.low) / 2


def _beside_followers(found: Replan) -> tuple[str, ...]:
    others = {"engagement": found.engagement_so_far, "revenue": found.revenue_so_far}
    return tuple(_effect(name, one) for name, one in others.items() if one and one.low != one.high)


def _effect(name: str, change: Measurement) -> str:
    words = money_words if name == "revenue" else rounded
    if change.low > 0:
        return f"They added {with_range(change, f'in {name}', words)}."
    if change.high < 0:
        cost = Measurement(-change.value, -change.high, -change.low)
        return f"They cost {with_range(cost, f'in {name}', words)}."
    return f"Their effect on {name} is not clear yet: {words(change.low)} to {words(change.high)}."


def _gaps(plans: int, shipped: int, measured: int) -> tuple[str, ...]:
    counts = {
        "moved no views": plans - shipped,
        "had no holdout, so a model's estimate stands in": shipped - measured,
    }
    return tuple(f"{count:,} of them {words}." for words, count in counts.items() if count)

"""Whether a plan is worth following. Usual traffic is always a candidate, if the limits allow."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from jaxalloc import Problem
from jaxalloc._creators.problem import each, limit_fields_in_numpy, usual_shares
from jaxalloc._io.files.problem_file import ProblemFile
from jaxalloc._limits.limits import own_limits
from jaxalloc.scripts._answer.amounts import with_range
from jaxalloc.scripts._answer.promise import count_words, has_revenue, money_words, shows_long_run
from jaxalloc.scripts._answer.reasons import NO_CHANGE
from jaxalloc.solvers import Estimate, Outlook
from jaxalloc.solvers._gain import Gain

# A gain below this part of the NPV is the solver's error.
NO_GAIN = 1e-7


@dataclass(frozen=True)
class Advice:
    """What to make of the best plan.

    Attributes:
        change_nothing: whether usual traffic should take its place.
        reason: why; or else what the plan gives up, and what for. `None` if it simply gains.
    """

    change_nothing: bool = False
    reason: str | None = None

    @property
    def warnings(self) -> list[str]:
        """What must be read before a plan that does move traffic is used."""
        return [self.reason] if self.reason and not self.change_nothing else []


def advise(opened: ProblemFile, problem: Problem, gain: Gain, ahead: Outlook | None) -> Advice:
    """Judge the best plan for `problem` by its gain over usual traffic."""
    worth, figure = _worth(opened, gain, ahead)
    is_noise = worth.low <= 0 < worth.high
    if limits := _limits_against_usual(problem):
        forced = f"Usual traffic is ruled out by {' and '.join(limits)}"
        if worth.value < 0:
            return Advice(reason=f"{forced}, so even this best plan loses: it changes {figure}.")
        if is_noise:
            return Advice(reason=f"{forced}, and this best plan may lose: it changes {figure}.")
    elif gain.long_run <= NO_GAIN * gain.usual_npv:
        return Advice(True, "No other plan within the limits is expected to do better.")
    elif is_noise:
        return Advice(
            True,
            f"The best move would change {figure}. That is within noise: the history does "
            "not show that moving views gains anything.",
        )
    elif worth.value <= 0:
        return Advice(True, f"The best move is expected to lose: it would change {figure}.")
    return Advice(reason=_trade(opened, gain, ahead))


def _worth(opened: ProblemFile, gain: Gain, ahead: Outlook | None) -> tuple[Estimate, str]:
    """What the plan is for, as far as the data tell, and its change in words."""

    def told(
        what: str, own: float, expected: Estimate | None, words: Callable[[float], str]
    ) -> tuple[Estimate, str]:
        found = expected or Estimate(value=own, low=own, high=own, basis="assumed")
        return found, f"{what} by {with_range(found, words=words)}"

    if shows_long_run(opened):
        expected = ahead.gain_over_usual if ahead else None
        return told("revenue in the long run", gain.long_run, expected, money_words)
    if has_revenue(opened):
        expected = ahead.gain_in_period if ahead else None
        return told("revenue, with all future fees,", gain.in_period, expected, money_words)
    return told("followers", gain.followers, ahead.extra_followers if ahead else None, count_words)


def _limits_against_usual(problem: Problem) -> list[str]:
    """The keys of the limits that usual traffic breaks. It always keeps the joint ones."""
    floors, caps = own_limits(limit_fields_in_numpy(problem), problem.size)
    usual = np.asarray(usual_shares(problem) / each(problem, "count"))
    too_low = [key for key, floor in floors.items() if (floor > usual * (1 + NO_CHANGE)).any()]
    return too_low + [key for key, cap in caps.items() if (cap < usual * (1 - NO_CHANGE)).any()]


def _trade(opened: ProblemFile, gain: Gain, ahead: Outlook | None) -> str | None:
    """What a plan that gains on the whole gives up for it."""
    followers = ahead.extra_followers.value if ahead and ahead.extra_followers else gain.followers
    if followers >= 0:
        return None
    what_for = "revenue" if has_revenue(opened) else "faster growth later"
    return f"This plan gives up {count_words(-followers)} followers in the period, for {what_for}."


def without_gains(ahead: Outlook | None) -> Outlook | None:
    """The outlook of usual traffic, from that of the best plan."""
    if ahead is None:
        return None
    nothing = Estimate(value=0.0, low=0.0, high=0.0, basis="fitted")
    return replace(
        ahead,
        npv=None,
        gain_over_myopic=None,
        gain_over_usual=nothing,
        gain_in_period=nothing,
        gain_in_year=nothing,
        extra_followers=nothing,
    )

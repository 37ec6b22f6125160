"""What a plan promises over usual traffic, in words for the terminal and the report."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from jaxalloc._core.words import number, plural
from jaxalloc._io.history.moments import DAYS_IN_UNIT, days_in
from jaxalloc.scripts._answer.amounts import amount, decimal

if TYPE_CHECKING:
    from jaxalloc import Problem
    from jaxalloc._io.files.problem_file import ProblemFile
    from jaxalloc.solvers import Backtest, DecisionBacktest, Outlook
    from jaxalloc.solvers._gain import Gain

# A promise is fragile if one creator makes up more than this part of it.
_LARGE_PART = 0.25
# From so many on, followers are given as whole numbers.
_WHOLE_FOLLOWERS = 100
# A spreadsheet is worth a note once it leads the plan by this part of its gain.
_CLEAR_LEAD = 0.05
# A note names so many creators, and counts the rest.
_NAMED = 3
NO_REVENUE = "The history has no revenue, so the plan goes by followers alone."
# The model's parameters, for a reader who does not know its terms.
_PARAMETERS = {
    "capability": "revenue per view",
    "capacity": "the largest possible audience",
    "churn": "the rate of unfollows",
    "conversion": "followers per view",
    "discount rate": "the discount on later revenue",
    "fee": "what a follower pays",
}


def year_of(opened: "ProblemFile") -> float | None:
    """Twelve months in a file's unit of time; `None` unless it names one of known length."""
    days = days_in(opened.time_unit) if opened.time_unit else None
    return None if days is None else DAYS_IN_UNIT["year"] / days


def shows_long_run(opened: "ProblemFile") -> bool:
    """Whether figures over endless time are given. A calibration must have fitted capacity."""
    return opened.calibration is None or opened.calibration.capacity_is_fitted


def has_revenue(opened: "ProblemFile") -> bool:
    """Whether revenue per view is known: fitted, given to `calibrate`, or written in the file."""
    from jaxalloc.solvers._gain import counts_revenue_in_views

    record = opened.calibration
    if record is None or record.has_revenue:
        return True
    return not counts_revenue_in_views(opened.problem)


def revenue_unit(opened: "ProblemFile") -> str:
    """What revenue is counted in."""
    if not has_revenue(opened):
        return "in units of the advertising revenue from one view"
    is_fitted = opened.calibration and "capability" not in opened.calibration.assumed
    return "in the history's currency" if is_fitted else "in the problem file's currency"


def period_words(opened: "ProblemFile", length: float) -> str:
    """The coming period, such as "the next 7 days"."""
    unit = opened.time_unit.removesuffix("s") if opened.time_unit else None
    if length == 1:
        return f"the next {unit or 'unit of time'}"
    return f"the next {number(length)} {f'{unit}s' if unit else 'units of time'}"


def notes(
    opened: "ProblemFile",
    problem: "Problem",
    gain: "Gain | None",
    ahead: "Outlook | None",
    past: "DecisionBacktest | None",
) -> list[str]:
    """What limits a plan's promise, the worst first. `problem` is the one that was planned for."""
    record, ahead = opened.calibration, _with_gains(ahead)
    lines = []
    if gain is not None:
        lines.append(_on_lift(problem, ahead))
    if record is not None:
        lines += forecast_doubts(record.backtest)
    if past and past.lead is not None and past.lead < -_CLEAR_LEAD:
        lines.append(f"At past dates a simple spreadsheet did better, by {-100 * past.lead:.0f} %.")
    if gain is not None and gain.leader_part > _LARGE_PART:
        lines.append(
            f"One creator, {gain.leader!r}, makes up {100 * min(gain.leader_part, 1):.0f} % of the "
            "extra followers, so the result depends on how that one does."
        )
    if record is None:
        return lines
    if gain is not None and ahead is None:
        lines.append("These figures take the fit as exact. Plans tend to win less.")
    lines += who_left(record.departed or ())
    if not has_revenue(opened):
        lines.append(NO_REVENUE)
    if not shows_long_run(opened):
        lines.append("There is no figure for the long run: the data show no limit to growth yet.")
    assumed = ", ".join(_PARAMETERS.get(name, name) for name in record.assumed)
    return [*lines, f"The intervals leave out what was assumed: {assumed}."]


def forecast_doubts(backtest: "Backtest") -> list[str]:
    """A note on forecasts that are untested, or no better than a simple rule's."""
    if backtest.beats_baselines:
        return []
    if backtest.model is None:
        return ["The history is too short to test the forecasts of followers."]
    return ["On past weeks, the forecasts were not clearly better than a simple average's."]


def who_left(departed: Sequence[str]) -> list[str]:
    """A note on the creators who have left, if any have."""
    if not departed:
        return []
    return [f"These creators have left, and get nothing: {_first_few(departed)}."]


def who_is_in_a_burst(names: Sequence[str]) -> list[str]:
    """A note on the creators whose last week the plan takes for a passing burst."""
    if not names:
        return []
    return [
        "These creators had over twice their usual traffic last week, which the plan takes for a "
        f"passing burst: {_first_few(names)}. If it will last, give them a higher max_ratio."
    ]


def _first_few(names: Sequence[str]) -> str:
    others = len(names) - _NAMED
    rest = f" and {plural(others, 'other')}" if others > 0 else ""
    return ", ".join(names[:_NAMED]) + rest


def _with_gains(ahead: "Outlook | None") -> "Outlook | None":
    return ahead if ahead is not None and ahead.extra_followers is not None else None


def money_words(value: float) -> str:
    """Revenue, to as many figures as mean anything."""
    return amount(value, 3)


def count_words(value: float) -> str:
    """Followers: whole, unless they are few."""
    return f"{value:,.0f}" if abs(value) >= _WHOLE_FOLLOWERS else decimal(value, 3)


def _on_lift(problem: "Problem", ahead: "Outlook | None") -> str:
    """What the promise takes an extra view to win."""
    from jaxalloc._creators.problem import has_response

    if not has_response(problem):
        return "This assumes that an extra view wins as many followers as a usual one."
    lift = 1.0 if problem.lift is None else float(problem.lift)
    moved = f"the first extra view wins {lift:.2g} times the followers of a usual one"
    if ahead is not None and "lift" not in (ahead.left_out or ()):
        return f"The intervals cover the error of the trial, by which {moved}."
    return f"This takes it as exact that {moved}."

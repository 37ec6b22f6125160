"""What a plan promises over usual traffic, in words for the terminal and the report."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from jaxalloc._io.history.moments import DAYS_IN_UNIT, days_in
from jaxalloc._words import number

if TYPE_CHECKING:
    from jaxalloc._io.files.problem_file import ProblemFile
    from jaxalloc._problem import Problem
    from jaxalloc._results.calibration import Estimate, Outlook
    from jaxalloc.solvers._gain import Gain

# A promise is fragile if one creator makes up more than this part of it.
_LARGE_PART = 0.25
# From so many on, followers are given as whole numbers.
_WHOLE_FOLLOWERS = 100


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
        return "views' worth of advertising revenue"
    is_fitted = opened.calibration and "capability" not in opened.calibration.assumed
    return "in the history's currency" if is_fitted else "in the currency of capability"


def period_words(opened: "ProblemFile", length: float) -> str:
    """The coming period, such as "the next 7 days"."""
    unit = opened.time_unit.removesuffix("s") if opened.time_unit else None
    if length == 1:
        return f"the next {unit or 'unit of time'}"
    return f"the next {number(length)} {f'{unit}s' if unit else 'units of time'}"


def promise(
    opened: "ProblemFile",
    problem: "Problem",
    period: float,
    gain: "Gain",
    ahead: "Outlook | None",
    amount: Callable[[float, int], str] = number,
) -> list[str]:
    """A sentence for each figure: the outlook's where there is one, and else the model's own.

    `problem` is the one that was planned for, and `amount` writes a number to some digits.
    """
    if ahead is not None and ahead.extra_followers is None:
        ahead = None

    def money(value: float) -> str:
        return amount(value, 3)

    def count(value: float) -> str:
        return f"{value:,.0f}" if abs(value) >= _WHOLE_FOLLOWERS else number(value, 3)

    expected = ahead.extra_followers if ahead else None
    followers = _figure(gain.followers, expected, count, "extra followers")
    lines = [f"Against usual traffic, {period_words(opened, period)} should win {followers}."]
    unit = revenue_unit(opened)
    if gain.in_year is None:
        secured = _figure(gain.in_period, ahead.gain_in_period if ahead else None, money, unit)
        lines.append(f"With all their future fees, this period's plan gains {secured}.")
    else:
        secured = _figure(gain.in_year, ahead.gain_in_year if ahead else None, money, unit)
        lines.append(f"With their fees over twelve months, this period's plan gains {secured}.")
    if shows_long_run(opened):
        expected = ahead.gain_over_usual if ahead else None
        part = (expected.value if expected else gain.long_run) / gain.usual_npv
        lines.append(
            f"Keeping to such plans gains {_figure(gain.long_run, expected, money, unit)} in the "
            f"long run: {100 * part:.1f} % more than usual traffic earns."
        )
    else:
        lines.append("There is no figure for the long run, since the data cannot tell capacity.")

    if ahead is not None:
        lines.append(_left_out(ahead, problem))
    elif opened.calibration is not None:
        lines.append("These figures take the fit as exact. Plans tend to deliver less.")
    if gain.leader_part > _LARGE_PART:
        lines.append(
            f"One creator, {gain.leader!r}, makes up {100 * min(gain.leader_part, 1):.0f} % of the "
            "extra followers, so the result hangs on how that one does."
        )
    return lines


def _figure(
    own: float, estimate: "Estimate | None", words: Callable[[float], str], unit: str
) -> str:
    """The estimate with its unit and its interval, or else the model's `own` value."""
    if estimate is None:
        return f"{words(own)} {unit}"
    figure = f"{words(estimate.value)} {unit}"
    if estimate.low == estimate.high:
        return figure
    return f"{figure} (95 % confidence: {words(estimate.low)} to {words(estimate.high)})"


def _left_out(ahead: "Outlook", problem: "Problem") -> str:
    """What the intervals do not cover."""
    assumed = [name for name in ahead.left_out or () if name != "lift"]
    lift = 1.0 if problem.lift is None else float(problem.lift)
    moved = f"a moved view wins {lift:.2g} times the followers of a usual one"
    if "lift" not in (ahead.left_out or ()):
        on_lift = f"They cover the error of the trial, by which {moved}."
    elif problem.lift is None:
        on_lift = "They also assume that a moved view wins as many followers as a usual one."
    else:
        on_lift = f"They also take it as exact that {moved}."
    return f"The intervals leave out what was assumed: {', '.join(assumed)}. {on_lift}"

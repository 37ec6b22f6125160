"""What a trial measured, in words for the terminal and the report."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from jaxalloc._core.words import number

if TYPE_CHECKING:
    from jaxalloc.solvers import Evaluation, Measurement


def findings(found: "Evaluation") -> list[str]:
    """A line for each figure, with its 95 % interval in brackets."""
    carried_out = _ranged(found.delivered, lambda part: f"{round(100 * part)} %")
    lines = [
        f"Carried out: {carried_out} of the planned change in traffic.",
        f"Gain: {_ranged(found.gain, _amount)} followers; {_amount(found.promised)} were promised.",
    ]
    if found.revenue_gain and found.promised_revenue is not None:
        lines.append(
            f"Revenue: {_ranged(found.revenue_gain, _amount)}, with those followers' future fees; "
            f"{_amount(found.promised_revenue)} was promised."
        )
    if found.lift is None:
        return [*lines, "Lift: unknown."]
    lift = _ranged(found.lift, lambda value: f"{round(value, 2) + 0.0:.2f}")
    return [*lines, f"Lift: {lift}. An extra view won that many times a usual view's followers."]


def lift_to_plan_with(lift: "Measurement") -> float:
    """The estimate, but not below 0, and above 1 only as far as the whole interval is."""
    return min(max(lift.value, 0.0), max(lift.low, 1.0))


def _amount(value: float) -> str:
    return number(value, 3)


def _ranged(found: "Measurement", words: Callable[[float], str]) -> str:
    return f"{words(found.value)} ({words(found.low)} to {words(found.high)})"

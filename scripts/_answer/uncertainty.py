"""How `calibrate` and `plan` show how sure a result is."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from jaxalloc._core.words import number
from jaxalloc.scripts._terminal import output

if TYPE_CHECKING:
    from jaxalloc._results.calibration import CalibrationRecord, DecisionBacktest, Estimate, Outlook


def with_interval(value: float, low: float, high: float | None, digits: int = 3) -> str:
    """A value followed by its interval, if it has one."""
    if low == high:
        return number(value, digits)
    upper = "or more" if high is None else f"to {number(high, digits)}"
    return f"{number(value, digits)} ({number(low, digits)} {upper})"


def described(estimate: "Estimate", digits: int = 4) -> str:
    """An estimate followed by its interval."""
    return with_interval(estimate.value, estimate.low, estimate.high, digits)


def show_trust(
    record: "CalibrationRecord", outlook: "Outlook | None", past: "DecisionBacktest | None"
) -> None:
    """Print who has left, the intervals on the NPV, what was assumed, and the backtests."""
    from jaxalloc.solvers._calibration.intervals import listed

    output.say()
    if record.departed:
        output.say(f"Have left, and get nothing: {listed(record.departed)}.")
    if outlook and outlook.npv and outlook.gain_over_myopic and record.capacity_is_fitted:
        output.say(f"NPV, with 95 % interval: {described(outlook.npv)}")
        output.say(f"Gain over myopic: {described(outlook.gain_over_myopic)}")
    if outlook and outlook.note:
        output.say(outlook.note)
    output.say(f"Assumed, not fitted: {', '.join(record.assumed)}.")
    output.say(f"Backtest: {record.backtest.verdict}")
    if past:
        output.say(f"Backtest of the plan: {past.verdict}")


def outlook_result(outlook: "Outlook") -> dict[str, Any]:
    """An outlook for `--json`. Its chances go with the creators, and its backtest beside it."""
    elsewhere = ("served_probability", "decision_backtest")
    return {key: value for key, value in asdict(outlook).items() if key not in elsewhere}

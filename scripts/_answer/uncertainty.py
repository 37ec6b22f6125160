"""How `calibrate` and `plan` show how sure a result is."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from jaxalloc._core.words import number
from jaxalloc.scripts._terminal import output

if TYPE_CHECKING:
    from jaxalloc._results.calibration import CalibrationRecord
    from jaxalloc.solvers import Calibration, DecisionBacktest, Estimate, Outlook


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
    fit: "Calibration | CalibrationRecord", past: "DecisionBacktest | None", *lines: str
) -> None:
    """Print who has left, any further lines, what was assumed, and the backtests."""
    from jaxalloc.solvers._calibration.intervals import listed

    output.say()
    if fit.departed:
        output.say(f"Have left, and get nothing: {listed(fit.departed)}.")
    for line in lines:
        output.say(line)
    output.say(f"Assumed, not fitted: {', '.join(fit.assumed)}.")
    output.say(f"Backtest: {fit.backtest.verdict}")
    if past:
        output.say(f"Backtest of the plan: {past.verdict}")


def outlook_lines(record: "CalibrationRecord", outlook: "Outlook | None") -> Iterator[str]:
    """The intervals on the NPV, where the fit supports them, and the outlook's note."""
    if outlook and outlook.npv and outlook.gain_over_myopic and record.capacity_is_fitted:
        yield f"NPV, with 95 % interval: {described(outlook.npv)}"
        yield f"Gain over myopic: {described(outlook.gain_over_myopic)}"
    if outlook and outlook.note:
        yield outlook.note


def outlook_result(outlook: "Outlook") -> dict[str, Any]:
    """An outlook for `--json`. Its chances go with the creators, and its backtest beside it."""
    elsewhere = ("served_probability", "decision_backtest")
    return {key: value for key, value in asdict(outlook).items() if key not in elsewhere}

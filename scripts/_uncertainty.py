"""How `calibrate` and `plan` show how sure a result is."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from jaxalloc._words import number
from jaxalloc.scripts import _output as output

if TYPE_CHECKING:
    from jaxalloc._results.calibration import CalibrationRecord, Estimate, Outlook


def with_interval(value: float, low: float, high: float | None, digits: int = 3) -> str:
    """A value followed by its interval, if it has one."""
    if low == high:
        return number(value, digits)
    upper = "or more" if high is None else f"to {number(high, digits)}"
    return f"{number(value, digits)} ({number(low, digits)} {upper})"


def described(estimate: "Estimate", digits: int = 4) -> str:
    return with_interval(estimate.value, estimate.low, estimate.high, digits)


def chance(value: float) -> str:
    return f"{100 * value:.0f} %"


def show_trust(record: "CalibrationRecord", outlook: "Outlook | None") -> None:
    """Print the intervals on the decision, what was assumed, and the backtests' verdicts."""
    output.say()
    if outlook and outlook.npv and outlook.gain_over_myopic:
        output.say(f"NPV, with 95 % interval: {described(outlook.npv)}")
        output.say(f"Gain over myopic: {described(outlook.gain_over_myopic)}")
    if outlook and outlook.gain_over_usual and outlook.gain_in_period and outlook.extra_followers:
        extra = outlook.extra_followers
        followers = f"{extra.value:,.0f} ({extra.low:,.0f} to {extra.high:,.0f})"
        output.say(
            f"Gain over usual traffic, in the long run: {described(outlook.gain_over_usual)}"
        )
        output.say(
            f"Secured in the next {outlook.period:g} days: {described(outlook.gain_in_period)}, "
            f"with {followers} extra followers"
        )
    if outlook and outlook.note:
        output.say(outlook.note)
    output.say(f"Assumed, not fitted: {', '.join(record.assumed)}.")
    output.say(f"Backtest: {record.backtest.verdict}")
    if record.decision_backtest:
        output.say(f"Backtest of the plan: {record.decision_backtest.verdict}")


def outlook_result(outlook: "Outlook") -> dict[str, Any]:
    """The same for `--json`; the chances go with the creators."""
    return {key: value for key, value in asdict(outlook).items() if key != "served_probability"}

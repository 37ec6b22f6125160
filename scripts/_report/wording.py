"""The decision in plain words."""

import numpy as np

from jaxalloc._io.files.record import Estimate
from jaxalloc._status import Status, status_message
from jaxalloc._words import number
from jaxalloc.scripts._report.findings import Findings

POLICIES = {
    "optimal": "this plan",
    "even_types": "this plan, with each type split evenly",
    "myopic": "giving everything to the best earner per view",
    "follower_base": "ranking by follower count, tuned",
    "follower_growth": "ranking by follower growth, tuned",
    "index_rule": "ranking by the index",
    "even_split": "splitting traffic evenly",
    "proportional": "splitting traffic in proportion to followers",
}
_NAMED = 3
# These marks keep a name in a right-to-left script from reordering the words around it.
_ISOLATED = "\N{FIRST STRONG ISOLATE}{}\N{POP DIRECTIONAL ISOLATE}"


def share(fraction: float) -> str:
    """A percentage that rounds neither a little to nothing nor most to all."""
    percent = 100 * fraction
    if 1e-7 < percent < 0.05:
        return "<\N{NO-BREAK SPACE}0.1\N{NO-BREAK SPACE}%"
    digits = 2 if 99.95 <= percent < 100 - 1e-7 else 1
    return f"{round(percent, digits) + 0.0:,.{digits}f}\N{NO-BREAK SPACE}%"


def amount(value: float, digits: int = 4) -> str:
    """A number short enough for a phone's column."""
    for size, word in ((1e12, "tn"), (1e9, "bn"), (1e6, "M")):
        if abs(value) >= size:
            return f"{number(value / size, digits)}\N{NO-BREAK SPACE}{word}"
    return number(value, digits)


def period_words(found: Findings) -> str:
    """The coming period, such as "the next 7 days"."""
    length, unit = float(found.plan.period), found.opened.time_unit
    one, many = (
        f"{unit.removesuffix('s')}{end}" if unit else f"unit{end} of time" for end in ("", "s")
    )
    return f"the next {one}" if length == 1 else f"the next {number(length)} {many}"


def who(found: Findings) -> str:
    """Who gets the traffic."""
    shares, problem = np.asarray(found.plan.share), found.solution.problem
    served = int((shares > 0).sum())
    if not served:
        return f"There is no traffic to give in {period_words(found)}."
    named = [
        f"{_ISOLATED.format(problem.labels[entry])} ({share(shares[entry])})"
        for entry in np.argsort(-shares, kind="stable")[: min(served, _NAMED)]
    ]
    listed = " and ".join(filter(None, [", ".join(named[:-1]), named[-1]]))
    opening = f"In {period_words(found)}, give the traffic to"
    if served <= _NAMED:
        return f"{opening} {listed}."
    kind = "creators" if problem.count is None else "types of creator"
    return f"{opening} {served:,} of the {problem.size:,} {kind}, led by {listed}."


def worth(found: Findings) -> str:
    """What that earns over today's rule."""
    npv, rule = float(found.solution.npv), POLICIES[found.baseline]
    total = f"Following the whole schedule earns {number(npv, 5)} in today's money."
    if found.gain <= 1e-7 * npv:
        return f"{total} That is no more than today's rule of {rule}."
    more = f"{number(found.gain, 4)}, or {share(found.gain / (npv - found.gain))},"
    return f"{total} That is {more} more than today's rule of {rule}."


def certainty(found: Findings) -> list[str]:
    """How sure that is: of the fit, if there is one, and then of the solver."""
    record, ahead, solution = found.opened.calibration, found.outlook, found.solution
    if record is None:
        lines = ["The parameters are taken as given: an error in them is not allowed for."]
    else:
        lines = [f"Tested on held-out days: {record.backtest.verdict}"]
        if ahead and ahead.npv and ahead.gain_over_myopic:
            lines.append(
                f"With 95\N{NO-BREAK SPACE}% confidence the schedule earns {_span(ahead.npv)}, "
                f"which is {_span(ahead.gain_over_myopic)} more than {POLICIES['myopic']}."
            )
        lines += [ahead.note] if ahead and ahead.note else []
        lines.append(f"Assumed, not measured: {', '.join(record.assumed)}.")
    if solution.status != Status.converged:
        return [status_message(solution.status), *lines]
    if solution.method == "index":
        return [*lines, "Under the model, no other schedule earns more."]
    room = float(solution.upper_bound / solution.npv - 1)
    if not np.isfinite(room):
        return [*lines, "No small change improves the schedule, but a quite different one might."]
    return [*lines, f"Under the model, the most that another schedule could add is {share(room)}."]


def _span(estimate: Estimate) -> str:
    return f"{number(estimate.low, 4)} to {number(estimate.high, 4)}"

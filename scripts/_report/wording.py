"""The decision in plain words."""

import numpy as np

from jaxalloc._problem import each, has_ratios
from jaxalloc._results.calibration import Estimate
from jaxalloc._status import Status, status_message
from jaxalloc._words import WHOLE_FROM, number, whole
from jaxalloc.scripts import _promise as promises
from jaxalloc.scripts._gain import NO_CHANGE
from jaxalloc.scripts._report.findings import Findings
from jaxalloc.solvers._gain import beyond_usual

POLICIES = {
    "optimal": "this plan",
    "usual": "usual traffic",
    "even_types": "this plan, with each type split evenly",
    "myopic": "serving the best earners per view first",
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


def counted(value: float, largest: float) -> str:
    """Views or followers: whole, unless even the `largest` of their kind is a small number."""
    return whole(value) if largest >= WHOLE_FROM and abs(value) < 1e6 else amount(value)


def limits_words(found: Findings) -> str:
    """The band around usual traffic, such as "between 0.5 and 2 times its usual traffic"."""
    problem = found.plan.problem
    low, high = np.min(each(problem, "min_ratio")), np.max(each(problem, "max_ratio"))
    band = f"between {low:.3g} and {high:.3g}" if np.isfinite(high) else f"at least {low:.3g}"
    unless = "" if problem.min_traffic is None else ", unless it is promised more"
    return f"{band} times its usual traffic{unless}"


def period_words(found: Findings) -> str:
    """The coming period, such as "the next 7 days"."""
    return promises.period_words(found.opened, float(found.plan.period))


def who(found: Findings) -> str:
    """Who gets the traffic."""
    shares, problem = np.asarray(found.plan.share), found.solution.problem
    served = int((shares > 0).sum())
    if not served:
        return f"There is no traffic to give in {period_words(found)}."
    if has_ratios(problem):
        ratio = np.asarray(found.plan.ratio)
        change = np.asarray(found.plan.traffic) - np.asarray(found.plan.usual_traffic)
        moved = change.clip(0).sum() / float(found.plan.traffic.sum())
        return (
            f"In {period_words(found)}, move {share(moved)} of the traffic: "
            f"{(ratio > 1 + NO_CHANGE).sum():,} creators get more than usual, and "
            f"{(ratio < 1 - NO_CHANGE).sum():,} get less. Each stays {limits_words(found)}."
        )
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


def worth(found: Findings) -> list[str]:
    """What that earns over today's rule."""
    is_over_usual = found.baseline == "usual" or not found.shows_long_run
    if is_over_usual and found.over_usual is not None:
        problem, period = found.plan.problem, float(found.plan.period)
        gain, ahead = found.over_usual, found.outlook
        return promises.promise(found.opened, problem, period, gain, ahead, amount)
    if not found.shows_long_run:
        return ["There is no figure for the long run, since the data cannot tell capacity."]
    npv, rule = float(found.solution.npv), POLICIES[found.baseline]
    total = f"Following the whole schedule earns {number(npv, 5)} in today's money."
    if found.gain <= 1e-7 * npv:
        return [f"{total} That is no more than today's rule of {rule}."]
    more = f"{number(found.gain, 4)}, or {share(found.gain / (npv - found.gain))},"
    over = found.outlook and found.baseline == "myopic" and found.outlook.gain_over_myopic
    return [f"{total} That is {more} more than today's rule of {rule}{_interval(over or None)}."]


def certainty(found: Findings) -> list[str]:
    """How sure that is: of the fit, if there is one, and then of the solver."""
    record, ahead, solution = found.opened.calibration, found.outlook, found.solution
    lines = [warning] if (warning := beyond_usual(found.plan)) else []
    if record is None:
        lines.append("The parameters are taken as given: an error in them is not allowed for.")
    else:
        lines.append(f"The forecasts, tested on held-out days: {record.backtest.verdict}")
        if found.decision_backtest:
            lines.append(f"The plan, tested on held-out days: {found.decision_backtest.verdict}")
        if ahead and ahead.npv and found.baseline != "usual" and found.shows_long_run:
            earns = f"{number(ahead.npv.low, 4)} to {number(ahead.npv.high, 4)}"
            lines.append(f"With 95\N{NO-BREAK SPACE}% confidence the schedule earns {earns}.")
        lines.append(f"Assumed, not measured: {', '.join(record.assumed)}.")
    if solution.status != Status.converged:
        return [status_message(solution.status), *lines]
    if solution.index is not None:
        return [*lines, "Under the model, no other schedule earns more."]
    room, scale, to = found.upper_bound - float(solution.npv), float(solution.npv), ""
    if found.baseline == "usual" and found.gain > 0:
        scale, to = found.gain, " to the gain"
    if not room < scale:
        return [*lines, "No small change improves the schedule, but a quite different one might."]
    return [
        *lines,
        f"Under the model, the most that another schedule could add{to} is {share(room / scale)}.",
    ]


def _interval(estimate: Estimate | None) -> str:
    if estimate is None or estimate.low == estimate.high:
        return ""
    low, high = amount(estimate.low, 3), amount(estimate.high, 3)
    return f" (95\N{NO-BREAK SPACE}% confidence: {low} to {high})"

"""The decision in plain words."""

from collections.abc import Callable

import numpy as np

from jaxalloc._problem import has_ratios, has_response
from jaxalloc._results.calibration import Estimate
from jaxalloc._results.trial import Evaluation
from jaxalloc._status import Status, status_message
from jaxalloc._words import number, plural
from jaxalloc.scripts import _promise as promises
from jaxalloc.scripts._advice import CHANGE_NOTHING, NO_GAIN
from jaxalloc.scripts._amounts import rounded, share, span
from jaxalloc.scripts._answer import moves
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


def period_words(found: Findings) -> str:
    """The coming period, such as "the next 7 days"."""
    return promises.period_words(found.opened, float(found.plan.period))


def action(found: Findings) -> list[str]:
    """Who gets the traffic: the answer, and then what adds to it."""
    rows, problem = found.plan.to_frame(), found.solution.problem
    shares = rows["share"].to_numpy()
    served = int((shares > 0).sum())
    if not served:
        return [f"There is no traffic to give in {period_words(found)}."]
    if found.advice.change_nothing:
        return [CHANGE_NOTHING, str(found.advice.reason)]
    if has_ratios(problem):
        why = "The views go to the creators whose extra views are worth the most."
        return [moves(rows), why]
    kind = "creators" if problem.count is None else "types of creator"
    largest = np.argsort(-shares, kind="stable")[: min(served, _NAMED)]
    return [
        f"Give the traffic to {served:,} of the {problem.size:,} {kind}.",
        *(f"{share(shares[entry])} goes to {problem.labels[entry]}" for entry in largest),
    ]


def promise(found: Findings) -> list[str]:
    """What that earns over today's rule: the figure, and then what it means."""
    if found.advice.change_nothing:
        return ["Nothing extra", "Followers and revenue grow as usual."]
    is_over_usual = found.baseline == "usual" or not found.shows_long_run
    if is_over_usual and found.over_usual is not None:
        gain, ahead = found.over_usual, found.outlook
        expected = ahead.extra_followers if ahead else None
        followers = promises.count_words(expected.value if expected else gain.followers)
        interval = _interval(expected, promises.count_words)
        lines = [
            f"{followers} extra followers",
            f"That is on top of usual growth{interval}.",
        ]
        lines += promises.revenue_lines(found.opened, gain, ahead)
        if not has_response(found.plan.problem):
            lines.append("It assumes that extra views win as many followers as usual ones.")
        return lines
    if not found.shows_long_run:
        return ["No figure", "The data show no limit to growth yet, so the long run is unknown."]
    npv, rule = float(found.solution.npv), POLICIES[found.baseline]
    total = f"The whole schedule earns revenue of {number(npv, 5)}, discounted to today."
    if found.gain <= NO_GAIN * npv:
        return ["No more than today", f"{total} So does today's rule of {rule}."]
    over = found.outlook and found.baseline == "myopic" and found.outlook.gain_over_myopic
    return [
        f"{share(found.gain / (npv - found.gain))} more revenue",
        f"{total} That is {number(found.gain, 4)} more than today's rule of "
        f"{rule}{_interval(over or None, promises.money_words)}.",
    ]


def past(found: Findings, trial: Evaluation | None) -> list[str]:
    """What a trial measured, or else that nothing has been, with what a backtest suggests."""
    if trial is not None:
        return [
            f"{rounded(trial.gain.value)} extra followers",
            f"That is what a trial measured (95 % interval: {span(trial.gain)}). The promise was "
            f"{rounded(trial.promised)} followers.",
        ]
    lines = ["Not measured yet."]
    if backtest := found.decision_backtest:
        lines.append(
            f"On paper, plans at {plural(backtest.cuts, 'past date')} would have won "
            f"{100 * backtest.fraction:.0f} % of what they promised, if extra views win as many "
            "followers as usual ones."
        )
    return [*lines, "Plans made with “jaxalloc replan” are measured week by week."]


def warnings(found: Findings) -> list[str]:
    """What must be read before the plan is used."""
    status = found.solution.status
    lines = [status_message(status)] if status != Status.converged else []
    return lines + found.advice.warnings + [one for one in [beyond_usual(found.plan)] if one]


def certainty(found: Findings) -> list[str]:
    """How sure the promise is: of the fit, if there is one, and then of the solver."""
    record, ahead = found.opened.calibration, found.outlook
    lines = promises.notes(
        found.opened, found.plan.problem, found.over_usual, ahead, found.decision_backtest
    )
    if record is None:
        lines.append("The problem's values are taken as given: errors in them are not allowed for.")
    elif ahead and ahead.npv and found.baseline != "usual" and found.shows_long_run:
        earns = f"{number(ahead.npv.low, 4)} to {number(ahead.npv.high, 4)}"
        lines.append(f"The 95 % interval on the schedule's revenue is {earns}.")
    if found.over_usual is None:
        lines.append("Followers are taken to come from traffic alone. Only a trial can show that.")
    lines.append("Creators are taken to grow independently, and to keep their revenue per view.")
    return lines + _on_the_solver(found)


def backtests(found: Findings) -> list[str]:
    """The tests of the fit in full, for an analyst."""
    record, lines = found.opened.calibration, []
    if record is not None:
        lines.append(f"The forecasts, tested on held-out days: {record.backtest.verdict}")
    if found.decision_backtest:
        lines.append(f"The plan, tested on held-out days: {found.decision_backtest.verdict}")
    if found.outlook and found.outlook.note:
        lines.append(found.outlook.note)
    return lines


def _on_the_solver(found: Findings) -> list[str]:
    solution = found.solution
    if solution.status != Status.converged or found.advice.change_nothing:
        return []
    if solution.index is not None:
        return ["Under the model, no other schedule earns more."]
    room = found.upper_bound - float(solution.npv)
    is_of_gain = found.baseline == "usual" and found.gain > 0
    scale, what = (found.gain, "gain") if is_of_gain else (float(solution.npv), "revenue")
    if not room < scale:
        return ["No small change improves the schedule, but a quite different one might."]
    return [
        f"In the model, another schedule could add at most {share(room / scale)} to the {what}."
    ]


def _interval(estimate: Estimate | None, words: Callable[[float], str]) -> str:
    if estimate is None or estimate.low == estimate.high:
        return ""
    return f" (95 % interval: {words(estimate.low)} to {words(estimate.high)})"

"""The decision in plain words."""

from collections.abc import Callable

import numpy as np

from jaxalloc import Status
from jaxalloc._core.status import status_message
from jaxalloc._core.words import number, plural
from jaxalloc._creators.problem import has_ratios, has_response
from jaxalloc.scripts._answer import promise as promises
from jaxalloc.scripts._answer.advice import NO_GAIN
from jaxalloc.scripts._answer.amounts import amount, rounded, share, span, with_range
from jaxalloc.scripts._answer.moves import CHANGE_NOTHING, moves
from jaxalloc.scripts._answer.so_far import LOST, TOO_EARLY, WON
from jaxalloc.scripts._answer.summary import (
    NO_ENGAGEMENT,
    NO_MONEY,
    NOTHING_EXTRA,
    WHY_VIEWS_MOVE,
    Answer,
    Extra,
    Summary,
)
from jaxalloc.scripts._report.findings import Findings
from jaxalloc.solvers import Estimate, Evaluation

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


def summary(found: Findings, trial: Evaluation | None) -> Summary:
    """What to do, what that should win and cost, whether it has worked, and what is wrong."""
    status = found.solution.status
    unsolved = [status_message(status)] if status != Status.converged else []
    extras, promise = _promise(found)
    return Summary(
        action=_action(found),
        extras=extras,
        promise=promise,
        so_far=_untried(found) if trial is None else _tried(trial),
        warnings=(*unsolved, *found.judged.warnings),
    )


def _action(found: Findings) -> Answer:
    rows, problem = found.plan.to_frame(), found.solution.problem
    shares = rows["share"].to_numpy()
    served = int((shares > 0).sum())
    if not served:
        return Answer(f"There is no traffic to give in {period_words(found)}.")
    if found.changes_nothing:
        return Answer(CHANGE_NOTHING, (str(found.judged.advice.reason),))
    if has_ratios(problem):
        return Answer(moves(rows), (WHY_VIEWS_MOVE,))
    kind = "creators" if problem.count is None else "types of creator"
    largest = np.argsort(-shares, kind="stable")[: min(served, _NAMED)]
    return Answer(
        f"Give the traffic to {served:,} of the {problem.size:,} {kind}.",
        tuple(f"{share(shares[entry])} goes to {problem.labels[entry]}" for entry in largest),
    )


def _promise(found: Findings) -> tuple[tuple[Extra, ...], Answer]:
    """What the plan earns over today's rule, and what to know of that."""
    judged = found.judged
    if found.changes_nothing:
        return (), NOTHING_EXTRA
    if judged.gain is not None and (found.baseline == "usual" or not found.shows_long_run):
        extras = tuple(filter(None, (judged.followers, judged.revenue, judged.long_run)))
        lines = [
            f"Revenue is {promises.revenue_unit(found.opened)}." if judged.revenue else NO_MONEY,
            NO_ENGAGEMENT,
        ]
        if not has_response(found.plan.problem):
            lines.append("It assumes that extra views win as many followers as usual ones.")
        return extras, Answer("", tuple(lines))
    if not found.shows_long_run:
        unknown = "The data show no limit to growth yet, so the long run is unknown."
        return (), Answer("No figure", (unknown,))
    npv, rule = float(found.solution.npv), POLICIES[found.baseline]
    total = f"The whole schedule earns revenue of {amount(npv, 5)}, in today's money."
    if found.gain <= NO_GAIN * npv:
        return (), Answer("No more than today", (f"{total} So does today's rule of {rule}.",))
    over = found.outlook and found.baseline == "myopic" and found.outlook.gain_over_myopic
    more = (
        f"{total} That is {amount(found.gain, 4)} more than today's rule of "
        f"{rule}{_interval(over or None, promises.money_words)}."
    )
    return (), Answer(f"{share(found.gain / (npv - found.gain))} more revenue", (more,))


def _tried(trial: Evaluation) -> Answer:
    promised = f"The promise was {rounded(trial.promised)} extra followers."
    measured = f"A trial measured {with_range(trial.gain, 'extra followers')}."
    if trial.gain.low > 0:
        return Answer(WON, (measured, promised), "good")
    if trial.gain.high < 0:
        return Answer(LOST, (measured, promised), "bad")
    unsure = f"In a trial, the plan may have won anything from {span(trial.gain)} (95 % interval)."
    return Answer(TOO_EARLY, (unsure, promised, "Run another trial, and pool the two."), "open")


def _untried(found: Findings) -> Answer:
    lines = []
    if backtest := found.judged.backtest:
        lines.append(
            f"On paper, plans at {plural(backtest.cuts, 'past date')} would have won "
            f"{100 * backtest.fraction:.0f} % of what they promised, if extra views win as many "
            "followers as usual ones."
        )
    lines.append("Plans made with “jaxalloc replan” are measured week by week.")
    return Answer("Not measured yet.", tuple(lines), "open")


def certainty(found: Findings) -> list[str]:
    """How sure the promise is: of the fit, if there is one, and then of the solver."""
    record, ahead = found.opened.calibration, found.outlook
    lines = found.judged.notes
    if record is None:
        lines.append("The problem's values are taken as given: errors in them are not allowed for.")
    elif ahead and ahead.npv and found.baseline != "usual" and found.shows_long_run:
        earns = f"{number(ahead.npv.low, 4)} to {number(ahead.npv.high, 4)}"
        lines.append(f"The 95 % interval on the schedule's revenue is {earns}.")
    if found.judged.gain is None:
        lines.append("Followers are taken to come from traffic alone. Only a trial can show that.")
    lines.append("Creators are taken to grow independently, and to keep their revenue per view.")
    return lines + _on_the_solver(found)


def backtests(found: Findings) -> list[str]:
    """The tests of the fit in full, for an analyst."""
    record, lines = found.opened.calibration, []
    if record is not None:
        lines.append(f"The forecasts, tested on held-out days: {record.backtest.verdict}")
    if found.judged.backtest:
        lines.append(f"The plan, tested on held-out days: {found.judged.backtest.verdict}")
    if found.outlook and found.outlook.note:
        lines.append(found.outlook.note)
    return lines


def _on_the_solver(found: Findings) -> list[str]:
    solution = found.solution
    if solution.status != Status.converged or found.changes_nothing:
        return []
    if solution.index is not None:
        return ["Under the model, no other schedule earns more."]
    room = float(solution.upper_bound) - float(solution.npv)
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

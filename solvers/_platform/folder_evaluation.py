"""Evaluate a whole folder of plans."""

import os
from collections.abc import Sequence
from typing import Any

from jaxalloc._core.errors import InputError
from jaxalloc._io.files.plan_folder import PlanFolder
from jaxalloc._io.history.moments import moment_text
from jaxalloc._io.history.options import HistoryOptions
from jaxalloc._io.history.read import read_history
from jaxalloc._io.log.read import is_a_log
from jaxalloc._results.notices import Notices
from jaxalloc._results.trial import Evaluation, Period
from jaxalloc.solvers._platform.checks import end_of
from jaxalloc.solvers._platform.evidence.gather import gather_evidence, require_dates
from jaxalloc.solvers._platform.evidence.logs import LoggedDays
from jaxalloc.solvers._platform.evidence.periods import PlanPeriod
from jaxalloc.solvers._platform.trial.evaluate import evaluate_with
from jaxalloc.solvers._platform.trial.trial import read_trial
from jaxalloc.solvers._platform.trial.window import SAME_TIME


def evaluate_folder(
    path: str | os.PathLike[str], inputs: Sequence[Any], reading: HistoryOptions
) -> Evaluation:
    """Pool the holdouts of creators if all plans have one, or else measure as `replan` does."""
    folder, notices = PlanFolder(path), Notices()
    contents = folder.contents()
    if contents.days and any(is_a_log(one, reading) for one in inputs):
        raise InputError(
            f"{path}: is to be set against a ranker's log, but this takes a history of totals. "
            f"Run `jaxalloc replan --requests LOG --plans {path} --period DAYS --dry-run`, which "
            "measures the plans and stores nothing."
        )
    history, notes = read_history(inputs, reading)
    require_dates(history)
    begun = [plan for plan in contents.plans if plan.start < end_of(history) - SAME_TIME]
    evidence = gather_evidence(folder, begun, history, LoggedDays.of(contents.days), notices)
    if not evidence.past:
        raise InputError(
            f"{path}: holds no plan whose period the history covers. Give the folder that `replan "
            "--plans` wrote, and export the history up to today."
        )
    if _can_be_pooled(evidence.periods):
        trials = [read_trial(one.plan.path) for one in evidence.periods if not one.is_overtime]
        return evaluate_with(trials, history, notes, (), "start")

    assumed = [
        f"What the plan from {one.start} won rests on a model, as no holdout or random test "
        "measured it."
        for one in evidence.past
        if one.basis in ("assumption", "model")
    ]
    return Evaluation(
        delivered=evidence.delivered,
        lift=evidence.belief.lift if evidence.is_measured else None,
        gain=evidence.so_far["followed"],
        promised=sum(one.promised.value for one in evidence.past),
        revenue_gain=None,
        promised_revenue=None,
        contrasts=(),
        periods=tuple(_period(one) for one in evidence.periods if not one.is_overtime),
        readings=tuple(notes.readings),
        warnings=(*notes.warnings, *notices.warnings, *assumed[-1:]),
    )


def _can_be_pooled(periods: list[PlanPeriod]) -> bool:
    """Whether each plan has a holdout, lies in the history, and ran out before the next began."""
    are_whole = all(one.end > one.plan.start + one.plan.days - SAME_TIME for one in periods[:-1])
    return are_whole and all(one.plan.has_holdout and one.is_covered for one in periods)


def _period(period: PlanPeriod) -> Period:
    return Period(
        plan=str(period.plan.path),
        start=moment_text(period.start),
        end=moment_text(period.end),
        planned=int(period.is_known.sum()),
        held_out=0,
    )

"""One weekly run: measure past plans, fit, plan the coming period, and only then store it all."""

from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from jaxalloc._core.errors import InputError
from jaxalloc._creators.problem import unchecked
from jaxalloc._io.files.day_file import LogDay
from jaxalloc._io.files.plan_folder import Contents, PlanFolder
from jaxalloc._io.files.rules_file import Rules
from jaxalloc._io.history.moments import moment_text
from jaxalloc._io.history.notes import Notes
from jaxalloc._io.history.options import HistoryOptions
from jaxalloc._io.history.read import History
from jaxalloc._io.history.usual import in_a_burst
from jaxalloc._results.notices import Notices
from jaxalloc._results.trial import Measurement
from jaxalloc.solvers._algorithm import Progress
from jaxalloc.solvers._calibration.result import Calibration
from jaxalloc.solvers._calibration.settings import FitSettings
from jaxalloc.solvers._platform import checks, record, remarks
from jaxalloc.solvers._platform.decide.choices import PlanChoices
from jaxalloc.solvers._platform.decide.from_log import decide_from_log
from jaxalloc.solvers._platform.decide.from_totals import decide_from_totals
from jaxalloc.solvers._platform.decide.newcomers import with_listed
from jaxalloc.solvers._platform.decide.recent import recent_requests, with_usual_of
from jaxalloc.solvers._platform.decide.rules import apply_rules, unlisted
from jaxalloc.solvers._platform.evidence.days import ServedLog
from jaxalloc.solvers._platform.evidence.fit import fit_without_plans
from jaxalloc.solvers._platform.evidence.gather import gather_evidence
from jaxalloc.solvers._platform.evidence.log_history import history_of
from jaxalloc.solvers._platform.evidence.logs import LogEvidence, LoggedDays, learn_from_log
from jaxalloc.solvers._platform.evidence.periods import PlanPeriod, with_names_in
from jaxalloc.solvers._platform.evidence.repair import without_breaks, without_outages
from jaxalloc.solvers._platform.inputs import WeeklyInputs, WeeklySources
from jaxalloc.solvers._platform.result import Replan

_DEVIATIONS_IN_A_RANGE = 4
# A rate that is less sure than this is simply unknown.
_LARGEST_ERROR = 100.0


@dataclass(frozen=True)
class Draft:
    """A plan, and all that is to be stored with it.

    `replaced` are the names of all misdated files, and `withdrawn` the plans new among them.
    """

    plan: Replan
    folder: PlanFolder
    start: float
    document: dict[str, Any]
    periods: list[PlanPeriod]
    days: tuple[LogDay, ...]
    replaced: set[str]
    withdrawn: list[str]

    def store(self) -> Replan:
        """Store it. The plan comes last, so that a run that is killed leaves no plan half known."""
        for day in self.days:
            self.folder.store_day(day)
        for past in self.periods:
            if past.is_covered:
                self.folder.store_outcome(past.plan, past.start, past.end, past.outcome)
        path, revised = self.folder.store_plan(self.start, self.document, self.replaced)
        notices = Notices()
        causes = dict.fromkeys(self.withdrawn, "was made from an export with wrong dates")
        causes |= {} if revised is None else {str(revised): "was another plan for the same date"}
        for name, cause in causes.items():
            notices.add(
                "plan_replaced",
                f"{name} {cause}. It stays in the folder, and {path.name} takes its place: ship "
                "the new one.",
            )
        return replace(self.plan, path=path, notices=(*notices, *self.plan.notices))


def draft_plan(
    sources: WeeklySources,
    inputs: WeeklyInputs,
    folder: PlanFolder,
    choices: PlanChoices,
    progress: Progress | None = None,
) -> Draft:
    """Work out the plan. This writes nothing."""
    notices, rules = Notices(inputs.notices), choices.rules
    settings = _fit_settings(rules, sources.reading)
    checks.check_churn(rules.values.get("churn", 0.0), rules.source, notices)
    stored = folder.contents()
    has_follows = inputs.log is not None and "followed" in inputs.log.rows
    served = ServedLog.of(inputs.log, sources.weights) if inputs.log and has_follows else None
    contents, from_log, history, notes = _with_the_log(sources, inputs, served, stored, notices)

    now = checks.end_of(history)
    checks.check_dates(history, sources.as_of, choices.period, notices)
    checks.check_folder(contents, history, notices)
    evidence = gather_evidence(folder, contents.plans, history, from_log.logged, notices)
    checks.check_against_last(history, contents.plans, notices)
    history = without_breaks(without_outages(history, notices))
    of_reading = set(notes.warnings)
    fit = fit_without_plans(history, notes, settings, evidence, progress)

    creators = with_names_in(contents.plans, history.directory)
    new = unlisted(creators, rules, inputs.roster)
    creators, problem = creators.with_others(new), with_listed(fit.problem, new)
    rate_errors = np.append(_rate_errors(fit), np.full(len(new), _LARGEST_ERROR))
    has_revenue = fit.has_revenue
    dates = {"from": moment_text(now), "until": moment_text(now + choices.period)}
    tables = (inputs.categories, inputs.roster)
    if served is None or from_log.margins is None:
        ruled = apply_rules(problem, creators, history, choices, tables, evidence.periods, notices)
        decision = decide_from_totals(
            ruled, evidence, choices, rate_errors, has_revenue, dates["from"], notices
        )
    else:
        requests = recent_requests(served, from_log.logged, problem, creators, notices)
        problem = with_usual_of(problem, requests, from_log.margins, has_revenue)
        has_revenue |= "revenue" in from_log.margins.rates
        ruled = apply_rules(problem, creators, history, choices, tables, evidence.periods, notices)
        decision = decide_from_log(
            ruled, requests, from_log.margins, evidence, choices, has_revenue, notices
        )
    checks.check_promise(decision, contents.plans, now, notices)
    remarks.remark_on_the_plan(decision, evidence, choices, served, notices)
    remarks.remark_on_joiners(history, creators, notices)
    for warning in fit.warnings:
        if warning not in of_reading:
            notices.add("fit", warning)

    rows = record.stored_rows(ruled, creators, decision, rate_errors, dates)
    document = dates | record.summary(evidence, choices, decision, dates["from"], has_revenue)
    # A revision must go on replacing what the plan before it replaced.
    replaces = contents.replaced - stored.replaced
    replaces |= {name for plan in contents.plans if plan.start == now for name in plan.replaces}
    if replaces:
        document["replaces"] = sorted(replaces)
    limit_prices = dict(decision.limit_prices)
    if "min_traffic" not in rows["reason"]:
        # Newcomers' tries are planned as promises, but are not the user's.
        limit_prices.pop("min_traffic", None)
    nothing = Measurement(0.0, 0.0, 0.0)
    so_far = dict.fromkeys(decision.extra, nothing) | evidence.so_far
    plan = Replan(
        id=rows["plan_id"][0],
        start=dates["from"],
        end=dates["until"],
        extra_followers=decision.extra["followed"],
        extra_engagement=decision.extra.get("engagement"),
        extra_revenue=decision.extra.get("revenue"),
        usual={
            "followers" if key == "followed" else key: one
            for key, one in decision.usual_outcomes.items()
        },
        won_so_far=so_far["followed"],
        engagement_so_far=so_far.get("engagement"),
        revenue_so_far=so_far.get("revenue"),
        plain_difference=evidence.plain_difference,
        past=evidence.past,
        lift=evidence.belief.lift,
        diminishing_returns=evidence.belief.diminishing_returns,
        is_measured=evidence.is_measured,
        delivered=evidence.delivered,
        learning_cost=decision.learning_cost,
        limit_prices=limit_prices,
        calibration=fit,
        path=None,
        notices=tuple(notices),
        _belief=evidence.belief,
        _grounds=decision.grounds,
        _in_a_burst=tuple(history.names[one] for one in np.flatnonzero(in_a_burst(history))),
        _problem=unchecked(ruled.problem, min_traffic=ruled.own["min_traffic"]),
        _rows=record.shown_rows(rows),
    )
    return Draft(
        plan=plan,
        folder=folder,
        start=now,
        document=document | {"creators": rows.to_dicts()},
        periods=evidence.periods,
        days=from_log.to_store,
        replaced=contents.replaced,
        withdrawn=[str(one.path) for one in stored.plans if one.path.name in contents.replaced],
    )


def _with_the_log(
    sources: WeeklySources,
    inputs: WeeklyInputs,
    served: ServedLog | None,
    stored: Contents,
    notices: Notices,
) -> tuple[Contents, LogEvidence, History, Notes]:
    """What counts of the folder, what the logs show, and the history, which may be theirs."""
    if inputs.history is not None:
        # The fit adds to the notes, and a second plan may be made from the same inputs.
        history, notes = inputs.history[0], deepcopy(inputs.history[1])
        contents = checks.without_misdated(stored, history, sources.as_of)
    else:
        contents = checks.without_future(stored, sources.as_of)
    if served is None:
        from_log = LogEvidence(LoggedDays.of(contents.days))
    else:
        from_log = learn_from_log(served, contents.days, contents.plans, notices)
    if inputs.history is None:
        history, notes = history_of(from_log.logged)
    return contents, from_log, history, notes


def _fit_settings(rules: Rules, reading: HistoryOptions) -> FitSettings:
    given: dict[str, Any] = {key: rules.values.get(key) for key in ("fee", "capability", "churn")}
    given["discount_rate"] = rules.discount_rate
    try:
        stated = {key: value for key, value in given.items() if value is not None}
        return FitSettings(reading=reading, is_from_rules=True, **stated)
    except InputError as error:
        raise InputError(f"{rules.source}: {error}") from None


def _rate_errors(fit: Calibration) -> np.ndarray:
    """The relative standard error of each creator's followers per view, from its 95 % range."""
    width = (pl.col("growth_high") - pl.col("growth_low")) / _DEVIATIONS_IN_A_RANGE
    errors = fit.to_frame().select((width / pl.col("growth")).fill_nan(None).fill_null(np.inf))
    return errors.to_series().to_numpy().clip(0, _LARGEST_ERROR)

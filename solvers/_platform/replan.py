"""Measure past plans, fit, plan the coming period, and store that plan."""

import os
from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import polars as pl

from jaxalloc._checks import require_float64
from jaxalloc._errors import InputError
from jaxalloc._io.files.plan_folder import PlanFolder
from jaxalloc._io.files.rules_file import Rules, read_rules
from jaxalloc._io.history.moments import moment_text
from jaxalloc._io.history.options import HistoryOptions
from jaxalloc._io.history.read import read_history
from jaxalloc._io.history.usual import in_a_burst
from jaxalloc._problem import Problem, unchecked
from jaxalloc._results.trial import Design
from jaxalloc.solvers._algorithm import Progress
from jaxalloc.solvers._calibration.result import Calibration
from jaxalloc.solvers._calibration.settings import FitSettings, reading_options
from jaxalloc.solvers._platform.decide.choices import PlanChoices
from jaxalloc.solvers._platform.decide.decide import Decision, decide
from jaxalloc.solvers._platform.decide.newcomers import trial_traffic, with_listed
from jaxalloc.solvers._platform.evidence.fit import fit_without_plans
from jaxalloc.solvers._platform.evidence.gather import PlanEvidence, gather_evidence
from jaxalloc.solvers._platform.result import Replan

_SHOWN = (
    "name",
    "usual_traffic",
    "traffic",
    "ratio",
    "group",
    "reason",
    "worth",
    "price",
    "followers",
)
_DEVIATIONS_IN_A_RANGE = 4
# A rate that is less sure than this is simply unknown.
_LARGEST_ERROR = 100.0
_NO_LEARNING = (
    "The plan has no random test, so what extra traffic wins stays an assumption. A test needs "
    "learning left on, limits on both sides of 1, and dozens of creators."
)


def replan(
    *history: Any,
    plans: str | os.PathLike[str],
    period: float,
    min_ratio: float | None = None,
    max_ratio: float | None = None,
    rules: str | os.PathLike[str] | None = None,
    learning: float | None = None,
    holdout: float | None = None,
    progress: Callable[[float, str], None] | None = None,
    **reading: Any,
) -> Replan:
    """Plan the coming period, with what past plans have shown, and store the plan beside them.

    The same history and folder always give the same plan, which is stored once.

    Args:
        history: files or frames as for `calibrate`, with calendar dates, up to today.
        plans: the folder of past plans. It is made if need be.
        period: the days for which the plan holds, from the history's last date.
        min_ratio: the least multiple of its usual traffic that a creator gets; by default 0.5.
        max_ratio: the largest; by default 2. Usual traffic is that with no plan in force.
        rules: a TOML file of your own settings, which is only read. Arguments override it.
        learning: the part of the gain to spend on a random test, which measures the response. By
            default it falls from 0.04 as the response becomes known; 0 turns it off.
        holdout: the fraction of creators who keep their usual traffic, the same ones each time.
        progress: called with the fraction done and a few words.
        reading: the reading options of `calibrate`.
    """
    choices = PlanChoices.of(
        Rules() if rules is None else read_rules(rules),
        period,
        min_ratio=min_ratio,
        max_ratio=max_ratio,
        learning=learning,
        holdout=holdout,
    )
    inputs = [one for item in history for one in (item if isinstance(item, list) else [item])]
    return replan_with(inputs, PlanFolder(plans), choices, reading_options(reading), progress)


def replan_with(
    inputs: Sequence[Any],
    folder: PlanFolder,
    choices: PlanChoices,
    reading: HistoryOptions,
    progress: Progress | None,
) -> Replan:
    """`replan`, with its choices already gathered."""
    require_float64()
    settings = _fit_settings(choices.rules, reading)
    history, notes = read_history(inputs, reading)
    of_reading = tuple(notes.warnings)
    warnings: list[str] = []
    evidence = gather_evidence(folder, history, warnings)
    fit = fit_without_plans(history, notes, settings, evidence, progress)

    assert history.origin is not None
    now = history.origin + float(history.time.max())
    dates = {"from": moment_text(now), "until": moment_text(now + choices.period)}
    problem = with_listed(fit.problem, choices.rules.newcomers)
    share = choices.rules.values.get("newcomer_share", 0.0)
    tried = trial_traffic(problem, history, share, choices.period)
    problem = choices.limited(problem, tried, reading, warnings)
    listed = problem.size - fit.problem.size
    rate_errors = np.append(_rate_errors(fit), np.full(listed, _LARGEST_ERROR))
    decision = decide(problem, evidence, choices, rate_errors, dates["from"], warnings)
    if not evidence.is_measured and np.isnan(decision.arm).all():
        warnings.append(_NO_LEARNING)

    rows = _rows(problem, decision, rate_errors, tried > 0)
    for past in evidence.periods:
        if past.is_covered:
            folder.store_outcome(past.plan, past.start, past.end, past.outcome)
    document = dates | _summary(fit, evidence, choices, decision, dates["from"])
    path, replaced = folder.store_plan(now, document | {"creators": rows.to_dicts()})
    if replaced is not None:
        warnings.insert(
            0,
            f"{replaced} was another plan for the same date. It stays in the folder, and "
            f"{path.name} takes its place: ship the new one.",
        )

    limit_prices = dict(decision.limit_prices)
    if "min_traffic" not in rows["reason"]:
        # Newcomers' tries are planned as promises, but are not the user's.
        limit_prices.pop("min_traffic", None)
    is_random = pl.col("arm").is_not_null()
    shown = rows.with_columns(group=pl.when(is_random).then(pl.lit("random")).otherwise("group"))
    return Replan(
        start=dates["from"],
        end=dates["until"],
        extra_followers=decision.extra_followers,
        won_so_far=evidence.won_so_far,
        past=evidence.past,
        lift=evidence.belief.lift,
        diminishing_returns=evidence.belief.diminishing_returns,
        is_measured=evidence.is_measured,
        delivered=evidence.delivery.usual.interval(),
        learning_cost=decision.learning_cost,
        limit_prices=limit_prices,
        calibration=fit,
        path=path,
        warnings=(*warnings, *fit.warnings),
        _belief=evidence.belief,
        _in_a_burst=tuple(history.names[one] for one in np.flatnonzero(in_a_burst(history))),
        _problem=_without_tries(problem, tried),
        _urgent=(*warnings, *of_reading),
        _rows=shown.select(*_SHOWN, **{key: pl.lit(date) for key, date in dates.items()}),
    )


def _without_tries(problem: Problem, tried: np.ndarray) -> Problem:
    """The problem without the promises that stand for newcomers' tries."""
    if not tried.any():
        return problem
    promised = np.asarray(problem.min_traffic)
    is_a_try = (tried > 0) & (promised <= np.asarray(problem.usual_traffic) + tried)
    return unchecked(problem, min_traffic=np.where(is_a_try, 0.0, promised))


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


def _rows(
    problem: Problem, decision: Decision, rate_errors: np.ndarray, is_tried: np.ndarray
) -> pl.DataFrame:
    """The stored rows. They hold those of a trial, so that `evaluate` can read a holdout."""
    is_on_trial = is_tried & (decision.reason == "min_traffic")
    has_usual = decision.usual > 0
    without_usual = np.where(decision.traffic > 0, np.nan, 1.0)
    columns = {
        "name": problem.labels,
        "usual_traffic": decision.usual,
        "traffic": decision.traffic,
        "ratio": np.divide(decision.traffic, decision.usual, out=without_usual, where=has_usual),
        "group": np.where(decision.is_held, "holdout", "plan"),
        "reason": np.where(is_on_trial, "newcomer_share", decision.reason),
        "worth": decision.worth,
        "price": decision.price,
        "arm": decision.arm,
        "followers": np.asarray(problem.followers),
        "usual_won": decision.usual_won,
        "usual_lost": decision.usual_lost,
        "rate_error": rate_errors,
        "promised": decision.promised,
    }
    if decision.is_held.any():
        columns |= {
            "proposed_traffic": np.where(has_usual, decision.proposed, np.nan),
            "curvature": np.zeros(problem.size),
            "capability": np.asarray(problem.capability),
            "follower_value": decision.follower_value,
        }
    return pl.DataFrame(columns).fill_nan(None).with_columns(pl.col("arm").cast(pl.Int64))


def _summary(
    fit: Calibration, evidence: PlanEvidence, choices: PlanChoices, decision: Decision, start: str
) -> dict[str, Any]:
    """What a stored plan says above its rows."""
    summary = {
        "limits": [choices.min_ratio, choices.max_ratio],
        "extra_followers": asdict(decision.extra_followers),
        "lift": asdict(evidence.belief.lift),
        "diminishing_returns": asdict(evidence.belief.diminishing_returns),
        "learning_cost": decision.learning_cost,
        "random_ratios": decision.random_ratios,
    }
    if decision.is_held.any():
        revenue, followers = decision.holdout_cost
        design = Design(
            holdout=choices.holdout,
            seed=0,
            start=start,
            days=choices.period,
            detectable_lift=None,
            cost=revenue,
            cost_in_followers=followers,
            has_revenue=bool(fit._record.has_revenue),
            warnings=(),
        )
        summary["trial"] = asdict(design)
    return summary

"""Measure what a plan with a holdout really did."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxalloc._core.errors import InputError
from jaxalloc._io.history.notes import Notes
from jaxalloc._io.history.read import History
from jaxalloc._results.trial import Evaluation, Period
from jaxalloc.solvers._platform.trial.effect import estimate_effect
from jaxalloc.solvers._platform.trial.measure import measure
from jaxalloc.solvers._platform.trial.observe import Observed, observe
from jaxalloc.solvers._platform.trial.trial import Trial
from jaxalloc.solvers._platform.trial.window import SAME_TIME, Window

# A guessed start is believed over one that was refused only if this much of the plan arrived.
_LEAST_DELIVERED = 0.1


def evaluate_with(
    trials: Sequence[Trial], history: History, notes: Notes, starts: Sequence[Any], option: str
) -> Evaluation:
    """`evaluate`, with everything read. `option` is how the user would give a start."""
    if len(starts) not in (0, len(trials)):
        raise InputError(
            f"There are {len(trials)} trial(s) and {len(starts)} of {option}. Give one each."
        )
    # What the reader left out of a fit is said below, in the trial's own terms.
    warnings = [words for words in notes.warnings if "left out of the fit" not in words]
    seen, periods = [], []
    for trial, start in itertools.zip_longest(trials, starts):
        window = Window.of(trial, history)
        one = _located(trial, window, start, option, warnings)
        planned = int(one.traffic.planned.sum())
        period = Period(
            plan=trial._source,
            start=window.when(one.start),
            end=window.when(one.end),
            planned=planned,
            held_out=len(one.rows) - planned,
        )
        periods.append(period)
        seen.append(one)
        warnings += _gaps(one)
    _check_apart(seen, option)
    found = measure([_since_its_draw(one, seen, history) for one in seen])
    return replace(
        found,
        periods=tuple(periods),
        readings=tuple(notes.readings),
        warnings=(*warnings, *_doubts(found, option)),
    )


def _located(
    trial: Trial, window: Window, start: Any, option: str, warnings: list[str]
) -> Observed:
    """The outcomes from the start that is given, or else recorded, or else likeliest."""
    if start is None and window.history.origin is not None:
        start = trial.design.start
    if start is not None:
        return observe(trial, window, *window.covered(trial, window.day_of(start, option), option))
    candidates, refusals = [], []
    for day in window.likely_starts(trial):
        try:
            candidates.append(observe(trial, window, *window.covered(trial, day, option)))
        except InputError as error:
            refusals.append(error)
    # Of two starts, take that after which traffic follows the plan more. Followers play no part.
    found = max(candidates, key=_delivered, default=None)
    if found is None or (refusals and _delivered(found) < _LEAST_DELIVERED):
        raise refusals[0]
    if found.start > 0 or found.end < window.history.time.max():
        warnings.append(
            f"{trial._source}: there is no date to go by, so the period is taken to run from "
            f"{window.when(found.start)} to {window.when(found.end)}. If not, give {option}."
        )
    return found


def _since_its_draw(one: Observed, trials: Sequence[Observed], history: History) -> Observed:
    """A trial's outcomes, with covariates from before any earlier trial that had its holdout."""

    def shares_holdout(other: Observed) -> bool:
        _, own, others = np.intersect1d(one.place, other.place, return_indices=True)
        is_held, was_held = ~one.traffic.planned[own], ~other.traffic.planned[others]
        # By chance, as many of this holdout would have been held out as of all creators.
        return bool(is_held.any() and was_held[is_held].mean() > (1 + was_held.mean()) / 2)

    starts = [other.start for other in trials if other.start < one.start and shares_holdout(other)]
    if not starts:
        return one
    return observe(one.trial, Window.of(one.trial, history), one.start, one.end, min(starts))


def _delivered(one: Observed) -> float:
    """The part of the planned change in traffic that took place; −∞ if it cannot be told."""
    effect = estimate_effect(one.traffic)
    return effect.value if effect else -np.inf


def _gaps(one: Observed) -> list[str]:
    """Warnings of the days and creators that the history lacks."""
    found = []
    source = one.trial._source
    if one.end - one.start < one.trial.design.days - SAME_TIME:
        found.append(
            f"{source}: the history has only {one.end - one.start:g} of the period's "
            f"{one.trial.design.days:g} days. The gain and the promise are for those."
        )
    if len(one.missing):
        found.append(
            f"{source}: {one.trial._by_group(one.missing)}, have no data for most of the period, "
            "and are left out. If the plan made them leave, that biases the result."
        )
    return found


def _check_apart(trials: Sequence[Observed], option: str) -> None:
    """Refuse trials that measure the same creators on the same days."""
    for one, other in itertools.combinations(trials, 2):
        overlap = min(one.end, other.end) - max(one.start, other.start)
        if overlap > SAME_TIME and np.isin(one.place, other.place).any():
            raise InputError(
                f"{one.trial._source} and {other.trial._source} share creators and days, which "
                f"would count twice. Give each trial once, or its own {option}."
            )


def _doubts(found: Evaluation, option: str) -> list[str]:
    """A warning where the lift is unknown, or its interval says nothing."""
    if found.lift is None:
        return [
            "Traffic did not clearly follow the plan, so the lift cannot be told. Check that the "
            f"plan was run, and that the period is right ({option})."
        ]
    if found.lift.low <= 0 and found.lift.high >= 1:
        return ["The trial cannot tell a lift of 0 from one of 1. Run another, and pool them."]
    return []

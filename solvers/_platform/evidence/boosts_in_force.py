"""The boosts under which each request of a log was served, or would have been if not held out."""

import numpy as np
import polars as pl

from jaxalloc._io.files.plan_file import StoredPlan
from jaxalloc._results.notices import Notices
from jaxalloc.solvers._platform.evidence.days import ServedLog
from jaxalloc.solvers._platform.evidence.holdout import held_out
from jaxalloc.solvers._platform.evidence.tuning import DELIVERY


def changes_in_force(
    served: ServedLog, plans: list[StoredPlan], notices: Notices
) -> tuple[pl.DataFrame, np.ndarray]:
    """The views that those boosts add and displace, and for each request whether they are known.

    A log's own column says what they were. Without one they are those of the stored plan, if the
    slates show that it had shipped.
    """
    log, candidates = served.log, served.candidates
    assert candidates is not None
    if "boost" in log.rows:
        boosts, is_known = _filled_for_the_holdout(served), np.ones(len(served.day), bool)
    else:
        boosts, is_known = _of_plans(served, plans)
    changes = candidates.changes(boosts[part.block.rows] for part in candidates.parts)

    # A view is explained if the slate that its request should have had holds it.
    should_show = np.zeros(len(boosts), np.int8)
    should_show[served.usual["row"]] = 1
    applied = changes.filter(~held_out(served)[log.rows["request"][changes["row"]]])
    np.add.at(
        should_show, applied["row"].to_numpy(), np.sign(applied["views"].to_numpy()).astype(np.int8)
    )
    judged = served.shown.filter(is_known[served.shown["request"]])
    unexplained = float((should_show[judged["row"]] < 1).mean()) if len(judged) else 0.0
    if unexplained > DELIVERY.most_unexplained:
        notices.add(
            "slates_differ",
            f"{log.source}: {100 * unexplained:.0f} % of what was shown is not the top by score "
            "plus boost, so boosts will not act as planned. Log each score before boosts, and only "
            "the candidates that pass your filters.",
        )
    return changes, is_known


def _filled_for_the_holdout(served: ServedLog) -> np.ndarray:
    """A log may give held-out requests a boost of 0. They then get their day's mean boosts."""
    rows = served.log.rows
    is_held = held_out(served)[rows["request"]]
    if not is_held.any() or rows["boost"][is_held].any():
        return rows["boost"]
    day = np.unique(served.day, return_inverse=True)[1]
    group = day[rows["request"]] * len(served.log.creators) + rows["creator"]
    means = np.bincount(group, rows["boost"]) / np.bincount(group, ~is_held).clip(1)
    return np.where(is_held, means[group], rows["boost"])


def _of_plans(served: ServedLog, plans: list[StoredPlan]) -> tuple[np.ndarray, np.ndarray]:
    """On each day, the boosts that explain most slates: the plan's, the one before it, or none."""
    log, candidates = served.log, served.candidates
    assert candidates is not None
    dates, day = np.unique(served.day, return_inverse=True)
    day_of_row = day[log.rows["request"]]
    is_boosted = ~held_out(served)
    size = len(log.creators)
    in_force = np.searchsorted([plan.start for plan in plans], dates + 1) - 1
    is_known = np.array([number < 0 or plans[number].has_boosts for number in in_force])

    def of_plan(number: int) -> np.ndarray:
        boosts = np.zeros(size + 1)
        if number >= 0 and plans[number].has_boosts:
            boosts[plans[number].places_in(log.creators)] = plans[number].rows["boost"]
        return boosts[:size]

    best, most = np.zeros((len(dates), size)), np.zeros(len(dates))
    for lag in (0, 1):
        table = np.array([of_plan(number - lag) for number in in_force])
        if not table.any():
            continue
        changes = candidates.changes(
            table[day_of_row[part.block.rows], part.block.creators] for part in candidates.parts
        )
        rows = changes["row"].to_numpy()
        counts = log.rows["shown"][rows] & is_boosted[log.rows["request"][rows]]
        signs = np.sign(changes["views"].to_numpy())
        explained = np.bincount(day_of_row[rows], signs * counts, len(dates))
        best[explained > most] = table[explained > most]
        most = np.maximum(most, explained)
    return best[day_of_row, log.rows["creator"]], is_known[day]

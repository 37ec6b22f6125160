"""Bring a pacer up to the newest counts, which are the truth if they can be this period's."""

import hashlib
from dataclasses import dataclass, replace

import numpy as np

from jaxalloc._core.errors import InputError
from jaxalloc._core.words import whole
from jaxalloc._io.files.delivered_table import Counts
from jaxalloc._io.files.paced_plan import PlannedTraffic
from jaxalloc._io.history.moments import moment_text
from jaxalloc._io.history.options import HistoryOptions
from jaxalloc._io.log.read import RankerLog
from jaxalloc._results.notices import Notices
from jaxalloc.solvers._platform.evidence.days import ServedLog
from jaxalloc.solvers._platform.pacing.inputs import places_in_plan
from jaxalloc.solvers._platform.pacing.pacer import Pacer
from jaxalloc.solvers._platform.pacing.tuning import PACE_ALARMS

_NAMED = 5
_DIGITS_IN_A_DIGEST = 12


@dataclass(frozen=True)
class Memory:
    """What earlier runs saw.

    Attributes:
        seen: a digest of each set of counts, the latest last.
        last_period: the views that the plan before this one had counted, until this one has some.
    """

    seen: tuple[str, ...] = ()
    last_period: float = 0.0


def counts_of(
    log: RankerLog,
    plan: PlannedTraffic,
    weights: np.ndarray,
    options: HistoryOptions,
    notices: Notices,
) -> Counts:
    """Both counts, from the log of a period's requests."""
    if not log.has_candidates:
        raise InputError(
            f"{log.source}: does not show what no boosts would have given. It needs the column "
            "shown, and the scores of the candidates that were not shown."
        )
    is_counted = np.ones(len(log.requests), bool)
    if plan.period is not None and "time" in log.requests:
        is_counted = log.requests["time"].to_numpy() >= plan.period[0] // 1
        if not is_counted.any():
            notices.add(
                "counts_ignored", f"{log.source}: ends before the plan began, so it is ignored."
            )
    served, place = ServedLog.of(log, weights), places_in_plan(log, plan.creators, options)
    size = len(plan.creators)
    views, usual = (
        np.bincount(
            place[rows["creator"]], rows["views"].to_numpy() * is_counted[rows["request"]], size + 1
        )
        for rows in (served.shown, served.usual)
    )
    return Counts(views[:size] / log.sample, usual[:size] / log.sample)


def part_gone(plan: PlannedTraffic, now: float, notices: Notices) -> float | None:
    """The part of a plan's period that the clock has seen go by, if that is now."""
    if plan.period is None:
        return None
    start, end = plan.period
    if now > end + PACE_ALARMS.grace_days:
        notices.add(
            "plan_ended",
            f"The plan ended on {moment_text(end)}, and it is now {moment_text(now // 1)}. Run "
            "`jaxalloc replan`, and pace its new plan.",
        )
    return (now - start) / (end - start) if start < now <= end else None


def brought_up_to(
    counts: Counts,
    before: tuple[Pacer, Memory],
    plan: PlannedTraffic,
    elapsed: float | None,
    by_the_clock: float | None,
    notices: Notices,
) -> tuple[Pacer, Memory]:
    """Update with whatever some totals hold beyond those counted before."""
    pacer, memory = before
    if elapsed is None and not plan.is_in_views:
        raise InputError("The plan gives shares and no traffic. Give --elapsed too.")
    totals = np.array([one for one in counts if one is not None])
    digest = hashlib.sha256(totals.tobytes()).hexdigest()[:_DIGITS_IN_A_DIGEST]
    counted = np.asarray(pacer.delivered)
    views = float(np.where(np.isnan(counts.views), counted, counts.views).sum())
    by_views = views / plan.traffic.sum()
    if not views or (digest in memory.seen[-1:] and counted.any()):
        return before
    if cause := _why_not_of_now(digest, views, memory, plan, elapsed, by_the_clock):
        notices.add(
            "counts_ignored",
            f"The counts are ignored, as {cause}. They must hold all views since this plan began.",
        )
        return before
    gone = by_the_clock if elapsed is None else elapsed
    if plan.is_in_views and _is_far_off(by_views, gone):
        notices.add(
            "wrong_kind_of_counts",
            f"The counts hold {100 * by_views:.0f} % of the planned views, and "
            f"{100 * min(gone or 1, 1):.0f} % of the period is gone. They must hold all views "
            "since this plan began, each once.",
        )

    fall = np.nan_to_num(counted - counts.views)
    by_chance = PACE_ALARMS.beyond_chance * np.sqrt(counted)
    is_wrong = fall > np.maximum(PACE_ALARMS.restated * counted, by_chance)
    # Totals only grow, and a restatement lowers them. One hour's counts go both ways.
    goes_both_ways = min((fall > 0).mean(), (fall < 0).mean()) > PACE_ALARMS.part_both_ways
    if goes_both_ways and views < (1 + PACE_ALARMS.restated) * counted.sum() and by_views < 1 / 2:
        notices.add(
            "wrong_kind_of_counts",
            f"The views of {(fall > 0).sum():,} creator(s) have fallen since the last run, and the "
            "total has not grown. The counts must hold all views since this plan began, and not "
            "the last hour's.",
        )
    if is_wrong.any():
        notices.add(
            "counts_restated",
            f"The views of {is_wrong.sum():,} creator(s), such as "
            f"{pacer.names[is_wrong.argmax()]!r}, are far below those of an earlier run. Pacing "
            "starts again from the new counts: check that they hold all of this plan's views.",
        )
        pacer = pacer._from_the_start()
    elapsed = min(by_views, 1.0) if gone is None else gone
    return pacer._with_totals(counts, elapsed), replace(
        memory, seen=(*memory.seen, digest), last_period=0.0
    )


def check_course(pacer: Pacer, notices: Notices) -> list[str]:
    """Warn of promises and targets that will be missed. Returns those who fall short."""
    frame = pacer.to_frame()
    elapsed = float(pacer._state.progress.elapsed)
    if pacer._goal is not None and elapsed > 0:
        due, views = elapsed * pacer._goal.promised, np.asarray(pacer.delivered)
        at_risk = np.flatnonzero(
            (views < PACE_ALARMS.at_risk * due)
            & (due - views > PACE_ALARMS.beyond_chance * np.sqrt(due))
        )
        # Before that, the time of day says more than the pace does.
        if len(at_risk) and elapsed >= PACE_ALARMS.far_part:
            named = ", ".join(
                f"{pacer.names[n]!r} for {100 * views[n] / due[n]:.0f} %" for n in at_risk[:_NAMED]
            )
            notices.add(
                "contract_at_risk",
                f"{len(at_risk):,} creator(s) are on course for less than their promised views: "
                f"{named}. Their boosts are raised. If this stays, make them candidates more "
                "often.",
            )
    short = frame.filter(frame["shortfall"] > PACE_ALARMS.notable_shortfall)
    missed = short["shortfall"] * short["share"]
    short = short.sort(missed, descending=True)
    if len(short):
        worst = short.head(_NAMED).select("name", "shortfall").iter_rows()
        named = ", ".join(f"{name!r} by {100 * part:.0f} %" for name, part in worst)
        notices.add(
            "shortfall" if missed.sum() > PACE_ALARMS.large_shortfall else "small_shortfall",
            f"{len(short):,} creator(s) fall short of the plan: {named}. Make them candidates more "
            "often, or plan less for them.",
        )
    return short["name"].to_list()


def _why_not_of_now(
    digest: str,
    views: float,
    memory: Memory,
    plan: PlannedTraffic,
    elapsed: float | None,
    by_the_clock: float | None,
) -> str | None:
    if digest in memory.seen:
        return "an earlier run saw the same ones"
    planned = plan.traffic.sum()
    is_most_of_a_period = plan.is_in_views and views > planned / 2
    if is_most_of_a_period and 0 < (1 - PACE_ALARMS.restated) * memory.last_period <= views:
        return f"their {whole(views)} views are about those of the last period"
    is_too_early = (
        by_the_clock is not None
        and views / planned > PACE_ALARMS.far_factor * by_the_clock + PACE_ALARMS.far_part
    )
    if is_most_of_a_period and is_too_early and elapsed is None:
        return f"their {whole(views)} views are too many for the time since the plan began"
    return None


def _is_far_off(by_views: float, gone: float | None) -> bool:
    if gone is None:
        return by_views > PACE_ALARMS.far_factor
    return (
        by_views > PACE_ALARMS.far_factor * gone + PACE_ALARMS.far_part
        or by_views < gone / PACE_ALARMS.far_factor - PACE_ALARMS.far_part
    )

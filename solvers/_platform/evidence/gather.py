"""What past plans have shown, and the history as it would have been without them.

A period is measured on viewers where the ranker's log covers it, and else on the creators' totals.
"""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from jaxalloc._core.errors import InputError
from jaxalloc._core.printing import Figures
from jaxalloc._io.files.plan_file import StoredPlan
from jaxalloc._io.files.plan_folder import PlanFolder
from jaxalloc._io.history.moments import moment_text
from jaxalloc._io.history.read import History
from jaxalloc._results.notices import Notices
from jaxalloc._results.trial import Measurement
from jaxalloc.solvers._platform.evidence import holdout, totals
from jaxalloc.solvers._platform.evidence.delivery import (
    Delivery,
    check_logged_delivery,
    delivered_ratios,
    logged_delivery,
)
from jaxalloc.solvers._platform.evidence.logs import LoggedDays
from jaxalloc.solvers._platform.evidence.periods import LoggedPeriod, PlanPeriod, periods_of
from jaxalloc.solvers._platform.evidence.response import Belief
from jaxalloc.solvers._platform.evidence.tuning import HOLDOUT


@dataclass(frozen=True, repr=False)
class PastPlan(Figures):
    """What one plan promised and won, in extra followers over usual traffic.

    Attributes:
        start: the plan's first date.
        end: its last date, or the history's if the period has not ended.
        delivered: γ. A creator who was to get k times its usual traffic got about k^γ times it.
        promised: what the plan said, scaled to those dates and to the requests that got its boosts.
        won: the estimate of what it did.
        basis: what that rests on: "holdout" for held-out requests, "model" for a log without them,
            "random test" for the creators' random ratios, or "assumption".
    """

    start: str
    end: str
    delivered: Measurement
    promised: Measurement
    won: Measurement
    basis: str = "assumption"

    def _headline(self) -> str:
        return f"The plan from {self.start} to {self.end}, with 95 % intervals"


@dataclass(frozen=True)
class PlanEvidence:
    """What the plans in a folder have shown.

    Attributes:
        deliveries: γ in each of the `periods`.
        delivery, belief, is_measured: as in `FromTotals`.
        reference: the daily traffic of the creators who win most followers. The lift is theirs.
        past: one entry for each period in which a plan was meant to hold, or did.
        so_far: what all of them won, by outcome. Only a log shows more than "followed".
        plain_difference: the followers that boosted requests won over held-out ones, if any.
        is_losing: whether a holdout shows that recent plans clearly lost followers.
        fulfilment: in each period that shipped, what was won and what had been predicted.
    """

    periods: list[PlanPeriod]
    deliveries: list[float]
    delivery: Delivery
    belief: Belief
    reference: float
    is_measured: bool
    past: tuple[PastPlan, ...]
    so_far: dict[str, Measurement]
    plain_difference: Measurement | None
    is_losing: bool
    fulfilment: list[tuple[float, float]]

    @property
    def delivered(self) -> Measurement:
        """γ: that of the last period which the log shows, or else the usual one."""
        logged = [period for period in self.past if period.basis in ("holdout", "model")]
        return logged[-1].delivered if logged else self.delivery.usual.interval()

    def without_plans(self, history: History) -> tuple[History, History]:
        """Two versions of a history, with the true followers, and other traffic under past plans.

        In the first, traffic is what each creator would have had with no plan. In the second it is
        that times h: the usual views that would have won the followers who really came.
        """
        assert history.origin is not None
        ratio, response = np.ones(len(history.time)), np.ones(len(history.time))
        ends = history.origin + history.time
        elapsed = history.elapsed
        for period, delivery in zip(self.periods, self.deliveries, strict=True):
            delivered, common = delivered_ratios(period, delivery)
            # A creator whom the plan does not know gets only the common factor.
            own, size = np.full(len(history.names), common), np.zeros(len(history.names))
            is_there = period.place >= 0
            own[period.place[is_there]] = delivered[is_there]
            size[period.place[is_there]] = totals.sizes(period, self.reference)[is_there]
            overlap = np.minimum(ends, period.end) - np.maximum(ends - elapsed, period.start)
            part = overlap.clip(0) / np.where(elapsed > 0, elapsed, 1)
            ratio += part * (own - 1)[history.creator]
            response += part * (self.belief.mean_response(own, size) - 1)[history.creator]
        usual = history.traffic / ratio
        return replace(history, traffic=usual), replace(history, traffic=usual * response)


def require_dates(history: History) -> None:
    """Refuse a history that cannot be set beside dated plans."""
    if history.origin is None:
        raise InputError(
            "The history has no calendar dates, so plans cannot be matched with what followed "
            "them. Export it with a column of dates, such as 2025-03-31."
        )


def gather_evidence(
    folder: PlanFolder,
    plans: list[StoredPlan],
    history: History,
    logged: LoggedDays,
    notices: Notices,
) -> PlanEvidence:
    """Measure a folder's `plans` on a history, and on the days of the log."""
    require_dates(history)
    periods = periods_of(folder, plans, history, logged, notices)
    reference = totals.reference_traffic(history, periods)
    unlogged = [period for period in periods if period.logged is None]
    found = totals.from_totals(unlogged, reference)
    if periods and periods[-1].logged is None:
        totals.check_delivery(unlogged, found.delivery, periods[-1].plan, notices)
    elif periods:
        check_logged_delivery(periods, notices)

    of_totals = zip(
        found.delivery.by_period, found.delivery.shifted(0), found.won, found.expected, strict=True
    )
    past, deliveries, fulfilment = [], [], []
    for period in periods:
        if period.logged is None:
            delivered, used, won, expected = next(of_totals)
            part, basis = (
                _part_of_its_plan(period),
                "random test" if found.is_measured else "assumption",
            )
        else:
            delivered = logged_delivery(period)
            used, won = delivered.value, _won([period.logged], "followed")
            part = _part_of_its_plan(period) * period.logged.boosted_part
            basis = "holdout" if holdout.has_holdout(period.logged.buckets) else "model"
            # A model's estimate cannot show how well the model's promises hold.
            expected = part * period.plan.predicted * (basis == "holdout")
        deliveries.append(used)
        if delivered.value > 0:
            fulfilment.append((won.value, expected))
        if delivered.value > 0 or not period.is_overtime:
            promised = period.plan.promised
            past.append(
                PastPlan(
                    start=moment_text(period.start),
                    end=moment_text(period.end),
                    delivered=delivered.interval(),
                    promised=Measurement(
                        part * promised.value, part * promised.low, part * promised.high
                    ),
                    won=won,
                    basis=basis,
                )
            )

    of_log = [period.logged for period in periods if period.logged is not None]
    so_far = {"followed": _together(found.won_so_far, _won(of_log, "followed"))}
    for outcome in ("engagement", "revenue"):
        if known := [one for one in of_log if f"{outcome}_gain" in one.buckets]:
            so_far[outcome] = _won(known, outcome)
    compared = [one for one in of_log if holdout.has_holdout(one.buckets)]
    return PlanEvidence(
        periods=periods,
        deliveries=deliveries,
        delivery=found.delivery,
        belief=found.belief,
        reference=reference,
        is_measured=found.is_measured,
        past=tuple(past),
        so_far=so_far,
        plain_difference=_plain_difference(compared) if compared else None,
        is_losing=_is_losing(periods),
        fulfilment=fulfilment,
    )


def _part_of_its_plan(period: PlanPeriod) -> float:
    return 0.0 if period.is_overtime else (period.end - period.start) / period.plan.days


def _won(periods: list[LoggedPeriod], outcome: str) -> Measurement:
    parts = (holdout.doubly_robust(one.buckets, outcome, one.scale) for one in periods)
    return reduce(holdout.Won.plus, parts, holdout.Won()).interval()


def _plain_difference(periods: list[LoggedPeriod]) -> Measurement:
    parts = (holdout.plain_difference(one.buckets, "followed", one.scale) for one in periods)
    return reduce(holdout.Won.plus, parts, holdout.Won()).interval()


def _is_losing(periods: list[PlanPeriod]) -> bool:
    """The plain difference also sees what an item does to the others, so it counts too."""
    recent = [
        period.logged
        for period in periods
        if period.logged is not None
        and holdout.has_holdout(period.logged.buckets)
        and period.end > periods[-1].end - HOLDOUT.recent_days
    ]
    highs = [_won(recent, "followed").high, _won(recent[-1:], "followed").high]
    return min(*highs, _plain_difference(recent).high) < 0


def _together(one: Measurement, other: Measurement) -> Measurement:
    """The sum of two estimates whose errors are independent."""
    if other.low == other.high == 0:
        return one
    value = one.value + other.value
    return Measurement(
        value=value,
        low=value - float(np.hypot(one.value - one.low, other.value - other.low)),
        high=value + float(np.hypot(one.high - one.value, other.high - other.value)),
    )

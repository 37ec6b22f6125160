"""What followed each stored plan: its creators' views and followers while it was in force."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from jaxalloc._core.errors import InputError
from jaxalloc._io.files.plan_file import StoredPlan
from jaxalloc._io.files.plan_folder import Outcome, PlanFolder
from jaxalloc._io.history.moments import moment_text
from jaxalloc._io.history.read import History
from jaxalloc._io.tables.identity import Directory
from jaxalloc._results.notices import Notices
from jaxalloc.solvers._platform.evidence.logs import LoggedDays
from jaxalloc.solvers._platform.trial.window import LEAST_CREATORS, SAME_TIME, Window

# A job's exports end some hours earlier or later. Within this part of a period, it is on time.
_LATE_PART = 0.1


@dataclass(frozen=True)
class LoggedPeriod:
    """What the ranker's log shows of a period.

    Attributes:
        buckets: the sums by which `holdout` measures its boosts.
        views, usual: those of each of the plan's creators, with the boosts and without.
        scale: the period's views for each view that was read.
    """

    buckets: dict[str, np.ndarray]
    views: np.ndarray
    usual: np.ndarray
    scale: float

    @property
    def boosted_part(self) -> float:
        """The part of the requests that were not held out."""
        boosted, held = (self.buckets[group].sum() for group in ("boosted", "held"))
        return float(boosted / (boosted + held))


@dataclass(frozen=True)
class PlanPeriod:
    """A stretch of time after a plan began, and before the next did. Arrays follow the plan's rows.

    Attributes:
        start, end: in days since 1970.
        is_overtime: whether it lies after the plan's own period, as in a week that was skipped.
        place: each creator's number in the history; −1 if absent.
        outcome: what each got, or NaN where that is unknown.
        is_covered: whether the history reaches back to its start.
        logged: what the log shows of it, if that has the boosts that were in force.
    """

    plan: StoredPlan
    start: float
    end: float
    is_overtime: bool
    place: np.ndarray
    outcome: Outcome
    is_covered: bool
    logged: LoggedPeriod | None

    def column(self, name: str) -> np.ndarray:
        """One column of the plan's rows."""
        return self.plan.rows[name].to_numpy()

    def expected(self, name: str) -> np.ndarray:
        """An amount that the plan gives for its whole period, scaled to this stretch."""
        return self.column(name) * (self.end - self.start) / self.plan.days

    @property
    def is_known(self) -> np.ndarray:
        """Whether each creator had usual traffic, and has an outcome."""
        is_seen = np.isfinite(self.outcome.views + self.outcome.won)
        return is_seen & (self.column("usual_traffic") > 0)

    @property
    def is_random(self) -> np.ndarray:
        """Whether each creator's ratio was drawn at random."""
        return self.plan.rows["arm"].is_not_null().to_numpy()

    @property
    def asked(self) -> np.ndarray:
        """The ratios that the plan asked for; 1 for a creator without usual traffic."""
        usual = self.column("usual_traffic")
        return np.divide(self.column("traffic"), usual, out=np.ones(len(usual)), where=usual > 0)

    @property
    def dates(self) -> str:
        """The stretch, in words."""
        return f"from {moment_text(self.start)} to {moment_text(self.end)}"


def periods_of(
    folder: PlanFolder,
    plans: list[StoredPlan],
    history: History,
    logged: LoggedDays,
    notices: Notices,
) -> list[PlanPeriod]:
    """The stretches from the first of a folder's `plans` to the history's end, in order."""
    assert history.origin is not None
    now = history.origin + float(history.time.max())
    if plans and plans[-1].start > now + SAME_TIME:
        raise InputError(
            f"{plans[-1].path}: starts on {moment_text(plans[-1].start)}, but the history ends on "
            f"{moment_text(now)}. Export the history up to today. If that plan is the one at "
            "fault, give the day of this run with --as-of, and it is replaced."
        )
    creators = with_names_in(plans, history.directory)
    plans = [plan for plan in plans if plan.start < now - SAME_TIME]
    periods = []
    for number, plan in enumerate(plans, 1):
        replaced = plans[number].start if number < len(plans) else now
        window = Window(history=history, place=plan.places_in(creators))
        for start, end, is_overtime in _stretches(folder, plan, replaced):
            outcome, is_whole = _outcome(folder, plan, window, start, end)
            period = PlanPeriod(
                plan=plan,
                start=start,
                end=end,
                is_overtime=is_overtime,
                place=window.place,
                outcome=outcome,
                is_covered=is_whole,
                logged=_logged(plan, logged, start, end, outcome),
            )
            is_measurable = (
                period.is_known.sum() >= LEAST_CREATORS * (period.column("usual_traffic") > 0).sum()
            )
            # Older plans may rest on stored outcomes, but the last must be of today's creators.
            needs_names = number == len(plans) or not is_measurable
            is_in_history = end > history.origin + SAME_TIME
            if needs_names and is_in_history and (window.place >= 0).mean() < LEAST_CREATORS:
                raise InputError(
                    f"{plan.path}: the history lacks {(window.place < 0).sum():,} of its "
                    f"{len(window.place):,} creators. Export them all under the same names, or use "
                    "another folder of plans for other creators."
                )
            if is_measurable:
                periods.append(period)
            elif not is_overtime:
                notices.add(
                    "period_unmeasured",
                    f"The history has too few rows {period.dates}, so the plan of that period is "
                    "left out of what was learnt and won. Export a history that covers it.",
                )
    return periods


def _stretches(
    folder: PlanFolder, plan: StoredPlan, replaced: float
) -> list[tuple[float, float, bool]]:
    """The start and end of a plan's own period and of any overtime, and which of them it is."""
    due = plan.start + plan.days
    if replaced <= due + SAME_TIME:
        return [(plan.start, min(due, replaced), False)]
    # An outcome that is stored for the exact period may be all that is known of it.
    if replaced - due < _LATE_PART * plan.days and not folder.outcome(plan, plan.start, due):
        return [(plan.start, replaced, False)]
    return [(plan.start, due, False), (due, replaced, True)]


def with_names_in(plans: list[StoredPlan], creators: Directory) -> Directory:
    """The creators, known also by the names that plans stored beside their ids.

    A plan that was stored with no ids is then still matched after a renaming.
    """
    tables = [plan.rows.select("name", "id").drop_nulls() for plan in plans]
    if not (creators.ids and tables):
        return creators
    pairs = pl.concat(tables).unique(maintain_order=True)
    places = creators.find(pairs["id"]).tolist()
    return creators.with_former(
        one for one in zip(pairs["name"], places, strict=True) if one[1] >= 0
    )


def _logged(
    plan: StoredPlan, logged: LoggedDays, start: float, end: float, outcome: Outcome
) -> LoggedPeriod | None:
    numbers = [one for one in logged.between(start, end) if logged.days[one].header.buckets]
    if not numbers:
        return None
    headers = [logged.days[number].header for number in numbers]
    keys = [key for key in headers[0].buckets if all(key in one.buckets for one in headers)]
    place = plan.places_in(logged.creators)
    # A place of −1 takes the last entry, which is a stranger's.
    views, usual = (logged.total(numbers, column)[place] for column in ("views", "usual"))
    read = sum(
        one.sample * logged.total([n], "views") for n, one in zip(numbers, headers, strict=True)
    )
    is_known = np.isfinite(outcome.views)
    seen = np.asarray(read)[place][is_known].sum()
    if not seen > 0:
        return None
    return LoggedPeriod(
        buckets={key: np.sum([one.buckets[key] for one in headers], axis=0) for key in keys},
        views=views,
        usual=usual,
        scale=float(outcome.views[is_known].sum() / seen),
    )


def _outcome(
    folder: PlanFolder, plan: StoredPlan, window: Window, start: float, end: float
) -> tuple[Outcome, bool]:
    """A stretch's outcome, and whether the history covers it whole.

    What a shorter export no longer holds comes from the folder, where an earlier run stored it.
    """
    history = window.history
    assert history.origin is not None
    days = (start - history.origin, end - history.origin)
    is_whole = days[0] >= -SAME_TIME
    outcome = Outcome(
        views=window.total(history.traffic, *days),
        won=window.total(history.gain, *days),
        step=np.nan_to_num(window.steps()),
    )
    is_missing = ~np.isfinite(outcome.views + outcome.won) | (not is_whole)
    if is_missing.any() and (stored := folder.outcome(plan, start, end)) is not None:
        outcome = Outcome(*np.where(is_missing, stored, outcome))
    return outcome, is_whole

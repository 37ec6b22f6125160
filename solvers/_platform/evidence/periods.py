"""What followed each stored plan: its creators' views and followers while it was in force."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from jaxalloc._errors import InputError
from jaxalloc._io.files.matching import matched
from jaxalloc._io.files.plan_folder import Outcome, PlanFolder, StoredPlan
from jaxalloc._io.history.moments import moment_text
from jaxalloc._io.history.read import History
from jaxalloc.solvers._platform.trial.window import LEAST_CREATORS, SAME_TIME, Window


@dataclass(frozen=True)
class PlanPeriod:
    """A stretch of time after a plan began, and before the next did. Arrays follow the plan's rows.

    Attributes:
        start, end: in days since 1970.
        is_overtime: whether it lies after the plan's own period, as in a week that was skipped.
        place: each creator's number in the history; −1 if absent.
        outcome: what each got, or NaN where that is unknown.
        is_covered: whether the history reaches back to its start.
    """

    plan: StoredPlan
    start: float
    end: float
    is_overtime: bool
    place: np.ndarray
    outcome: Outcome
    is_covered: bool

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


def periods_of(folder: PlanFolder, history: History, warnings: list[str]) -> list[PlanPeriod]:
    """The stretches from the first stored plan to the history's end, in order."""
    assert history.origin is not None
    now = history.origin + float(history.time.max())
    plans = folder.plans()
    if plans and plans[-1].start > now + SAME_TIME:
        raise InputError(
            f"{plans[-1].path}: starts on {moment_text(plans[-1].start)}, but the history ends on "
            f"{moment_text(now)}. Export the history up to today, or use another folder of plans."
        )
    plans = [plan for plan in plans if plan.start < now - SAME_TIME]
    periods = []
    for number, plan in enumerate(plans, 1):
        replaced = plans[number].start if number < len(plans) else now
        due = plan.start + plan.days
        stretches = [(plan.start, min(due, replaced), False)]
        if replaced > due + SAME_TIME:
            stretches.append((due, replaced, True))
        for start, end, is_overtime in stretches:
            window = _window(plan, history)
            outcome, is_whole = _outcome(folder, plan, window, start, end)
            period = PlanPeriod(
                plan=plan,
                start=start,
                end=end,
                is_overtime=is_overtime,
                place=window.place,
                outcome=outcome,
                is_covered=is_whole,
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
                warnings.append(
                    f"The history has too few rows {period.dates}, so the plan of that period is "
                    "left out of what was learnt and won. Export a history that covers it."
                )
    return periods


def _window(plan: StoredPlan, history: History) -> Window:
    numbered = pl.DataFrame({"name": history.names, "value": range(len(history.names))})
    place, _ = matched(plan.rows["name"], numbered)
    return Window(history=history, place=place.fill_null(-1).to_numpy())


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

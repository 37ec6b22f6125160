"""What a calibration returns."""

import os
from dataclasses import replace

import polars as pl
from numpy.typing import ArrayLike

from jaxalloc._core.display import Tabular
from jaxalloc._core.words import printable
from jaxalloc._creators.problem import Problem
from jaxalloc._io.files.problem_file import ProblemFile
from jaxalloc._io.files.problem_writer import write_problem_file
from jaxalloc._results.calibration import (
    Backtest,
    CalibrationRecord,
    DecisionBacktest,
    Estimate,
    Outlook,
)
from jaxalloc.solvers._algorithm import Progress
from jaxalloc.solvers._calibration.intervals import listed
from jaxalloc.solvers._calibration.outlook.decision import outlook
from jaxalloc.solvers._calibration.outlook.forecast import Forecast, forecast


class Calibration(Tabular):
    """A problem fitted to a history, and how far it can be trusted.

    Attributes:
        problem: the fitted problem, in days, at each creator's latest followers.
        fee: r, with `value`, `low`, `high` (a 95 % interval) and `basis`.
    """

    problem: Problem
    fee: Estimate
    _estimates: pl.DataFrame
    _record: CalibrationRecord

    @property
    def kappa(self) -> Estimate:
        """κ = r/δ, a follower's worth in units of traffic, in the same form as `fee`."""
        return self._record.kappa

    @property
    def backtest(self) -> Backtest:
        """The `verdict`, the errors of the `model` and three baselines, and the `coverage`."""
        return self._record.backtest

    @property
    def decision_backtest(self) -> DecisionBacktest | None:
        """What past plans within 0.5 to 2 times usual would have won; None without enough."""
        return self._record.decision_backtest

    @property
    def model(self) -> str:
        """Whether growth was fitted as one fixed curve or as a drifting level, in words."""
        return str(self._record.model)

    @property
    def basis(self) -> dict[str, str]:
        """For each field of the problem, whether it was fitted, measured or assumed."""
        return dict(self._record.basis)

    @property
    def assumed(self) -> tuple[str, ...]:
        """The fields that the history could not tell."""
        return tuple(self._record.assumed)

    @property
    def has_revenue(self) -> bool:
        """Whether revenue per view is known. Otherwise every view is taken to earn 1."""
        return bool(self._record.has_revenue)

    @property
    def departed(self) -> tuple[str, ...]:
        """The creators whose rows stop well before the history's end, with a `max_share` of 0."""
        return self._record.departed or ()

    @property
    def readings(self) -> tuple[str, ...]:
        """How the history's columns were understood."""
        return self._record.readings

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the data could not tell, and what was left out."""
        return self._record.warnings

    def to_frame(self) -> pl.DataFrame:
        """One row a creator: each estimate with `_low`, `_high` (null: unbounded) and `_basis`."""
        return self._estimates

    def forecast(self, views: ArrayLike, days: float = 28.0) -> Forecast:
        """The `followers` that the problem predicts, and a 95 % range from `low` to `high`.

        Args:
            views: each creator's total traffic, in the order of `problem.names`.
            days: the time over which it arrives.
        """
        return forecast(self.problem, self._record, views, days)

    def outlook(
        self,
        period: float = 7.0,
        *,
        min_ratio: float | None = None,
        max_ratio: float | None = None,
        progress: Progress | None = None,
    ) -> Outlook:
        """What a plan promises, with intervals, and each creator's `served_probability`.

        Args:
            period: the coming period, in days.
            min_ratio, max_ratio: the plan's limits, as multiples of usual traffic. Without them it
                is the unlimited optimum.
            progress: called with the fraction done and a few words.
        """
        limited = self.problem.replace(min_ratio=min_ratio, max_ratio=max_ratio)
        return outlook(limited, self._record, period, progress=progress)

    def save(self, path: str | os.PathLike[str], outlook: Outlook | None = None) -> None:
        """Write a problem file that also holds the backtest, the warnings and the uncertainty."""
        record = replace(self._record, outlook=outlook)
        columns = self._estimates.select(pl.col("^.*_basis$")).to_dict(as_series=False)
        bases = {name.removesuffix("_basis"): words for name, words in columns.items()}
        write_problem_file(ProblemFile(self.problem, "day", record), path, bases)

    def _printed_frame(self) -> pl.DataFrame:
        first = ("name", "growth", "growth_low", "growth_high", "capability", "capacity_basis")
        return self._estimates.select(*first, pl.exclude(first))

    def _headline(self) -> str:
        assumed = ", ".join(self.assumed)
        lines = [f"Calibration of {self.problem.size:,} creator(s). Assumed: {assumed}."]
        if self.departed:
            lines.append(f"Have left, and get nothing: {listed(self.departed)}.")
        return "\n".join(map(printable, [*lines, self.backtest.verdict, *self.warnings]))

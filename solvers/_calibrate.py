"""Fit a problem to a history."""

import os
from collections.abc import Callable, Sequence
from typing import Any

from jaxalloc._core.checks import require_float64
from jaxalloc._core.errors import InputError
from jaxalloc._io.files.plan_folder import PlanFolder
from jaxalloc._io.history.read import read_history
from jaxalloc._results.notices import Notices
from jaxalloc.solvers._calibration.fit_history import fit_history
from jaxalloc.solvers._calibration.result import Calibration
from jaxalloc.solvers._calibration.settings import FitSettings, reading_options
from jaxalloc.solvers._platform.evidence.fit import fit_without_plans
from jaxalloc.solvers._platform.evidence.gather import gather_evidence
from jaxalloc.solvers._platform.evidence.logs import LoggedDays


def calibrate(
    *history: Any,
    discount_rate: str | float = "10%/year",
    conversion: str | float = "pooled",
    word_of_mouth: str | float = "pooled",
    capacity: str | float = "pooled",
    churn: str | float = 0.0,
    capability: float | None = None,
    fee: float | None = None,
    traffic: float | None = None,
    method: str = "steps",
    draws: int | None = None,
    seed: int = 0,
    progress: Callable[[float, str], None] | None = None,
    drift: str = "auto",
    plans: str | os.PathLike[str] | None = None,
    **reading: Any,
) -> Calibration:
    """Fit a problem to a history of traffic and followers, with intervals and a backtest.

    Each of `conversion`, `word_of_mouth`, `capacity` and `churn` is "pooled" (one value a creator,
    borrowing from the rest), "shared" (one for all), "separate", or a number that fixes it.

    Args:
        history: paths of CSV, TSV, xlsx or Parquet files, pandas or polars frames, or dicts of
            arrays, with a date, traffic and followers; several are joined on creator and date.
        discount_rate: such as "10%/year" or "1%/month"; a bare fraction is by the year.
        conversion: p.
        word_of_mouth: q.
        capacity: m.
        churn: the fraction of followers lost a day.
        capability: ρ for all; by default from `ad_revenue`, or else assumed to be 1.
        fee: r; by default from `follower_revenue`, or else assumed to be 0.01 a day.
        traffic: A, a day; by default the sum of the creators' usual traffic.
        method: "steps" predicts each change from the followers before it, weighted for count
            noise. "increments" and "levels" are plain least squares of one curve a creator.
        draws: how many parameter sets stand for the uncertainty; 200, or fewer in a large panel.
        seed: of those draws.
        progress: called with the fraction done and a few words.
        drift: "on" lets followers per view drift over time, "off" fits one fixed curve a creator,
            and "auto" takes the curve only where the history follows one.
        plans: the folder of `replan`. The fit is then of traffic and growth with no plan in force,
            and the problem has the lift and diminishing returns that those plans measured.
        reading: how to read the history, such as `traffic_column="plays"`, `traffic_as="totals"`
            or `date_order="dmy"`; docs/reading-exports.md lists them all.
    """
    settings = FitSettings(
        discount_rate=discount_rate,
        conversion=conversion,
        word_of_mouth=word_of_mouth,
        capacity=capacity,
        churn=churn,
        capability=capability,
        fee=fee,
        traffic=traffic,
        method=method,
        draws=draws,
        seed=seed,
        drift=drift,
        reading=reading_options(reading),
    )
    inputs = [one for item in history for one in (item if isinstance(item, list) else [item])]
    return calibrate_with(inputs, settings, progress, plans)


def calibrate_with(
    inputs: Sequence[Any],
    settings: FitSettings,
    progress: Callable[[float, str], None] | None,
    plans: str | os.PathLike[str] | None = None,
) -> Calibration:
    """`calibrate`, with its choices already gathered."""
    require_float64()
    if not inputs:
        raise InputError("There is no history. Give a file, a frame or a dict of columns.")
    if plans is not None and not os.path.isdir(plans):
        raise InputError(f"{plans}: is no folder. Give the one in which `replan` keeps its plans.")
    history, notes = read_history(inputs, settings.reading)
    if plans is None:
        return fit_history(history, notes, settings, progress)
    folder, notices = PlanFolder(plans), Notices()
    stored = folder.contents()
    evidence = gather_evidence(folder, stored.plans, history, LoggedDays.of(stored.days), notices)
    notes.warnings += notices.warnings
    return fit_without_plans(history, notes, settings, evidence, progress)

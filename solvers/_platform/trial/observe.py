"""A trial's outcomes, set out for the comparison."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from jaxalloc._core.errors import InputError
from jaxalloc._io.history.usual import RECENT_DAYS
from jaxalloc.solvers._platform.trial.effect import Sample, leverage
from jaxalloc.solvers._platform.trial.trial import Trial
from jaxalloc.solvers._platform.trial.tuning import TRIAL
from jaxalloc.solvers._platform.trial.window import LEAST_CREATORS, Window

# A ratio nearer than this to 1 is the solver's error, and no change.
LEAST_CHANGE = 1e-3
# Keeps a creator who is expected to win nobody out of a logarithm.
_LEAST_RATE = 1e-12


@dataclass(frozen=True)
class Observed:
    """The creators of one trial who were in the draw and have data.

    Attributes:
        rows: their rows of the plan.
        place: their numbers in the history.
        start, end: the days measured.
        part: those days as a fraction of the period.
        traffic, followers, advertising: the outcomes. The last needs `ad_revenue` for them all.
        missing: the plan's rows of those in the draw without data.
    """

    trial: Trial
    rows: pl.DataFrame
    place: np.ndarray
    start: float
    end: float
    part: float
    traffic: Sample
    followers: Sample
    advertising: Sample | None
    missing: pl.DataFrame


def observe(
    trial: Trial, window: Window, start: float, end: float, drawn_on: float | None = None
) -> Observed:
    """What happened between two days of the history.

    `drawn_on` is the day since which the groups have been treated apart, if that is before `start`.
    """
    history, table = window.history, trial.to_frame()
    views = window.total(history.traffic, start, end)
    won = window.total(history.gain, start, end)
    is_drawn = table["proposed_traffic"].is_not_null().to_numpy()
    is_kept = is_drawn & np.isfinite(views + won)
    _check_enough(trial, is_drawn, is_kept, f"from {window.when(start)} to {window.when(end)}")

    rows = table.filter(is_kept)
    part = (end - start) / trial.design.days
    usual = part * rows["usual_traffic"].to_numpy()
    lost = part * rows["usual_lost"].to_numpy()
    planned, proposed = _assignment(rows)
    zeros = np.zeros(len(rows))
    followers = Sample(
        planned=planned,
        ratio=(rows["traffic"] / rows["usual_traffic"]).to_numpy(),
        proposed=proposed,
        outcome=won[is_kept] + lost,
        expected=part * rows["usual_won"].to_numpy(),
        step=window.steps()[is_kept],
        curvature=rows["curvature"].to_numpy(),
        weight=np.ones(len(rows)),
        covariates=zeros,
    )

    # The weeks before the draw show which forecasts were too high or too low.
    drawn_on = start if drawn_on is None else drawn_on
    before = (drawn_on, drawn_on + end - start, RECENT_DAYS)
    views_before = np.arcsinh(window.total_before(history.traffic, *before)[is_kept] / usual)
    won_before = window.total_before(history.gain, *before)[is_kept]
    covariates = [np.log(usual), np.log((followers.expected / usual).clip(_LEAST_RATE))]
    if not _shows_the_assignment(views_before, followers):
        covariates = [np.arcsinh((won_before + lost) / followers.scale), views_before, *covariates]
    known = [_standardised(column) for column in covariates if np.isfinite(column).any()]
    followers = replace(followers, covariates=np.column_stack(known))

    # Traffic is weighed as followers are, so that both effects are of the same creators.
    weight = followers.typical / followers.scale if followers.expected.any() else followers.weight
    traffic = replace(
        followers,
        outcome=views[is_kept],
        expected=usual,
        step=zeros,
        curvature=zeros,
        weight=weight,
    )
    advertising = None
    if "ad_revenue" in history.revenue:
        earned = window.total(history.revenue["ad_revenue"], start, end)[is_kept]
        if np.isfinite(earned).all() and earned.any():
            expected = usual * rows["capability"].to_numpy()
            advertising = replace(traffic, outcome=earned, expected=expected)
    return Observed(
        trial=trial,
        rows=rows,
        place=window.place[is_kept],
        start=start,
        end=end,
        part=part,
        traffic=traffic,
        followers=followers,
        advertising=advertising,
        missing=table.filter(is_drawn & ~is_kept),
    )


def can_compare(planned: np.ndarray, proposed: np.ndarray) -> bool:
    """Whether both groups have enough creators whose traffic the plan would have changed."""
    is_changed = np.abs(leverage(proposed)) > LEAST_CHANGE
    smaller_group = min((is_changed & planned).sum(), (is_changed & ~planned).sum())
    return smaller_group >= TRIAL.fewest_to_evaluate


def _shows_the_assignment(covariate: np.ndarray, sample: Sample) -> bool:
    """Whether the groups differed already, because an earlier plan had the same holdout.

    Adjusting for such a covariate would take this plan's effect for that one's.
    """
    if not np.isfinite(covariate).any():
        return False
    lever = leverage(sample.proposed)
    design = np.column_stack([np.ones(len(lever)), lever])
    values = _standardised(covariate)
    residuals = values - design @ np.linalg.lstsq(design, values)[0]
    terms = (sample.planned - sample.planned.mean()) * lever * residuals
    return bool(terms.sum() > TRIAL.clear_imbalance * np.linalg.norm(terms))


def _assignment(rows: pl.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Whether each creator is in the plan's group, and its proposed ratio."""
    proposed = rows["proposed_traffic"] / rows["usual_traffic"]
    return (rows["group"] == "plan").to_numpy(), proposed.to_numpy()


def _check_enough(trial: Trial, is_drawn: np.ndarray, is_kept: np.ndarray, span: str) -> None:
    """Refuse a comparison of too few, and say whether the trial or the export is at fault."""
    table = trial.to_frame()
    if not can_compare(*_assignment(table.filter(is_drawn))):
        raise InputError(
            f"{trial._source}: too few creators to compare {span}. Each group needs "
            f"{TRIAL.fewest_to_evaluate} whose traffic the plan would have changed. "
            "Run a larger trial."
        )
    has_enough = is_kept.sum() >= LEAST_CREATORS * is_drawn.sum()
    if has_enough and can_compare(*_assignment(table.filter(is_kept))):
        return
    raise InputError(
        f"{trial._source}: the history has traffic and followers {span} for only "
        f"{is_kept.sum():,} of its {is_drawn.sum():,} creators. Rows are missing for "
        f"{trial._by_group(table.filter(is_drawn & ~is_kept))}. Export the period for them all, "
        "the holdout too."
    )


def _standardised(column: np.ndarray) -> np.ndarray:
    """The column winsorised and centred on its median, which also stands for unknown values."""
    low, median, high = np.nanquantile(
        column, [TRIAL.covariate_tail, 0.5, 1 - TRIAL.covariate_tail]
    )
    return np.nan_to_num(column.clip(low, high) - median)

"""A trial's outcomes, set out for the comparison."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from jaxalloc._errors import InputError
from jaxalloc._io.history.usual import RECENT_DAYS
from jaxalloc.solvers._trial.effect import Sample, leverage
from jaxalloc.solvers._trial.trial import Trial
from jaxalloc.solvers._trial.window import LEAST_CREATORS, Window

FEWEST = 3


@dataclass(frozen=True)
class Observed:
    """The creators of one trial who were in the draw and have data.

    Attributes:
        rows: their rows of the plan.
        place: their numbers in the history.
        start, end: the days measured.
        part: those days as a fraction of the period.
        traffic, followers, advertising: the outcomes. The last needs `ad_revenue` for them all.
        missing: the names of those in the draw without data.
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
    missing: pl.Series


def observe(trial: Trial, window: Window, start: float, end: float) -> Observed:
    """What happened between two days of the history."""
    history, table = window.history, trial.to_frame()
    views, won = (window.total(amounts, start, end) for amounts in (history.traffic, history.gain))
    drawn = table["proposed_traffic"].is_not_null().to_numpy()
    kept = drawn & np.isfinite(views + won)
    rows, part = table.filter(kept), (end - start) / trial.design.days
    usual, expected, lost = (
        part * rows[name].to_numpy() for name in ("usual_traffic", "usual_won", "usual_lost")
    )
    planned = (rows["group"] == "plan").to_numpy()
    ratio, proposed = (
        (rows[name] / rows["usual_traffic"]).to_numpy() for name in ("traffic", "proposed_traffic")
    )
    span = f"from {window.when(start)} to {window.when(end)}"
    if kept.sum() < LEAST_CREATORS * drawn.sum():
        raise InputError(
            f"{trial._source}: the history has traffic and followers {span} for only "
            f"{kept.sum():,} of its {drawn.sum():,} creators. Export the period for them all."
        )
    if not can_compare(planned, proposed):
        raise InputError(
            f"{trial._source}: too few creators to compare {span}. Each group needs {FEWEST} whose "
            "traffic the plan would have changed. Run a larger trial."
        )
    nothing, step = np.zeros(len(rows)), window.steps()[kept]
    followers = Sample(
        *(planned, ratio, proposed, won[kept] + lost, expected, step),
        *(rows["curvature"].to_numpy(), nothing + 1, nothing),
    )
    # The weeks before the draw show which forecasts were too high or too low.
    opens = max(start - max(RECENT_DAYS, end - start), 0.0)
    stretch = (end - start) / (start - opens) if start > opens else np.nan
    views_before, won_before = (
        stretch * window.total(amounts, opens, start)[kept]
        for amounts in (history.traffic, history.gain)
    )
    rate = np.log((expected / usual).clip(1e-12))
    columns = (np.arcsinh((won_before + lost) / followers.scale), np.arcsinh(views_before / usual))
    covariates = [_tamed(one) for one in (*columns, np.log(usual), rate) if np.isfinite(one).any()]
    followers = replace(followers, covariates=np.column_stack(covariates))
    # Traffic is weighed as followers are, so that both effects are of the same creators.
    traffic = replace(
        followers,
        outcome=views[kept],
        expected=usual,
        step=nothing,
        curvature=nothing,
        weight=followers.typical / followers.scale if expected.any() else followers.weight,
    )
    advertising = None
    if "ad_revenue" in history.revenue:
        earned = window.total(history.revenue["ad_revenue"], start, end)[kept]
        if np.isfinite(earned).all() and earned.any():
            advertising = replace(
                traffic, outcome=earned, expected=usual * rows["capability"].to_numpy()
            )
    missing = table["name"].filter(drawn & ~kept)
    return Observed(
        trial, rows, window.place[kept], start, end, part, traffic, followers, advertising, missing
    )


def can_compare(planned: np.ndarray, proposed: np.ndarray) -> bool:
    """Whether both groups have enough creators whose traffic the plan would have changed."""
    changed = np.abs(leverage(proposed)) > 1e-3
    return min((changed & planned).sum(), (changed & ~planned).sum()) >= FEWEST


def _tamed(column: np.ndarray) -> np.ndarray:
    """Centred, without outliers, and typical where it is unknown."""
    low, middle, high = np.nanquantile(column, [0.01, 0.5, 0.99])
    return np.nan_to_num(column.clip(low, high) - middle)

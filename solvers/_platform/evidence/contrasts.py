"""Measure the response from the random tests of all past plans together.

Each random creator drew one of a few ratios, of which one is 1. Those who drew another are compared
with those who drew 1, by the estimator of a trial, apart for up to three classes of size. The
outcome is followers per view, which leaves out the large swings of traffic itself.
"""

from collections.abc import Sequence

import numpy as np
import polars as pl

from jaxalloc._io.files.plan_file import ARMS
from jaxalloc.solvers._platform.evidence.delivery import delivered_ratios
from jaxalloc.solvers._platform.evidence.periods import PlanPeriod
from jaxalloc.solvers._platform.evidence.response import LEAST_RESPONSE, Contrasts
from jaxalloc.solvers._platform.evidence.tuning import RESPONSE
from jaxalloc.solvers._platform.trial.effect import Sample, estimate_effect


def precision_of(rate_errors: np.ndarray) -> np.ndarray:
    """One over the variance of a period's followers per view, relative to the best forecasts'."""
    return (rate_errors / RESPONSE.least_rate_error).clip(1) ** -RESPONSE.variance_power


def sizes_of(daily_traffic: np.ndarray, reference: float) -> np.ndarray:
    """Usual traffic a day, in decades above the reference; 0 where there is none."""
    return np.log10(np.where(daily_traffic > 0, daily_traffic, reference) / reference)


def measure_contrasts(
    periods: Sequence[PlanPeriod], deliveries: Sequence[float], reference: float
) -> Contrasts | None:
    """The contrasts that the data allow; `None` if there is none."""
    tables = [
        _observations(period, delivery, reference)
        for period, delivery in zip(periods, deliveries, strict=True)
        if delivery >= RESPONSE.least_delivery
    ]
    if not tables or (rows := pl.concat(tables)).is_empty():
        return None
    rows = rows.with_columns(creator=pl.col("name").rank("dense").cast(pl.Int64) - 1)
    creators = rows["creator"].n_unique()
    arms = sorted(set(rows["arm"]) - {0})
    found = [_contrast(one, arm, creators) for one in _by_size(rows) for arm in arms]
    if not (known := [one for one in found if one is not None]):
        return None
    ratio, control, size, value, errors, least = map(np.array, zip(*known, strict=True))
    # Errors are summed by creator, since one may be random in several periods.
    covariance = errors @ errors.T
    covariance += np.diag((least - np.diag(covariance)).clip(0) + RESPONSE.model_error**2)
    return Contrasts(ratio=ratio, control=control, size=size, value=value, covariance=covariance)


def _by_size(rows: pl.DataFrame) -> list[pl.DataFrame]:
    """The rows in classes of size, each with as much precision as the others."""
    smallest_group = rows.group_by("arm").len()["len"].to_numpy().min()
    count = int(np.clip(smallest_group // RESPONSE.fewest_in_a_class, 1, RESPONSE.most_classes))
    precision = pl.col("precision")
    part_before = (precision.cum_sum() - precision) / precision.sum()
    in_order = rows.sort("size", "name", maintain_order=True)
    return in_order.with_columns(size_class=(count * part_before).floor()).partition_by(
        "size_class"
    )


def _observations(period: PlanPeriod, delivery: float, reference: float) -> pl.DataFrame:
    """A row for each of a period's random creators."""
    delivered, common = delivered_ratios(period, delivery)
    usual = period.expected("usual_traffic")
    views = period.outcome.views
    rows = period.is_random & period.is_known
    rows &= np.nan_to_num(views) > RESPONSE.least_of_expected_views * delivered * usual
    won = period.outcome.won + period.expected("usual_lost")
    # What each would have won at this rate, if its views had come as forecast.
    outcome = won[rows] / views[rows] * (delivered * usual)[rows] / common
    expected = period.expected("usual_won")[rows]
    precision = precision_of(period.column("rate_error"))[rows]
    return pl.DataFrame(
        {
            "name": period.column("name")[rows],
            "arm": period.column("arm")[rows].astype(int),
            "size": sizes_of(period.column("usual_traffic") / period.plan.days, reference)[rows],
            "outcome": outcome / _level(outcome, expected, precision),
            "expected": expected,
            "precision": precision,
            "step": period.outcome.step[rows],
            "common": np.full(rows.sum(), common),
        }
        | {
            f"ratio {arm}": np.full(rows.sum(), ratio**delivery)
            for arm, ratio in zip(ARMS, period.plan.random_ratios, strict=True)
        },
        schema_overrides={"name": pl.String},
    )


def _level(outcome: np.ndarray, expected: np.ndarray, precision: np.ndarray) -> float:
    """How a period's outcomes stand to their forecasts on the whole. That moves all arms alike."""
    rows = (outcome > 0) & (expected > 0)
    if rows.sum() < RESPONSE.fewest_in_a_group:
        return 1.0
    return float(
        np.exp(np.average(np.log(outcome[rows] / expected[rows]), weights=precision[rows]))
    )


def _contrast(rows: pl.DataFrame, arm: int, creators: int) -> tuple | None:
    """One arm against the arm at 1: the fields of `Contrasts`, with each creator's error term.

    Last comes the least variance that counts of that size can have, which is Poisson's.
    """
    rows = rows.filter(pl.col("arm").is_in([0, arm]))
    is_moved = (rows["arm"] == arm).to_numpy()
    if min(is_moved.sum(), (~is_moved).sum()) < RESPONSE.fewest_in_a_group:
        return None
    proposed = rows[f"ratio {arm}"].to_numpy()
    expected, size = rows["expected"].to_numpy(), rows["size"].to_numpy()
    counts = np.array([(expected * proposed)[is_moved].sum(), expected[~is_moved].sum()])
    is_counted = rows["step"].to_numpy().all()
    if is_counted and counts.min() < RESPONSE.fewest_followers:
        return None
    sample = Sample(
        planned=is_moved,
        ratio=np.where(is_moved, proposed, 1.0),
        proposed=proposed,
        outcome=rows["outcome"].to_numpy(),
        expected=expected,
        step=rows["step"].to_numpy(),
        curvature=np.zeros(len(rows)),
        weight=rows["precision"].to_numpy(),
        covariates=np.column_stack([size, np.log1p(expected)]),
    )
    effect = estimate_effect(sample)
    if effect is None:
        return None
    # A small count shows less of an effect, so it counts for less in what the contrast is of.
    weights = sample.weight * (sample.typical / sample.scale + LEAST_RESPONSE)
    ratio = float(np.average(proposed, weights=weights))
    common = float(np.average(rows["common"], weights=weights))
    factor = max(1 + effect.value * (ratio - 1), LEAST_RESPONSE)
    errors = np.bincount(rows["creator"], effect.errors * (ratio - 1) / factor, creators)
    least = (1 / counts).sum() if is_counted else 0.0
    return common * ratio, common, np.average(size, weights=weights), np.log(factor), errors, least

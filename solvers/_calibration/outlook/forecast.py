"""Followers to come, and the range in which they will really fall."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import polars as pl
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.special import ndtri

from jaxalloc._core.display import Tabular
from jaxalloc._core.errors import InputError
from jaxalloc._creators.problem import Problem, effective_traffic
from jaxalloc._io.history.options import check_amount
from jaxalloc._results.calibration import CalibrationRecord, Draws, ForecastErrors
from jaxalloc.solvers._calibration.outlook.drawn import drawn_problems, part_of
from jaxalloc.solvers._calibration.outlook.tuning import OUTLOOK
from jaxalloc.solvers._calibration.step import Each, gain, parameter_rows

# The ends of a normal 95 % range, in standard deviations.
NORMAL = ndtri([0.025, 0.975])


class Forecast(Tabular):
    """Each creator's followers after some traffic.

    Attributes:
        followers: the problem's own prediction.
        low: the lower end of a 95 % range for what will really happen.
        high: the upper end of that range.
        names: the creators.
    """

    followers: Each
    low: Each
    high: Each
    names: tuple[str, ...]

    def to_frame(self) -> pl.DataFrame:
        """One row a creator."""
        columns = {"followers": self.followers, "low": self.low, "high": self.high}
        return pl.DataFrame({"name": self.names} | columns)

    def _headline(self) -> str:
        return f"Forecast of {len(self.names):,} creator(s), with 95 % ranges."


class Variance(NamedTuple):
    """The variance of a forecast gain: that of followers per view, and three kinds of noise.

    rate · views² + per_follower · |gain| + per_day · days + rounding
    """

    rate: np.ndarray
    per_follower: np.ndarray
    per_day: np.ndarray
    rounding: np.ndarray

    def scale(self, views: np.ndarray, won: np.ndarray, days: np.ndarray | float) -> np.ndarray:
        """The standard deviation, before the quantiles of past errors correct it."""
        noise = self.per_follower * np.abs(won) + self.per_day * days + self.rounding
        return np.sqrt(self.rate * views**2 + noise)


@dataclass(frozen=True)
class Predictor:
    """A fit as of some day: its parameters, and how its forecasts err.

    Attributes:
        days: horizons, rising.
        quantiles: the 2.5 and 97.5 % points at each, of errors over `variance.scale`.
    """

    values: Float[np.ndarray, "4 creators"]
    variance: Variance
    days: Float[np.ndarray, " horizons"]
    quantiles: Float[np.ndarray, "horizons 2"]

    def stored(self, *, rate_from_draws: bool) -> ForecastErrors:
        """What a file keeps, to three digits. It leaves out a rate's variance that draws give."""

        def short(values: np.ndarray) -> tuple[float, ...]:
            return tuple(float(f"{value:.3g}") for value in values)

        terms = {name: short(values) for name, values in self.variance._asdict().items()}
        if rate_from_draws:
            del terms["rate"]
        low, high = self.quantiles.T
        days = tuple(self.days.tolist())
        return ForecastErrors(variance=terms, days=days, low=short(low), high=short(high))


def error_quantiles(errors: np.ndarray) -> Float[np.ndarray, " 2"]:
    """The central 95 % of standardised errors, leaning on the normal law where they are few.

    This is a normalised conformal interval: Lei et al. (2018), "Distribution-free predictive
    inference for regression", Journal of the American Statistical Association 113.
    """
    if not len(errors):
        return NORMAL
    weight = len(errors) ** 2 / (len(errors) ** 2 + OUTLOOK.prior_cases**2)
    seen = np.quantile(errors, [0.025, 0.975], method="weibull")
    low, high = weight * seen + (1 - weight) * NORMAL
    # A range always holds the forecast itself.
    return np.array([min(low, 0), max(high, 0)])


def quantiles_at(days: float, horizons: ArrayLike, quantiles: ArrayLike) -> Float[np.ndarray, " 2"]:
    """The quantiles at any horizon: interpolated between those tested, and widened beyond."""
    known = np.asarray(horizons)
    ends = [np.interp(np.log(days), np.log(known), end) for end in np.transpose(quantiles)]
    return np.array(ends) * max(days / known[-1], 1) ** OUTLOOK.widening


def forecast(
    problem: Problem, record: CalibrationRecord, views: ArrayLike, days: float
) -> Forecast:
    """The followers after each creator gets `views` in all, evenly over `days`.

    The problem may have been edited or updated since the record was made.
    """
    check_amount("days", days)
    if problem.growth is not None:
        raise InputError("A calibration's ranges are for Bass growth. Drop your own growth law.")
    total = float(problem.traffic_until(days)) or 1.0
    shares = jnp.asarray(_checked_views(views, problem) / total)
    traffic = np.asarray(effective_traffic(problem, total, shares))
    start = np.asarray(problem.followers)
    elapsed = np.full(problem.size, float(days))
    won = np.asarray(gain(parameter_rows(problem), start, traffic, elapsed))

    errors = record.forecast_errors
    scale = _stored_variance(problem, record).scale(traffic, won, days)
    if errors is None or "rate" not in errors.variance:
        scale = np.hypot(scale, _spread_of_draws(problem, record.draws, traffic, elapsed))
    low, high = NORMAL
    if errors is not None:
        low, high = quantiles_at(days, errors.days, np.transpose([errors.low, errors.high]))
    after = start + won
    return Forecast(
        followers=after,
        low=(after + low * scale).clip(0),
        high=after + high * scale,
        names=problem.labels,
    )


def _stored_variance(problem: Problem, record: CalibrationRecord) -> Variance:
    """The record's variance in the problem's order. A creator added since gets the median."""
    # A record of version 1 has draws only, to which count noise is added.
    terms = {name: np.zeros(problem.size) for name in Variance._fields}
    terms["per_follower"] += 1
    if record.forecast_errors is not None:
        column = record.draws.columns(problem.labels)
        for name, stored in record.forecast_errors.variance.items():
            terms[name] = np.where(column < 0, np.median(stored), np.array(stored)[column])
    return Variance(**terms)


def _checked_views(views: ArrayLike, problem: Problem) -> Each:
    remedy = f"Give {problem.size:,} totals, one a creator in the order of the problem's names."
    try:
        traffic = np.atleast_1d(np.asarray(views, float))
    except (TypeError, ValueError):
        raise InputError(f"views are not numbers. {remedy}") from None
    if traffic.shape != (problem.size,):
        raise InputError(f"views has the shape {traffic.shape}. {remedy}")
    for entry in np.flatnonzero(~(np.isfinite(traffic) & (traffic >= 0))):
        raise InputError(
            f"views is {traffic[entry]:g} for {problem.labels[entry]!r}. Give a finite number, "
            "zero or more."
        )
    return traffic


def _spread_of_draws(problem: Problem, draws: Draws, traffic: Each, elapsed: Each) -> Each:
    """The standard deviation of the gain over the draws."""
    batch = drawn_problems(problem, draws)
    start = np.asarray(problem.followers)
    gains = []
    for draw in range(1, draws.count + 1):
        drawn = part_of(batch, draw)
        gains.append(np.asarray(gain(parameter_rows(drawn), start, traffic, elapsed)))
    return np.std(gains, axis=0, ddof=1)

"""Unweighted least squares of one curve through each creator's history, as textbooks fit it.

The curve is the exact solution from the first row, as a function of all the traffic since. It is
fitted to the followers (levels) or to their changes (increments), by Levenberg–Marquardt from the
default method's fit. Its Jacobian then becomes evidence, so that intervals are drawn as usual.

On increments, this is Srinivasan and Mason (1986), "Nonlinear least squares estimation of new
product diffusion models", Marketing Science 5.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jaxtyping import Array, Float

from jaxalloc._core.numerics import TINY
from jaxalloc._io.history.read import History
from jaxalloc.solvers._calibration.curve.evidence import Noise, compress
from jaxalloc.solvers._calibration.curve.fit import Fit
from jaxalloc.solvers._calibration.curve.posterior import Point, curvature_at
from jaxalloc.solvers._calibration.curve.stacked import covariance_from
from jaxalloc.solvers._calibration.revenue import Ratio
from jaxalloc.solvers._calibration.step import AnyArray, coefficients, gain, gain_from

# Far too weak to move a minimum, it keeps the search finite where the data have none.
_RIDGE = 1e-7
# Near round-off, so that certified fits are met. It is also the least relative error of a row.
_TOLERANCE = 1e-12
_MOST_STEPS = 400


class _Series(NamedTuple):
    """One creator's data, padded to the longest history.

    Attributes:
        base, scale: the prior's, which turn logs into parameters.
        centre, width: the evidence's scale of followers.
        first: the followers in the first row.
        earlier_traffic: the traffic recorded up to that row.
        exposure: the traffic since that row.
        observed: the levels or the increments.
        weight: 1 for a row that counts, and else 0.
    """

    base: Float[AnyArray, " 4"]
    scale: Float[AnyArray, " 4"]
    centre: Float[AnyArray, ""]
    width: Float[AnyArray, ""]
    first: Float[AnyArray, ""]
    earlier_traffic: Float[AnyArray, ""]
    exposure: Float[AnyArray, " rows"]
    observed: Float[AnyArray, " rows"]
    weight: Float[AnyArray, " rows"]


class _LeastSquares(NamedTuple):
    """One creator's fit. Its five unknowns are four logs and a shift of the first value.

    Attributes:
        by_terms: the curve's Jacobian in the four `coefficients` and the shift.
        by_unknowns: that in the unknowns.
        origin: the followers before any recorded traffic, with their gradient in the unknowns.
    """

    unknowns: Float[Array, " 5"]
    residuals: Float[Array, " rows"]
    by_terms: Float[Array, "rows 5"]
    by_unknowns: Float[Array, "rows 5"]
    origin: Float[Array, ""]
    origin_gradient: Float[Array, " 5"]


def fit_whole_curves(history: History, rough: Fit, on_levels: bool) -> tuple[Fit, Ratio]:
    """Refine a fit. Also returns the followers before any of the recorded traffic.

    On levels the curve's first value is fitted too; on increments it is the first row's.
    """
    prior, size = rough.prior, len(history.names)
    centre, width = rough.evidence.centre, rough.evidence.width
    guess = np.vstack([prior.logs(rough.values), np.zeros(size)]).T
    best = jax.device_get(_least_squares(on_levels, guess, _series(history, rough, on_levels)))
    logs = best.unknowns[:, :4].T

    rows = history.total(np.ones_like(history.time), history.usable) + on_levels
    freedom = (rows - np.sum(prior.is_own) - on_levels).clip(0)
    variance = np.where(freedom > 0, (best.residuals**2).sum(axis=1) / freedom.clip(1), width**2)
    variance = np.maximum(variance, (_TOLERANCE * np.asarray(width)) ** 2)

    # Project out of the Jacobian whatever a shift of the first value could do as well.
    by_terms, by_shift = best.by_terms[..., :4], best.by_terms[..., 4:]
    overlap = (by_terms * by_shift).sum(axis=1) / (by_shift**2).sum(axis=1).clip(TINY)
    errors = np.sqrt(variance)[:, None]
    slopes = (by_terms - by_shift * overlap[:, None]) / errors[..., None]
    residuals = best.residuals / errors
    creator = np.arange(size).repeat(residuals.shape[1])
    root, target = compress(creator, slopes.reshape(-1, 4).T, residuals.ravel(), size)
    anchor = coefficients(np.asarray(prior.values(logs)), centre, width)
    evidence = replace(rough.evidence, root=root, target=target, anchor=anchor)

    point = Point(logs=logs, common=prior.common)
    fit = Fit(
        point=point,
        curvature=curvature_at(evidence, prior, point),
        evidence=evidence,
        noise=Noise(dispersion=variance, freedom=freedom),
        prior=prior,
        is_settled=True,
    )
    return fit, _origin(best, variance, freedom)


def _series(history: History, rough: Fit, on_levels: bool) -> _Series:
    """All creators' data, one along each first axis."""
    first_rows = np.flatnonzero(history.first)
    place = np.arange(len(history.time)) - first_rows[history.creator]

    def padded(values: np.ndarray) -> np.ndarray:
        table = np.zeros((len(first_rows), place.max() + 1))
        table[history.creator, place] = values
        return table

    return _Series(
        base=rough.prior.base.T,
        scale=rough.prior.scale.T,
        centre=rough.evidence.centre,
        width=rough.evidence.width,
        first=history.followers[first_rows],
        earlier_traffic=np.nan_to_num(history.traffic[first_rows]),
        exposure=padded(np.where(history.usable, history.traffic, 0)).cumsum(axis=1),
        observed=padded(history.followers if on_levels else history.gain),
        weight=padded(history.usable | (history.first & on_levels)),
    )


def _origin(best: _LeastSquares, variance: np.ndarray, freedom: np.ndarray) -> Ratio:
    """The followers before any traffic, with their relative error by the delta method."""
    covariance = covariance_from(np.einsum("nri,nrj->nij", best.by_unknowns, best.by_unknowns))
    gradient = best.origin_gradient
    origin_variance = np.einsum("ni,nij,nj->n", gradient, covariance, gradient) * variance
    error = np.sqrt(origin_variance.clip(0)) / np.where(best.origin > 0, best.origin, np.inf)
    return Ratio(value=np.asarray(best.origin).clip(0), error=error, freedom=freedom)


@jax.jit
@partial(jax.vmap, in_axes=(None, 0, 0))
def _least_squares(on_levels: Array, guess: Float[Array, " 5"], series: _Series) -> _LeastSquares:
    centre, width, no_time = series.centre, series.width, jnp.zeros(())
    observed = jnp.asarray(series.weight * series.observed)
    exposure = jnp.asarray(series.exposure)

    def values(unknowns: Array) -> Array:
        return jnp.exp(unknowns[:4]) * series.scale + series.base

    def terms(unknowns: Array) -> Array:
        return jnp.append(coefficients(values(unknowns), centre, width), unknowns[4])

    def first_value(shift: Array) -> Array:
        return on_levels * shift * width + series.first

    def curve(terms: Array) -> Array:
        start = first_value(terms[4])
        won = gain_from(terms[:4], (start - centre) / width, width, start, exposure, no_time)
        return jnp.where(on_levels, start + won, jnp.diff(won, prepend=0)) * series.weight

    def penalised_residuals(unknowns: Array, _: None) -> Array:
        residuals = (observed - curve(terms(unknowns))) / width
        return jnp.append(residuals, _RIDGE * (unknowns - guess))

    def before_any_traffic(unknowns: Array) -> Array:
        start = first_value(unknowns[4])
        return start + gain(values(unknowns), start, -series.earlier_traffic, no_time)

    solver: optx.LevenbergMarquardt = optx.LevenbergMarquardt(rtol=_TOLERANCE, atol=_TOLERANCE)
    best = optx.least_squares(
        penalised_residuals, solver, guess, max_steps=_MOST_STEPS, throw=False
    ).value
    origin, origin_gradient = jax.value_and_grad(before_any_traffic)(best)
    return _LeastSquares(
        unknowns=best,
        residuals=observed - curve(terms(best)),
        by_terms=jax.jacfwd(curve)(terms(best)),
        by_unknowns=jax.jacfwd(lambda unknowns: curve(terms(unknowns)))(best),
        origin=origin,
        origin_gradient=origin_gradient,
    )

"""Unweighted least squares of one curve through each creator's history, as textbooks fit it.

On increments, this is Srinivasan and Mason (1986), "Nonlinear least squares estimation of new
product diffusion models", Marketing Science 5.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jaxtyping import Array, Float

from jaxalloc._io.history.read import History
from jaxalloc.solvers._calibration.curve.evidence import Noise, compress
from jaxalloc.solvers._calibration.curve.fit import Fit, logs_of, stable_inverse
from jaxalloc.solvers._calibration.curve.posterior import Point, curvature_at
from jaxalloc.solvers._calibration.revenue import Ratio
from jaxalloc.solvers._calibration.step import coefficients, gain, gain_from

# Far too weak to move a minimum, it keeps the search finite where the data have none.
_RIDGE = 1e-7


def fit_whole_curves(history: History, rough: Fit, on_levels: bool) -> tuple[Fit, Ratio]:
    """Refine a fit. Also returns the followers before any of the recorded traffic.

    On levels the curve's first value is fitted too; on increments it is the first row's.
    """
    opening = np.flatnonzero(history.first)
    size, place = len(opening), np.arange(len(history.time)) - opening[history.creator]

    def padded(values: np.ndarray) -> np.ndarray:
        table = np.zeros((size, place.max() + 1))
        table[history.creator, place] = values
        return table

    prior, centre, width = rough.prior, rough.evidence.centre, rough.evidence.width
    found = _search(
        on_levels,
        np.vstack([logs_of(prior, rough.values), np.zeros(size)]).T,
        (prior.base.T, prior.scale.T, centre, width, history.followers[opening]),
        padded(np.where(history.usable, history.traffic, 0)).cumsum(axis=1),
        padded(history.followers if on_levels else history.gain),
        padded(history.usable | (history.first & on_levels)),
        np.nan_to_num(history.traffic[opening]),
    )
    logs, residuals, by_terms, by_logs, start, start_slopes = map(np.asarray, found)
    rows = history.total(np.ones_like(history.time), history.usable) + on_levels
    freedom = (rows - np.sum(prior.is_own) - on_levels).clip(0)
    variance = np.where(freedom > 0, (residuals**2).sum(axis=1) / freedom.clip(1), width**2)
    variance = np.maximum(variance, (1e-12 * np.asarray(width)) ** 2)
    # Take out of the slopes whatever a change of the first value could do as well.
    by_terms, by_start = by_terms[..., :4], by_terms[..., 4:]
    overlap = (by_terms * by_start).sum(axis=1) / (by_start**2).sum(axis=1).clip(1e-300)
    errors = np.sqrt(variance)[:, None]
    slopes = (by_terms - by_start * overlap[:, None]) / errors[..., None]
    owner = np.arange(size).repeat(residuals.shape[1])
    root, target = compress(owner, slopes.reshape(-1, 4).T, (residuals / errors).ravel(), size)
    values = np.asarray(prior.values(logs[:, :4].T))
    evidence = replace(
        rough.evidence, root=root, target=target, anchor=coefficients(values, centre, width)
    )
    point = Point(logs[:, :4].T, prior.common)
    covariance = stable_inverse(np.einsum("nri,nrj->nij", by_logs, by_logs))
    spread = np.einsum("ni,nij,nj->n", start_slopes, covariance, start_slopes) * variance
    error = np.sqrt(spread.clip(0)) / np.where(start > 0, start, np.inf)
    fit = Fit(
        point, curvature_at(evidence, prior, point), evidence, Noise(variance, freedom), prior, True
    )
    return fit, Ratio(start.clip(0), error, freedom)


@jax.jit
@partial(jax.vmap, in_axes=(None, 0, 0, 0, 0, 0, 0))
def _search(
    on_levels: Array,
    guess: Float[Array, " 5"],
    creator: tuple[Array, ...],
    exposure: Float[Array, " rows"],
    observed: Float[Array, " rows"],
    weight: Float[Array, " rows"],
    earlier: Float[Array, ""],
) -> tuple[Array, ...]:
    """One creator's fit. The unknowns are four logs and a shift of the first value."""
    base, scale, centre, width, first = creator

    def values(unknowns: Array) -> Array:
        return base + scale * jnp.exp(unknowns[:4])

    def terms(unknowns: Array) -> Array:
        return jnp.append(coefficients(values(unknowns), centre, width), unknowns[4])

    def curve(terms: Array) -> Array:
        start = first + on_levels * terms[4] * width
        won = gain_from(terms[:4], (start - centre) / width, width, start, exposure, jnp.zeros(()))
        return weight * jnp.where(on_levels, start + won, jnp.diff(won, prepend=0))

    def penalised(unknowns: Array, _: None) -> Array:
        residuals = (weight * observed - curve(terms(unknowns))) / width
        return jnp.append(residuals, _RIDGE * (unknowns - guess))

    def at_no_traffic(unknowns: Array) -> Array:
        start = first + on_levels * unknowns[4] * width
        return start + gain(values(unknowns), start, -earlier, jnp.zeros(()))

    solver: optx.LevenbergMarquardt = optx.LevenbergMarquardt(rtol=1e-12, atol=1e-12)
    best = optx.least_squares(penalised, solver, guess, max_steps=400, throw=False).value
    return (
        best,
        weight * observed - curve(terms(best)),
        jax.jacfwd(curve)(terms(best)),
        jax.jacfwd(lambda unknowns: curve(terms(unknowns)))(best),
        *jax.value_and_grad(at_no_traffic)(best),
    )

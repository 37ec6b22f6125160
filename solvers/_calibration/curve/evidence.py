"""Reduce each creator's blocks to four numbers and their precision, so that fitting needs no rows.

A block's gain is nearly linear in the `coefficients` b of the growth parabola. So:

1. Linearise each block's expected gain about the present fit.
2. Weight it by its standard error: count noise times a dispersion, plus rounding.
3. Compress each creator's weighted least-squares problem to four rows with the same cost.
"""

from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxalloc._core.numerics import TINY
from jaxalloc.solvers._calibration.curve.blocks import Blocks
from jaxalloc.solvers._calibration.curve.tuning import NOISE
from jaxalloc.solvers._calibration.panel import ratio
from jaxalloc.solvers._calibration.rounding import ROUNDING_VARIANCE
from jaxalloc.solvers._calibration.step import CHURN, AnyArray, coefficients, gain_from

# Exact data are given this dispersion, relative to their size: about that of round-off.
_ROUND_OFF_DISPERSION = 1e-23
# Eigenvalues of a correlation matrix below this are round-off.
_LEAST_EIGENVALUE = 1e-13
# Blocks are linearised in chunks of one size, so that it compiles once.
_CHUNK = 4096


class Evidence(eqx.Module):
    """The data's cost of coefficients b is |root·(b − anchor) − target|², in standard errors.

    `centre` and `width` set the scale of followers on which b is defined.
    """

    root: Float[AnyArray, "4 4 creators"]
    target: Float[AnyArray, "4 creators"]
    anchor: Float[AnyArray, "4 creators"]
    centre: Float[AnyArray, " creators"]
    width: Float[AnyArray, " creators"]


@dataclass(frozen=True)
class Noise:
    """How the residuals scatter.

    Attributes:
        dispersion: each creator's variance, as a multiple of count noise.
        freedom: the degrees of freedom of that estimate.
        autocorrelation: that of the panel's residuals at lag one, in standard errors.
    """

    dispersion: np.ndarray
    freedom: np.ndarray
    autocorrelation: float = 0.0


def gather_evidence(
    blocks: Blocks, values: np.ndarray | None, spent: np.ndarray, fits_churn: bool
) -> tuple[Evidence, Noise]:
    """Linearise about some parameters; with none, by the midpoint rule, which needs no guess.

    `spent` is how many degrees of freedom the fit so far has taken from each creator's blocks.
    """
    creator, counting = blocks.creator, blocks.counting
    centre, width = blocks.centre, blocks.width
    midpoint = blocks.start + blocks.gain / 2
    is_first_pass = values is None
    if is_first_pass:
        anchor = np.zeros((4, len(centre)))
        start = midpoint
    else:
        anchor = np.asarray(_coefficients(values, centre, width))
        start = blocks.start
    u = (start - centre[creator]) / width[creator]
    expected, slopes = _linearised(
        np.vstack([anchor[:, creator], u, width[creator], start, blocks.traffic, blocks.elapsed])
    )
    slopes[CHURN] *= fits_churn or is_first_pass
    residuals = blocks.gain - expected

    # Count noise has the variance of the expected number of events: follows and unfollows.
    events = blocks.rate[creator] * blocks.traffic
    if not is_first_pass:
        lost = anchor[CHURN, creator] * midpoint * blocks.elapsed
        events = np.abs(expected + lost) + lost + NOISE.least_events * events
    # Half a follower more than was seen keeps "none in a thousand views" from meaning "never".
    unseen = 0.5 if counting.is_counted else counting.unit
    events = events + (unseen / blocks.count.clip(1))[creator]

    if is_first_pass:
        mean_events = blocks.total(events) / blocks.count.clip(1)
        dispersion = NOISE.first_dispersion * mean_events + counting.unit
        noise = Noise(dispersion=dispersion, freedom=blocks.count)
    else:
        noise = _noise(blocks, residuals, slopes, events, (blocks.count - spent).clip(0))
    rounding = ROUNDING_VARIANCE * counting.rounding[creator] ** 2
    errors = np.sqrt(noise.dispersion[creator] * events + rounding)
    errors = np.minimum(errors, _most_error(blocks))
    root, target = compress(creator, slopes / errors, residuals / errors, len(centre))
    return Evidence(root=root, target=target, anchor=anchor, centre=centre, width=width), noise


def _most_error(blocks: Blocks) -> np.ndarray:
    """On a plateau, the size of the gains there; elsewhere, infinity.

    Bursts give the growing part a dispersion under which any curve would fit the plateau too.
    """
    squares = ratio(blocks.total(blocks.is_still * blocks.gain**2), blocks.total(blocks.is_still))
    size = np.sqrt(squares) + blocks.counting.unit
    return np.where(blocks.is_still, size[blocks.creator], np.inf)


def compress(
    creator: np.ndarray, slopes: np.ndarray, residuals: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """The four-row least-squares problem of each creator that is equivalent to all its rows.

    With slopes J and residuals r, it returns R and t such that RᵀR = JᵀJ and Rᵀt = Jᵀr. They come
    from an eigendecomposition, since JᵀJ may be singular.
    """
    normal = np.empty((size, 4, 4))
    for row, column in zip(*np.triu_indices(4), strict=True):
        products = np.bincount(creator, slopes[row] * slopes[column], size)
        normal[:, row, column] = normal[:, column, row] = products
    gradient = np.stack([np.bincount(creator, row * residuals, size) for row in slopes], axis=1)

    scale = np.sqrt(np.einsum("nii->ni", normal))
    scale[scale == 0] = 1
    eigenvalues, eigenvectors = np.linalg.eigh(normal / scale[:, :, None] / scale[:, None, :])
    is_informed = eigenvalues > _LEAST_EIGENVALUE
    singular_values = np.sqrt(np.where(is_informed, eigenvalues, 1))
    root = np.einsum("nk,nik,ni->kin", singular_values * is_informed, eigenvectors, scale)
    target = np.einsum(
        "nk,nik,ni->kn", is_informed / singular_values, eigenvectors, gradient / scale
    )
    return root, target


def _noise(
    blocks: Blocks,
    residuals: np.ndarray,
    slopes: np.ndarray,
    events: np.ndarray,
    freedom: np.ndarray,
) -> Noise:
    """Pearson's estimate of each creator's dispersion, pooled with the panel's."""
    counting = blocks.counting
    count_errors = np.sqrt(events)
    pearson = residuals / count_errors
    from_rounding = ROUNDING_VARIANCE * counting.rounding[blocks.creator] ** 2 / events
    squares = blocks.total(pearson**2 - from_rounding).clip(0)
    if counting.is_counted:
        least_dispersion: np.ndarray | float = 1.0
    else:
        least_dispersion = _ROUND_OFF_DISPERSION * (counting.highest + counting.unit)
        # Residuals that the curve could absorb are the prior's pull, not noise: let the data win.
        root, target = compress(blocks.creator, slopes / count_errors, pearson, len(freedom))
        has_spare_blocks = blocks.count > root.any(axis=1).sum(axis=0)
        is_absorbable = (target**2).sum(axis=0) > (1 - NOISE.unabsorbed) * squares
        squares[has_spare_blocks & is_absorbable] *= NOISE.unabsorbed

    of_panel = _panel_dispersion(squares, freedom, events)
    dispersion = (squares + NOISE.borrowed_blocks * of_panel) / (freedom + NOISE.borrowed_blocks)
    correlation, significance = autocorrelation(blocks, pearson, squares > 0)
    if significance >= NOISE.significant:
        # The variance of the mean of a first-order autoregression, over that of independent terms.
        correlation = min(correlation, NOISE.most_autocorrelation)
        dispersion *= (1 + correlation) / (1 - correlation)
    borrowed = np.minimum(freedom.sum() - freedom, NOISE.most_borrowed_freedom)
    return Noise(
        dispersion=np.maximum(dispersion, least_dispersion),
        freedom=freedom + borrowed,
        autocorrelation=significance,
    )


def _panel_dispersion(squares: np.ndarray, freedom: np.ndarray, events: np.ndarray) -> float:
    """The median creator's dispersion, or the pooled one where too few have residuals."""
    has_residuals = freedom >= 1
    if has_residuals.sum() > 2:
        degrees = freedom[has_residuals]
        # The Wilson–Hilferty approximation, by which the median estimates the mean.
        chi_squared_median = degrees * (1 - 2 / (9 * degrees)) ** 3
        return float(np.median(squares[has_residuals] / chi_squared_median))
    if freedom.sum() >= 1:
        return squares.sum() / freedom.sum()
    return NOISE.unknown_dispersion * events.mean()


def autocorrelation(
    blocks: Blocks, residuals: np.ndarray, counts: np.ndarray
) -> tuple[float, float]:
    """The residuals' autocorrelation at lag one, and the same in standard errors.

    `counts` says of each creator whether its residuals are taken, or stand as zeros.
    """
    creator = blocks.creator
    precision = blocks.count / blocks.total(residuals**2).clip(TINY)
    standardised = residuals * np.sqrt(precision * counts)[creator]
    products = (standardised[1:] * standardised[:-1])[creator[1:] == creator[:-1]]
    pairs = max(len(products), 1)
    return float(products.sum() / pairs), float(products.sum() / np.sqrt(pairs))


_coefficients = jax.jit(coefficients)


def _linearised(arguments: Float[np.ndarray, "9 blocks"]) -> tuple[np.ndarray, np.ndarray]:
    """Each block's expected gain and its slopes in b, from the arguments of `gain_from`."""
    count = arguments.shape[1]
    padded = np.pad(arguments, ((0, 0), (0, -count % _CHUNK)), mode="edge")
    chunks = [_linearised_chunk(padded[:, at : at + _CHUNK]) for at in range(0, count, _CHUNK)]
    results = np.concatenate(chunks, axis=1)[:, :count]
    return results[0], results[1:]


@jax.jit
def _linearised_chunk(arguments: Float[Array, "9 chunk"]) -> Float[Array, "5 chunk"]:
    expected, pull_back = jax.vjp(lambda terms: gain_from(terms, *arguments[4:]), arguments[:4])
    return jnp.vstack([expected, *pull_back(jnp.ones_like(expected))])

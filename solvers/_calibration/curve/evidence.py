"""Reduce each creator's rows to four numbers and their precision, so that fitting needs no rows."""

from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxalloc.solvers._calibration.curve.blocks import Blocks
from jaxalloc.solvers._calibration.step import CHURN, AnyArray, coefficients, gain_from

# The weight, in blocks, that the panel's noise has in each creator's.
_BORROWED_BLOCKS = 6


class Evidence(eqx.Module):
    """The data's cost of coefficients b is |root·(b − anchor) − target|², in standard errors."""

    root: Float[AnyArray, "4 4 creators"]
    target: Float[AnyArray, "4 creators"]
    anchor: Float[AnyArray, "4 creators"]
    centre: Float[AnyArray, " creators"]
    width: Float[AnyArray, " creators"]


@dataclass(frozen=True)
class Noise:
    """Each creator's variance as a multiple of count noise, and its degrees of freedom.

    `autocorrelation` is that of the panel's residuals at lag one, in standard errors.
    """

    dispersion: np.ndarray
    freedom: np.ndarray
    autocorrelation: float = 0.0


def frame_of(blocks: Blocks) -> tuple[np.ndarray, np.ndarray]:
    """The centre and width of each creator's range of followers."""
    return (blocks.lowest + blocks.highest) / 2, (blocks.highest - blocks.lowest) / 2 + blocks.unit


def gather_evidence(
    blocks: Blocks, values: np.ndarray | None, spent: np.ndarray, fits_churn: bool
) -> tuple[Evidence, Noise]:
    """Linearise about some parameters; with none, by the midpoint rule, which needs no guess.

    `spent` is how many degrees of freedom the fit so far has taken from each creator's blocks.
    """
    centre, width = frame_of(blocks)
    owner = blocks.creator
    if values is None:
        anchor, start = np.zeros((4, len(centre))), blocks.start + blocks.gain / 2
    else:
        anchor, start = np.asarray(_coefficients(values, centre, width)), blocks.start
    rows = [(start - centre[owner]) / width[owner], width[owner], start]
    expected, slopes = _linearised(
        np.vstack([anchor[:, owner], *rows, blocks.traffic, blocks.elapsed])
    )
    slopes[CHURN] *= fits_churn or values is None
    residuals = blocks.gain - expected
    usual = blocks.rate[owner] * blocks.traffic
    lost = anchor[CHURN, owner] * (blocks.start + blocks.gain / 2) * blocks.elapsed
    events = usual if values is None else np.abs(expected + lost) + lost + 0.02 * usual
    size = blocks.total(np.ones_like(residuals))
    # Half a follower more than was seen keeps "none in a thousand views" from meaning "never".
    events = events + ((0.5 if blocks.is_counted else blocks.unit) / size.clip(1))[owner]
    if values is None:
        noise = Noise(0.01 * blocks.total(events) / size.clip(1) + blocks.unit, size)
    else:
        noise = _noise(blocks, residuals, slopes, events, (size - spent).clip(0))
    errors = np.sqrt(noise.dispersion[owner] * events + blocks.rounding[owner] ** 2 / 6)
    root, target = compress(blocks.creator, slopes / errors, residuals / errors, len(centre))
    return Evidence(root, target, anchor, centre, width), noise


def compress(
    creator: np.ndarray, slopes: np.ndarray, residuals: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """The four-row least-squares problem of each creator that is equivalent to all its rows."""
    normal = np.empty((size, 4, 4))
    for row, column in zip(*np.triu_indices(4), strict=True):
        products = np.bincount(creator, slopes[row] * slopes[column], size)
        normal[:, row, column] = normal[:, column, row] = products
    pull = np.stack([np.bincount(creator, slope * residuals, size) for slope in slopes], axis=1)
    scale = np.sqrt(np.einsum("nii->ni", normal))
    scale[scale == 0] = 1
    strength, axes = np.linalg.eigh(normal / scale[:, :, None] / scale[:, None, :])
    seen = strength > 1e-13
    length = np.sqrt(np.where(seen, strength, 1))
    root = np.einsum("nk,nik,ni->kin", length * seen, axes, scale)
    return root, np.einsum("nk,nik,ni->kn", seen / length, axes, pull / scale)


def _noise(
    blocks: Blocks,
    residuals: np.ndarray,
    slopes: np.ndarray,
    events: np.ndarray,
    freedom: np.ndarray,
) -> Noise:
    owner, errors = blocks.creator, np.sqrt(events)
    scaled = residuals / errors
    squares = blocks.total(scaled**2 - blocks.rounding[owner] ** 2 / (6 * events)).clip(0)
    if not blocks.is_counted:
        # Residuals that the curve could absorb are the prior's pull, not noise: let the data win.
        root, target = compress(owner, slopes / errors, scaled, len(freedom))
        has_spare = blocks.total(np.ones_like(scaled)) > root.any(axis=1).sum(axis=0)
        squares[has_spare & ((target**2).sum(axis=0) > 0.999 * squares)] *= 1e-3
    floor = 1.0 if blocks.is_counted else 1e-23 * (blocks.highest + blocks.unit)
    told = freedom >= 1
    if told.any():
        # Wilson and Hilferty's median of χ², so that the median estimates the mean.
        middle = freedom[told] * (1 - 2 / (9 * freedom[told])) ** 3
        typical = (
            np.median(squares[told] / middle) if told.sum() > 2 else squares.sum() / freedom.sum()
        )
    elif freedom.sum() >= 1:
        typical = squares.sum() / freedom.sum()
    else:
        typical = 0.1 * events.mean()
    dispersion = (squares + _BORROWED_BLOCKS * typical) / (freedom + _BORROWED_BLOCKS)
    correlation, significance = _autocorrelation(blocks, scaled, squares)
    if significance >= 2:
        # The variance of a mean grows when good and bad days come in runs.
        dispersion *= (1 + min(correlation, 0.8)) / (1 - min(correlation, 0.8))
    borrowed = np.minimum(freedom.sum() - freedom, 5 * _BORROWED_BLOCKS)
    return Noise(np.maximum(dispersion, floor), freedom + borrowed, significance)


def _autocorrelation(
    blocks: Blocks, scaled: np.ndarray, squares: np.ndarray
) -> tuple[float, float]:
    """Of the residuals at lag one, and the same in standard errors."""
    owner = blocks.creator
    weight = blocks.total(np.ones_like(scaled)) / blocks.total(scaled**2).clip(1e-300)
    standard = scaled * np.sqrt(weight * (squares > 0))[owner]
    products = (standard[1:] * standard[:-1])[owner[1:] == owner[:-1]]
    count = max(len(products), 1)
    return float(products.sum() / count), float(products.sum() / np.sqrt(count))


_coefficients = jax.jit(coefficients)
_CHUNK = 4096


def _linearised(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each block's expected gain and its slopes, in chunks of one size so that it compiles once."""
    count = rows.shape[1]
    padded = np.pad(rows, ((0, 0), (0, -count % _CHUNK)), mode="edge")
    chunks = [_chunk(padded[:, at : at + _CHUNK]) for at in range(0, count, _CHUNK)]
    found = np.concatenate(chunks, axis=1)[:, :count]
    return found[0], found[1:]


@jax.jit
def _chunk(rows: Float[Array, "9 chunk"]) -> Float[Array, "5 chunk"]:
    expected, pull_back = jax.vjp(lambda terms: gain_from(terms, *rows[4:]), rows[:4])
    return jnp.vstack([expected, *pull_back(jnp.ones_like(expected))])

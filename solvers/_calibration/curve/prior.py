"""What the creators have in common, and the weak assumptions that stand in for missing data."""

from collections.abc import Sequence
from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxalloc.solvers._calibration.curve.blocks import Blocks
from jaxalloc.solvers._calibration.step import CAPACITY, CONVERSION, AnyArray

MODES = ("pooled", "shared", "separate")
Sharing = str | float

# Standard deviations of logarithms: of the panel's four means, and of capacity's slope on size.
_COMMON_SPREAD = np.array([2.5, 2.5, 1.5, 2.5, 0.5])
_SEPARATE_SPREAD = np.array([3.0, 3.0, 1.7, 3.0])
_USUAL_SPREAD = 0.7


class Prior(eqx.Module):
    """A parameter is `base + scale·exp(log)`; its log is normal about `offset + design·common`.

    Attributes:
        is_own: which parameters each creator has for itself.
        is_shared: which are one value for all. One that is neither is fixed at `base`.
        spread: the standard deviation of an own parameter's log.
        common: the expected values of the five numbers that describe the panel.
        common_spread: their standard deviations.
    """

    base: Float[AnyArray, "4 creators"]
    scale: Float[AnyArray, "4 creators"]
    offset: Float[AnyArray, "4 creators"]
    design: Float[AnyArray, "4 5 creators"]
    is_own: Bool[AnyArray, "4 1"]
    is_shared: Bool[AnyArray, "4 1"]
    spread: Float[AnyArray, "4 1"]
    common: Float[AnyArray, " 5"]
    common_spread: Float[AnyArray, " 5"]

    @property
    def is_pooled(self) -> np.ndarray:
        """Which parameters are each creator's own, about a mean that the panel shares."""
        return np.asarray(self.is_own) & np.diagonal(self.design[..., 0])[:, None].astype(bool)

    @property
    def is_pooled_common(self) -> np.ndarray:
        """Which of the common numbers describe such a mean."""
        return np.append(self.is_pooled, self.is_pooled[CAPACITY])

    def values(self, logs: Float[AnyArray, "4 creators"]) -> Float[Array, "4 creators"]:
        return jnp.exp(logs) * self.scale + self.base

    def centre(self, common: Float[AnyArray, " 5"]) -> Float[Array, "4 creators"]:
        return jnp.sum(self.design * common[None, :, None], axis=1) + self.offset


def make_prior(blocks: Blocks, capability: np.ndarray, modes: Sequence[Sharing]) -> Prior:
    """Every scale comes from the data, so that the fit does not depend on units."""
    size, extent = len(capability), blocks.highest + blocks.unit
    follower_days = blocks.total(blocks.elapsed) * extent
    turnover = (blocks.total(np.abs(blocks.gain)) + blocks.unit).sum() / follower_days.sum()
    usual = np.log(
        [0.7 * blocks.rate / capability, 2 * blocks.rate, 3 * extent, np.full(size, 0.1 * turnover)]
    )
    base, offset, design = np.zeros((4, size)), np.zeros((4, size)), np.zeros((4, 5, size))
    scale, spread = np.ones((4, size)), np.full(4, _USUAL_SPREAD)
    common = np.append(usual.mean(axis=1), 1.0)
    scale[CONVERSION] = capability
    for row, mode in enumerate(modes):
        if mode == "separate":
            offset[row], spread[row] = usual[row], _SEPARATE_SPREAD[row]
        elif isinstance(mode, str):
            design[row, row] = 1
        else:
            base[row], scale[row] = mode * scale[row], 0
    if modes[CAPACITY] in ("pooled", "separate"):
        # The room left to grow in, rather than capacity itself, keeps capacity above followers.
        base[CAPACITY] = blocks.lowest
    if modes[CAPACITY] == "pooled":
        log_size = np.log(blocks.lowest + 0.05 * extent)
        design[CAPACITY, 4] = log_size - log_size.mean()
    if modes[CAPACITY] == "shared":
        common[CAPACITY] = usual[CAPACITY].max()
    is_own = np.array([[mode in ("pooled", "separate")] for mode in modes])
    is_shared = np.array([[mode == "shared"] for mode in modes])
    fields = (
        base,
        scale,
        offset,
        design,
        is_own,
        is_shared,
        spread[:, None],
        common,
        _COMMON_SPREAD,
    )
    return Prior(*fields)


def learn_spread(prior: Prior, deviation: AnyArray, variance: AnyArray) -> Prior:
    """How much pooled creators differ, by the update of MacKay (1992), "Bayesian interpolation".

    One imaginary creator at the usual spread keeps a small or uninformative panel from concluding
    that all are alike.
    """
    learnt = (1 - variance / prior.spread**2).clip(0, 1)
    weight = (learnt.sum(axis=1, keepdims=True) - 1).clip(0) + 1
    update = np.sqrt(((deviation**2).sum(axis=1, keepdims=True) + _USUAL_SPREAD**2) / weight)
    return replace(prior, spread=np.where(prior.is_pooled, update.clip(0.02, 3), prior.spread))


def redraw_panel(
    prior: Prior,
    logs: Float[np.ndarray, "draws 4 creators"],
    centre: Float[np.ndarray, "draws 4 creators"],
    spread: Float[np.ndarray, "draws 4 1"],
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Gibbs's update of the pooled parameters' centre and spread, given each draw's creators."""
    centre, spread, (count, _, size) = centre.copy(), spread.copy(), logs.shape
    common_precision, expected = np.asarray(prior.common_spread) ** -2, np.asarray(prior.common)
    for row in np.flatnonzero(prior.is_pooled):
        # The design's rows are orthogonal, so the common numbers are drawn one by one.
        design, weight = np.asarray(prior.design[row]), spread[:, row] ** -2
        precision = weight * (design**2).sum(axis=1) + common_precision
        pull = weight * (logs[:, row] @ design.T) + common_precision * expected
        centre[:, row] = random.normal(pull / precision, precision**-0.5) @ design
        squares = ((logs[:, row] - centre[:, row]) ** 2).sum(axis=1) + _USUAL_SPREAD**2
        spread[:, row, 0] = np.sqrt(squares / random.chisquare(size + 1, count)).clip(0.02, 3)
    return centre, spread

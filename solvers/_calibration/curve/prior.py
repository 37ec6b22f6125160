"""What the creators have in common, and the weak assumptions that stand in for missing data.

The logarithm of each parameter is normal about a centre. The centres are linear in five common
numbers: the panel's four means, and the slope of log capacity on a creator's log size.
"""

from collections.abc import Sequence
from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxalloc._core.numerics import NEGLIGIBLE
from jaxalloc.solvers._calibration.curve.blocks import Blocks
from jaxalloc.solvers._calibration.curve.tuning import PRIOR
from jaxalloc.solvers._calibration.settings import Sharing
from jaxalloc.solvers._calibration.step import CAPACITY, CONVERSION, AnyArray

_SIZE_SLOPE = 4  # its place among the common numbers


# Standard deviations of logarithms, wide enough for a few blocks to overrule: of the common
# numbers, and of the parameters of a creator who is fitted separately.
_COMMON_SPREAD = np.array([2.5, 2.5, 1.5, 2.5, 0.5])
_SEPARATE_SPREAD = np.array([3.0, 3.0, 1.7, 3.0])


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
        has_panel_mean = np.diagonal(self.design[..., 0])[:, None].astype(bool)
        return np.asarray(self.is_own) & has_panel_mean

    @property
    def is_pooled_common(self) -> np.ndarray:
        """Which of the common numbers describe such a mean."""
        return np.append(self.is_pooled, self.is_pooled[CAPACITY])

    def values(self, logs: Float[AnyArray, "4 creators"]) -> Float[Array, "4 creators"]:
        """The parameters that some logs stand for."""
        return jnp.exp(logs) * self.scale + self.base

    def logs(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `values`; zero for a fixed parameter."""
        is_free = np.asarray(self.scale) > 0
        ratios = (values - np.asarray(self.base)) / np.where(is_free, self.scale, 1)
        return np.log(np.where(is_free, ratios.clip(NEGLIGIBLE), 1))

    def centre(self, common: Float[AnyArray, " 5"]) -> Float[Array, "4 creators"]:
        """The expected logs, given the common numbers."""
        return jnp.sum(self.design * common[None, :, None], axis=1) + self.offset

    def holding(self, common: np.ndarray) -> "Prior":
        """The prior with the pooled parameters' means held at given values."""
        is_held = self.is_pooled_common
        return replace(
            self,
            common=np.where(is_held, common, self.common),
            common_spread=self.common_spread * ~is_held,
        )

    def learnt_part(self, variance: AnyArray) -> np.ndarray:
        """How far the data have narrowed each log to a posterior `variance`, from 0 to 1."""
        return (1 - np.asarray(variance) / np.asarray(self.spread) ** 2).clip(0, 1)


def make_prior(blocks: Blocks, capability: np.ndarray, modes: Sequence[Sharing]) -> Prior:
    """The prior for some modes of sharing. Its scales come from the data, so units do not count."""
    size, counting = len(capability), blocks.counting
    highest = counting.highest + counting.unit
    follower_days = blocks.total(blocks.elapsed) * highest
    turnover = (blocks.total(np.abs(blocks.gain)) + counting.unit).sum() / follower_days.sum()
    log_size = np.log(counting.lowest + PRIOR.size_offset * highest)
    # A creator who never had more than a few followers starts as the typical one.
    is_new = counting.is_counted & (counting.highest < PRIOR.telling_followers)
    if not is_new.all():
        log_size[is_new] = np.median(log_size[~is_new])
        highest = np.where(is_new, np.median(highest[~is_new]), highest)
    # Who is on a plateau has filled its room, which was the range of its followers.
    is_full = blocks.total(blocks.is_still) > 0
    guesses = np.log(
        [
            PRIOR.direct_guess * blocks.rate / capability,
            PRIOR.word_of_mouth_guess * blocks.rate,
            np.where(is_full, 2 * blocks.width, PRIOR.capacity_guess * highest),
            np.full(size, PRIOR.churn_guess * turnover),
        ]
    )

    base = np.zeros((4, size))
    scale = np.ones((4, size))
    scale[CONVERSION] = capability
    offset = np.zeros((4, size))
    design = np.zeros((4, 5, size))
    spread = np.full(4, PRIOR.usual_spread)
    common = np.append(guesses.mean(axis=1), 1.0)
    for row, mode in enumerate(modes):
        if mode == "separate":
            offset[row] = guesses[row]
            spread[row] = _SEPARATE_SPREAD[row]
        elif mode in ("pooled", "shared"):
            design[row, row] = 1
        else:
            base[row] = mode * scale[row]
            scale[row] = 0

    if modes[CAPACITY] in ("pooled", "separate"):
        # Fitting the room left to grow in keeps capacity above followers.
        base[CAPACITY] = counting.lowest
    if modes[CAPACITY] == "pooled":
        design[CAPACITY, _SIZE_SLOPE] = log_size - log_size.mean()
    if modes[CAPACITY] == "shared":
        common[CAPACITY] = guesses[CAPACITY].max()
    return Prior(
        base=base,
        scale=scale,
        offset=offset,
        design=design,
        is_own=np.array([[mode in ("pooled", "separate")] for mode in modes]),
        is_shared=np.array([[mode == "shared"] for mode in modes]),
        spread=spread[:, None],
        common=common,
        common_spread=_COMMON_SPREAD,
    )


def learn_spread(prior: Prior, deviation: AnyArray, variance: AnyArray) -> Prior:
    """Update how much pooled creators differ: spread² = Σ deviation² / Σ learnt part.

    This is the update of MacKay (1992), "Bayesian interpolation", Neural Computation 4. One degree
    of freedom goes to the mean. One imaginary creator at the usual spread keeps a small or
    uninformative panel from concluding that all are alike.
    """
    freedom = (prior.learnt_part(variance).sum(axis=1, keepdims=True) - 1).clip(0) + 1
    squares = (deviation**2).sum(axis=1, keepdims=True) + PRIOR.usual_spread**2
    spread = np.sqrt(squares / freedom).clip(*PRIOR.spread_range)
    return replace(prior, spread=np.where(prior.is_pooled, spread, prior.spread))


def redraw_panel(
    prior: Prior,
    logs: Float[np.ndarray, "draws 4 creators"],
    centre: Float[np.ndarray, "draws 4 creators"],
    spread: Float[np.ndarray, "draws 4 1"],
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Gibbs's update of the pooled parameters' centre and spread, given each draw's creators."""
    count, _, size = logs.shape
    centre, spread = centre.copy(), spread.copy()
    prior_precision = np.asarray(prior.common_spread) ** -2
    for row in np.flatnonzero(prior.is_pooled):
        # The design's rows are orthogonal, so the common numbers are independent normals.
        design = np.asarray(prior.design[row])
        log_precision = spread[:, row] ** -2
        precision = log_precision * (design**2).sum(axis=1) + prior_precision
        from_creators = log_precision * (logs[:, row] @ design.T)
        mean = (from_creators + prior_precision * np.asarray(prior.common)) / precision
        centre[:, row] = random.normal(mean, precision**-0.5) @ design

        # The variance is inverse chi-squared, with the same imaginary creator as above.
        squares = ((logs[:, row] - centre[:, row]) ** 2).sum(axis=1) + PRIOR.usual_spread**2
        variance = squares / random.chisquare(size + 1, count)
        spread[:, row, 0] = np.sqrt(variance).clip(*PRIOR.spread_range)
    return centre, spread

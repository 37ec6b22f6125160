"""The effect of a plan on one outcome, from the random assignment alone.

A creator planned at `ratio` times its usual traffic is taken to get 1 + θ (ratio − 1) times the
outcome that it would have had. Undoing the right θ leaves the two groups alike, whatever else moves
outcomes. This is a Hodges–Lehmann estimate with covariance adjustment: Rosenbaum (2002),
"Covariance adjustment in randomized experiments and observational studies", Statistical Science 17.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.optimize import brentq

# Outcomes under so many steps of their rounding are compared as they are, and larger ones by their
# logarithm. The logarithm of a small count would be biased.
LINEAR_STEPS = 20
# No outcome is divided by less than this.
LEAST_FACTOR = 0.25
_UNCLIPPED = 0.95
_ROWS_A_COVARIATE = 20
_WIDEST = 8.0


@dataclass(frozen=True)
class Sample:
    """One outcome of the creators in the draw.

    Attributes:
        planned: whether each is in the plan's group.
        ratio: its traffic in the plan, over usual.
        proposed: the ratio that it would have had with no holdout, known before the draw.
        outcome: what it got in the period.
        expected: a guess at that under usual traffic. A poor one costs precision only.
        step: the unit in which the outcome is counted; 0 if it is not rounded.
        curvature: at twice the traffic, the outcome per view is multiplied by 1 + this; if it is
            negative, divided by 1 − this.
        weight: how much it counts, from 0 to 1.
        covariates: columns known before the draw, the most useful first.
    """

    planned: np.ndarray
    ratio: np.ndarray
    proposed: np.ndarray
    outcome: np.ndarray
    expected: np.ndarray
    step: np.ndarray
    curvature: np.ndarray
    weight: np.ndarray
    covariates: np.ndarray

    def keep(self, rows: np.ndarray) -> "Sample":
        return replace(self, **{key: getattr(self, key)[rows] for key in self.__dataclass_fields__})

    def factor(self, effect: float, ratio: np.ndarray) -> np.ndarray:
        """The multiple of its usual outcome that each creator gets."""
        moved = 1 + effect * (ratio - 1)
        return moved * (1 + np.abs(self.curvature) * (moved.clip(0) - 1)) ** np.sign(self.curvature)

    @cached_property
    def typical(self) -> np.ndarray:
        """The expected outcomes, scaled to what the larger half of the creators really got."""
        large = (self.expected >= np.median(self.expected)) & (self.expected > 0)
        level = np.median(np.abs(self.outcome[large]) / self.expected[large]) if large.any() else 0
        return (level or 1.0) * self.expected

    @cached_property
    def scale(self) -> np.ndarray:
        """The outcome at which the comparison turns from differences to ratios."""
        scale = self.typical + LINEAR_STEPS * self.step
        return np.where(scale > 0, scale, scale.mean() or 1.0)


class Effect(NamedTuple):
    """θ, each creator's part of its error, and how much the design could tell of it."""

    value: float
    errors: np.ndarray
    information: float


def leverage(proposed: np.ndarray) -> np.ndarray:
    """How fast the logarithm of an outcome moves with θ, halfway between no effect and all."""
    return 2 * (proposed - 1) / (proposed + 1)


def estimate_effect(sample: Sample) -> Effect | None:
    """The θ that leaves the groups alike; `None` if there is none."""
    lever = leverage(sample.proposed)
    basis = _basis(sample, lever)

    def adjusted(values: np.ndarray) -> np.ndarray:
        return values - basis @ (basis.T @ values)

    contrast = adjusted((sample.planned - sample.planned.mean()) * lever * sample.weight)

    def residuals(effect: float) -> np.ndarray:
        left = adjusted(np.arcsinh(_undone(sample, effect) / sample.scale))
        most = np.quantile(np.abs(left), _UNCLIPPED)
        return adjusted(left.clip(-most, most))

    def imbalance(effect: float) -> float:
        return float(contrast @ residuals(effect))

    reach = 0.75
    while not imbalance(0.5 - reach) > 0 > imbalance(0.5 + reach):
        if (reach := 2 * reach) > _WIDEST:
            return None
    value = brentq(imbalance, 0.5 - reach, 0.5 + reach, xtol=1e-10)
    # A residual is smaller than its error where the covariates, or θ itself, were fitted to it.
    fitted = (basis**2).sum(axis=1) + contrast**2 / (contrast @ contrast)
    parts = contrast * residuals(value) / np.sqrt((1 - fitted).clip(0.05))
    # The slope is taken over about a standard error, since clipping makes it uneven.
    step = 0.05
    for _ in range(2):
        slope = (imbalance(value - step) - imbalance(value + step)) / (2 * step)
        if not slope > 0:
            return None
        step = float(np.clip(np.linalg.norm(parts) / slope, 1e-6, 0.5))
    return Effect(value, parts / slope, float(contrast @ contrast))


def _undone(sample: Sample, effect: float) -> np.ndarray:
    """Outcomes without the effect. Where that leaves next to nothing, the holdout is cut too."""
    got, proposed = (sample.factor(effect, ratio) for ratio in (sample.ratio, sample.proposed))
    is_as_proposed = np.abs(sample.ratio - sample.proposed) < 0.01
    cut = (proposed / LEAST_FACTOR).clip(None, 1)
    return sample.outcome * np.where(is_as_proposed, 1, cut) / got.clip(LEAST_FACTOR)


def _basis(sample: Sample, lever: np.ndarray) -> np.ndarray:
    """Orthonormal columns for the covariates, as many as the sample can bear."""
    ones = np.ones((len(lever), 1))
    covariates = np.column_stack([sample.typical / sample.scale, sample.covariates])
    columns = np.column_stack([ones, lever, covariates, lever[:, None] * covariates])
    return orth(columns[:, : 2 + len(lever) // _ROWS_A_COVARIATE], rcond=1e-8)

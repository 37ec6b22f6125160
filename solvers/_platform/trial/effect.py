"""The effect of a plan on one outcome, from the random assignment alone.

A creator planned at k times its usual traffic is taken to get 1 + θ (k − 1) times the outcome that
it would have had. Dividing that factor out, at the true θ, leaves outcomes that are independent of
the assignment, whatever else moves them. So:

1. For a trial value of θ, divide the factor out, and take a scale that is nearly logarithmic.
2. Regress the result on covariates from before the draw, and winsorise the residuals.
3. Find the θ at which the residuals are uncorrelated with the assignment.
4. Take the standard error from each creator's term in that equation, over its slope in θ.

This is a Hodges–Lehmann estimate with covariance adjustment: Rosenbaum (2002), "Covariance
adjustment in randomized experiments and observational studies", Statistical Science 17.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.optimize import brentq

from jaxalloc.solvers._platform.trial.tuning import TRIAL

# Relative singular values below this mark covariates that repeat others.
_RANK_TOLERANCE = 1e-8
_TOLERANCE = 1e-10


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
        """The sample of some of the creators."""
        return replace(self, **{one.name: getattr(self, one.name)[rows] for one in fields(self)})

    def factor(self, effect: float, ratio: np.ndarray) -> np.ndarray:
        """The multiple of its usual outcome that each creator gets at some θ and k."""
        linear = 1 + effect * (ratio - 1)
        bend = 1 + np.abs(self.curvature) * (linear.clip(0) - 1)
        return linear * bend ** np.sign(self.curvature)

    @cached_property
    def typical(self) -> np.ndarray:
        """The expected outcomes, scaled to what the larger half of the creators really got."""
        is_large = (self.expected >= np.median(self.expected)) & (self.expected > 0)
        if not is_large.any():
            return self.expected
        level = np.median(np.abs(self.outcome[is_large]) / self.expected[is_large])
        return (level or 1.0) * self.expected

    @cached_property
    def scale(self) -> np.ndarray:
        """The outcome at which the comparison turns from differences to ratios."""
        scale = self.typical + TRIAL.linear_steps * self.step
        return np.where(scale > 0, scale, scale.mean() or 1.0)


class Effect(NamedTuple):
    """An estimate of θ.

    Attributes:
        errors: each creator's term of its error. Their norm is the standard error.
        information: how much the design could tell of it, which is known before the outcomes.
    """

    value: float
    errors: np.ndarray
    information: float


def leverage(proposed: np.ndarray) -> np.ndarray:
    """The slope of log(1 + θ (k − 1)) in θ at θ = ½, for proposed ratios k."""
    return 2 * (proposed - 1) / (proposed + 1)


def estimate_effect(sample: Sample) -> Effect | None:
    """The θ at which the groups do not differ; `None` if there is none."""
    lever = leverage(sample.proposed)
    basis = _covariate_basis(sample, lever)

    def adjusted(values: np.ndarray) -> np.ndarray:
        return values - basis @ (basis.T @ values)

    instrument = adjusted((sample.planned - sample.planned.mean()) * lever * sample.weight)
    information = instrument @ instrument

    def residuals(effect: float) -> np.ndarray:
        unexplained = adjusted(np.arcsinh(_without_effect(sample, effect) / sample.scale))
        limit = np.quantile(np.abs(unexplained), TRIAL.winsorised_above)
        return adjusted(unexplained.clip(-limit, limit))

    def imbalance(effect: float) -> float:
        return float(instrument @ residuals(effect))

    value = _falling_root(imbalance)
    if value is None:
        return None
    # A residual is smaller than its error where the covariates, or θ itself, were fitted to it.
    hat_values = (basis**2).sum(axis=1) + instrument**2 / information
    terms = instrument * residuals(value) / np.sqrt((1 - hat_values).clip(TRIAL.least_unfitted))
    step = TRIAL.first_step
    for _ in range(TRIAL.slope_passes):
        slope = (imbalance(value - step) - imbalance(value + step)) / (2 * step)
        if not slope > 0:
            return None
        step = float(np.clip(np.linalg.norm(terms) / slope, *TRIAL.step_range))
    return Effect(value=value, errors=terms / slope, information=float(information))


def _falling_root(imbalance: Callable[[float], float]) -> float | None:
    """Where a function falls through zero, in the narrowest bracket that shows it."""
    for radius in TRIAL.radii:
        low, high = TRIAL.middle_effect - radius, TRIAL.middle_effect + radius
        if imbalance(low) > 0 > imbalance(high):
            return brentq(imbalance, low, high, xtol=_TOLERANCE)
    return None


def _without_effect(sample: Sample, effect: float) -> np.ndarray:
    """The outcomes with the plan's factor divided out.

    A factor below the least is not wholly divided out. To keep the groups comparable, creators who
    were spared such a cut have their outcomes scaled down by what remains of it.
    """
    factor = sample.factor(effect, sample.ratio)
    remaining_cut = (sample.factor(effect, sample.proposed) / TRIAL.least_factor).clip(None, 1)
    is_as_proposed = np.abs(sample.ratio - sample.proposed) < TRIAL.same_ratio
    outcome = sample.outcome * np.where(is_as_proposed, 1, remaining_cut)
    return outcome / factor.clip(TRIAL.least_factor)


def _covariate_basis(sample: Sample, lever: np.ndarray) -> np.ndarray:
    """Orthonormal columns for a constant, the leverage, and as many covariates as rows allow."""
    always = np.column_stack([np.ones(len(lever)), lever])
    covariates = np.column_stack([sample.typical / sample.scale, sample.covariates])
    optional = np.column_stack([covariates, lever[:, None] * covariates])
    affordable = len(lever) // TRIAL.rows_a_covariate
    return orth(np.column_stack([always, optional[:, :affordable]]), rcond=_RANK_TOLERANCE)

"""From the effects in one trial or several to intervals on the lift and the gain."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from jaxalloc._results.trial import Measurement
from jaxalloc.solvers._platform.trial.effect import Effect, Sample
from jaxalloc.solvers._platform.trial.tuning import TRIAL

# An effect, or a standard error, below this is round-off.
_ROUND_OFF = 1e-6


class Estimated(NamedTuple):
    """A value with its error.

    Attributes:
        errors: the term of each creator of each trial. Their norm is the standard error.
        further_error: a standard error that is independent of those.
    """

    value: float
    errors: np.ndarray
    further_error: float = 0.0


def pooled(effects: Sequence[Effect], weights: Sequence[float]) -> Estimated:
    """The weighted mean of some trials' effects."""
    weighted = list(zip(np.divide(weights, sum(weights)), effects, strict=True))
    return Estimated(
        value=float(sum(weight * effect.value for weight, effect in weighted)),
        errors=np.concatenate([weight * effect.errors for weight, effect in weighted]),
    )


def summed(gains: Sequence[Estimated]) -> Estimated:
    """The sum of some trials' gains."""
    return Estimated(
        value=sum(gain.value for gain in gains),
        errors=np.concatenate([gain.errors for gain in gains]),
        further_error=float(np.linalg.norm([gain.further_error for gain in gains])),
    )


class Clusters:
    """95 % intervals with errors clustered by creator, since one may be in several trials."""

    def __init__(self, creator: np.ndarray, planned: np.ndarray) -> None:
        smaller_group = min(planned.sum(), (~planned).sum())
        self._creator = creator
        self._quantile = float(stdtrit(smaller_group - 1, 0.975))

    def interval(self, estimate: Estimated) -> Measurement:
        """The interval of one estimate, by Student's t."""
        clustered = np.linalg.norm(self._margins(estimate))
        margin = float(np.hypot(clustered, self._quantile * estimate.further_error))
        value = estimate.value
        return Measurement(value=value, low=value - margin, high=value + margin)

    def ratio(self, numerator: Estimated, denominator: Estimated) -> Measurement | None:
        """The interval of a ratio; `None` where the denominator may be zero.

        It holds each λ for which numerator − λ · denominator is within its own margin of zero:
        aλ² − 2bλ + c ≤ 0. See Fieller (1954), "Some problems in interval estimation", Journal of
        the Royal Statistical Society B 16.
        """
        above, below = self._margins(numerator), self._margins(denominator)
        a = denominator.value**2 - below @ below
        b = numerator.value * denominator.value - above @ below
        c = numerator.value**2 - above @ above
        if a <= 0 or denominator.value < _ROUND_OFF:
            return None
        centre = b / a
        margin = np.sqrt(max(centre**2 - c / a, 0))
        return Measurement(
            value=numerator.value / denominator.value,
            low=float(centre - margin),
            high=float(centre + margin),
        )

    def _margins(self, estimate: Estimated) -> np.ndarray:
        """One term a creator, whose norm is half the interval's width."""
        return self._quantile * np.bincount(self._creator, estimate.errors)


def gained(
    sample: Sample, effect: Effect, ratio: np.ndarray, price: np.ndarray | float = 1.0
) -> Estimated:
    """What the plan's group got over its usual outcome, at a price a unit.

    The error of θ carries over by the delta method. θ is also only an average, which need not hold
    for the surprise in one creator's outcome, so the surprises give a further error.
    """

    def gain_and_surprises(theta: float) -> tuple[float, np.ndarray]:
        factor = sample.factor(theta, ratio)
        is_seen = factor >= TRIAL.least_factor
        without_plan = sample.outcome / factor.clip(TRIAL.least_factor)
        winsorised = without_plan.clip(-TRIAL.burst * sample.scale, TRIAL.burst * sample.scale)
        level = winsorised[is_seen].sum() / (sample.expected[is_seen].sum() or 1.0)
        predicted = level * sample.expected
        surprise = without_plan - predicted
        typical_surprise = np.std((surprise / sample.scale)[is_seen]) * sample.scale
        # Where next to nothing is left of an outcome, the others show what it would have been.
        usual = np.where(is_seen, winsorised, predicted)
        surprise = np.where(is_seen, surprise, typical_surprise)
        extra = price * (factor - 1)
        return float(extra @ usual), extra * surprise

    gain, surprises = gain_and_surprises(effect.value)
    step = max(float(np.linalg.norm(effect.errors)), _ROUND_OFF)
    above, _ = gain_and_surprises(effect.value + step)
    below, _ = gain_and_surprises(effect.value - step)
    return Estimated(
        value=gain,
        errors=(above - below) / (2 * step) * effect.errors,
        further_error=float(np.linalg.norm(surprises)),
    )

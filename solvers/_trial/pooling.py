"""From the effects in one trial or several to intervals on the lift and the gain."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from jaxalloc._results.trial import Measurement
from jaxalloc.solvers._trial.effect import LEAST_FACTOR, Effect, Sample

# An outcome counts towards the gain up to so many times its scale.
_BURST = 10


class Estimated(NamedTuple):
    """A value, and the part of its error that is due to each creator of each trial."""

    value: float
    errors: np.ndarray


def pooled(effects: Sequence[Effect], weights: Sequence[float]) -> Estimated:
    """The weighted mean of some trials' effects."""
    pairs = list(zip(np.divide(weights, sum(weights)), effects, strict=True))
    return Estimated(
        float(sum(weight * one.value for weight, one in pairs)),
        np.concatenate([weight * one.errors for weight, one in pairs]),
    )


class Clusters:
    """Intervals that allow for one creator being in several trials."""

    def __init__(self, creator: np.ndarray, planned: np.ndarray) -> None:
        self.creator = creator
        self.quantile = float(stdtrit(min(planned.sum(), (~planned).sum()) - 1, 0.975))

    def margins(self, errors: np.ndarray) -> np.ndarray:
        """A vector whose length is half the interval's width."""
        return self.quantile * np.bincount(self.creator, errors)

    def interval(self, found: Estimated, extra_error: float = 0.0) -> Measurement:
        """The 95 % interval, with a further, independent standard error."""
        reach = float(
            np.hypot(np.linalg.norm(self.margins(found.errors)), self.quantile * extra_error)
        )
        return Measurement(found.value, found.value - reach, found.value + reach)

    def ratio(self, above: Estimated, below: Estimated) -> Measurement | None:
        """The interval of Fieller (1954); `None` where the divisor may be zero."""
        top, bottom = self.margins(above.errors), self.margins(below.errors)
        square = below.value**2 - bottom @ bottom
        if square <= 0 or below.value < 1e-6:
            return None
        centre = (above.value * below.value - top @ bottom) / square
        reach = np.sqrt(max(centre**2 - (above.value**2 - top @ top) / square, 0))
        return Measurement(above.value / below.value, float(centre - reach), float(centre + reach))


def gained(
    sample: Sample, effect: Effect, ratio: np.ndarray, price: np.ndarray | float = 1.0
) -> tuple[Estimated, float]:
    """What the plan's group got over its usual outcome, at a price a unit, and its standard error.

    The effect is an average, which need not hold for the surprise in one creator's outcome. So each
    surprise adds to that error, and bursts are cut back.
    """

    def parts(value: float) -> tuple[float, np.ndarray]:
        factor = sample.factor(value, ratio)
        is_seen = factor >= LEAST_FACTOR
        seen = sample.outcome / factor.clip(LEAST_FACTOR)
        usual = seen.clip(-_BURST * sample.scale, _BURST * sample.scale)
        level = usual[is_seen].sum() / (sample.expected[is_seen].sum() or 1.0)
        surprise = seen - level * sample.expected
        # Where next to nothing is left of an outcome, the others show what it would have been.
        unseen = np.std((surprise / sample.scale)[is_seen]) * sample.scale
        extra = price * (factor - 1)
        return (
            float(extra @ np.where(is_seen, usual, level * sample.expected)),
            extra * np.where(is_seen, surprise, unseen),
        )

    total, surprises = parts(effect.value)
    step = max(float(np.linalg.norm(effect.errors)), 1e-6)
    slope = (parts(effect.value + step)[0] - parts(effect.value - step)[0]) / (2 * step)
    return Estimated(total, slope * effect.errors), float(np.linalg.norm(surprises))

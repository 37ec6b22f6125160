"""What is believed of the response h(k): the followers won at k times usual traffic, over usual.

The model's h has a lift λ and diminishing returns c. A true response may differ from it in two
ways, so the belief has two more parameters:

    h(k) = 1 + λ · e^(size_slope · size) · ((1 − kink) · smooth(k) + kink · straight(k))

`smooth` is the model's (k^(1−c) − 1)/(1 − c). `straight` is two lines that meet at k = 1, and agree
with it at a half and at twice. `size` is a creator's usual traffic, in decades above the creators
who win most of the followers.

The belief is a probability for each point of a grid of the four. It starts from a prior, and is
multiplied by the normal likelihood of the `contrasts` that past plans' random tests measured.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import boxcox

from jaxalloc._core.numerics import TINY
from jaxalloc._results.trial import Measurement
from jaxalloc.solvers._platform.evidence.tuning import RESPONSE

# The grid of the posterior. `RESPONSE` has the prior on all but the kinks.
_LIFTS = np.linspace(0, 1.5, 121)
_EXPONENTS = np.concatenate([np.arange(0, 1, 0.05), np.arange(1, 3.01, 0.1)])
_SIZE_SLOPES = np.linspace(-0.24, 0.24, 17)
_KINKS = np.array([0.0, 0.5, 1.0])
_KINK_CHANCES = np.array([0.6, 0.15, 0.25])

# Keeps a response of zero out of a logarithm, and out of a division.
LEAST_RESPONSE = 0.05
# This many draws, evenly spread in probability, give a 95 % interval to a few per cent of itself.
_DRAWS = 400
_TAILS = (0.025, 0.975)
# The mean response is interpolated between so many ratios, which is exact to a few digits.
_KNOTS = 200


class Responses(NamedTuple):
    """Parameters of the response. The arrays broadcast against each other."""

    lift: np.ndarray
    diminishing_returns: np.ndarray
    size_slope: np.ndarray
    kink: np.ndarray

    def change(self, ratio: np.ndarray | float, size: np.ndarray | float = 0.0) -> np.ndarray:
        """h(k) − 1, before h is kept from falling below zero."""
        power = 1 - self.diminishing_returns
        anchor = np.where(np.less(ratio, 1), *RESPONSE.anchors)
        straight = boxcox(anchor, power) * (ratio - 1) / (anchor - 1)
        shape = (1 - self.kink) * boxcox(ratio, power) + self.kink * straight
        return self.lift * self.size_factor(size) * shape

    def size_factor(self, size: np.ndarray | float) -> np.ndarray:
        """The multiple of the lift that a creator of some size has."""
        counted = np.clip(size, -RESPONSE.furthest_size, RESPONSE.furthest_size)
        return np.exp(self.size_slope * counted)

    def at(self, ratio: np.ndarray | float, size: np.ndarray | float = 0.0) -> np.ndarray:
        """h(k), kept a little above zero."""
        return (1 + self.change(ratio, size)).clip(LEAST_RESPONSE)


class Contrasts(NamedTuple):
    """Measured values of log h(ratio) − log h(control), for creators of some size.

    Attributes:
        ratio, control: the delivered ratios of the two groups that each compares.
        covariance: that of the values' errors. Contrasts share their control groups.
    """

    ratio: np.ndarray
    control: np.ndarray
    size: np.ndarray
    value: np.ndarray
    covariance: np.ndarray


@dataclass(frozen=True)
class Belief:
    """The probabilities of the responses.

    Attributes:
        draws: equally likely responses, as columns, so that they broadcast against creators.
        lift, diminishing_returns: their means and 95 % intervals.
    """

    draws: Responses
    lift: Measurement
    diminishing_returns: Measurement

    def mean_change(self, ratio: np.ndarray) -> np.ndarray:
        """The expected h(k) − 1 of a creator of the reference size."""
        return self.draws.change(ratio).mean(axis=0)

    def mean_size_factor(self, size: np.ndarray) -> np.ndarray:
        """The multiple of that which creators of some sizes are expected to have."""
        return self.draws._replace(size_slope=self.draws.size_slope.mean()).size_factor(size)

    def at_the_margin(self, rate: np.ndarray, usual: np.ndarray) -> np.ndarray:
        """The followers per view that a move acts on, over each creator's average `rate`.

        Averages differ somewhat just because the ranker gives creators different audiences, and a
        view at the margin has none of that. So the logarithms of the rates are shrunk towards their
        mean by the part of their variance that this explains. That caution fades as tests measure
        the response.
        """
        is_known = (rate > 0) & (usual > 0)
        if not is_known.any():
            return np.ones(len(rate))
        logs = np.log(np.where(is_known, rate, 1.0))
        weights = usual * is_known
        deviations = (logs - np.average(logs, weights=weights)) * is_known
        unmeasured = min(self.draws.lift.var() / RESPONSE.lift_deviation**2, 1.0)
        of_audiences = unmeasured * RESPONSE.audience_variance
        variance = np.average(deviations**2, weights=weights)
        factors = np.exp(-deviations * of_audiences / (variance + of_audiences + TINY))
        return factors * (usual @ rate) / (usual @ (rate * factors))

    def mean_response(self, ratio: np.ndarray, size: np.ndarray) -> np.ndarray:
        """The expected h(k) of some creators."""
        knots = np.geomspace(ratio.min(initial=1.0), ratio.max(initial=1.0), _KNOTS)
        knots = np.union1d(knots, 1.0)
        change = np.interp(ratio, knots, self.mean_change(knots))
        return (1 + change * self.mean_size_factor(size)).clip(LEAST_RESPONSE)


def believe(contrasts: Contrasts | None) -> Belief:
    """The belief after some contrasts; the prior if there are none."""
    grid = Responses(
        *np.meshgrid(_LIFTS, _EXPONENTS, _SIZE_SLOPES, _KINKS, indexing="ij", sparse=True)
    )
    chances = _prior()
    if contrasts is not None:
        predicted = [
            np.log(grid.at(ratio, size) / grid.at(control, size)).ravel()
            for ratio, control, size in zip(*contrasts[:3], strict=True)
        ]
        misses = contrasts.value[:, None] - np.array(predicted)
        chi_squared = (misses * (np.linalg.inv(contrasts.covariance) @ misses)).sum(axis=0)
        # Where even the best response fits badly, the errors were too small, and are scaled up.
        overdispersion = max(chi_squared.min() / len(misses), 1.0)
        likelihood = np.exp(-(chi_squared - chi_squared.min()) / (2 * overdispersion))
        chances = chances * likelihood.reshape(chances.shape)
    chances /= chances.sum()

    # Systematic resampling: a draw at each of some evenly spaced quantiles.
    quantiles = (np.arange(_DRAWS) + 0.5) / _DRAWS
    places = np.unravel_index(np.searchsorted(chances.cumsum(), quantiles), chances.shape)
    drawn = (axis.ravel()[place, None] for axis, place in zip(grid, places, strict=True))
    return Belief(
        draws=Responses(*drawn),
        lift=_summary(_LIFTS, chances.sum(axis=(1, 2, 3))),
        diminishing_returns=_summary(_EXPONENTS, chances.sum(axis=(0, 2, 3))),
    )


def interval(value: float, draws: np.ndarray) -> Measurement:
    """A value, with the central 95 % of some draws of it."""
    low, high = np.quantile(draws, _TAILS)
    return Measurement(value=float(value), low=float(min(low, value)), high=float(max(high, value)))


def _prior() -> np.ndarray:
    def normal(values: np.ndarray, mean: float, deviation: float) -> np.ndarray:
        chances = np.exp(-(((values - mean) / deviation) ** 2) / 2) * np.gradient(values)
        return chances / chances.sum()

    of_exponents = normal(_EXPONENTS, RESPONSE.exponent_mean, RESPONSE.exponent_deviation)
    of_exponents *= 1 - RESPONSE.chance_of_no_exponent
    of_exponents[0] += RESPONSE.chance_of_no_exponent
    of_lifts = normal(_LIFTS, RESPONSE.lift_mean, RESPONSE.lift_deviation)
    cauchy = 1 / (1 + (_SIZE_SLOPES / RESPONSE.size_slope_scale) ** 2)
    of_slopes = cauchy / cauchy.sum()
    at_a_half = 1 + _LIFTS[:, None] * boxcox(RESPONSE.anchors[0], 1 - _EXPONENTS)
    of_both = np.outer(of_lifts, of_exponents) * (at_a_half >= RESPONSE.least_at_a_half)
    return np.einsum("ab,c,d->abcd", of_both / of_both.sum(), of_slopes, _KINK_CHANCES)


def _summary(values: np.ndarray, chances: np.ndarray) -> Measurement:
    """The mean and the 95 % interval, which takes in the whole of the grid's cells at its ends."""
    first, last = np.searchsorted(chances.cumsum(), _TAILS)
    edges = np.concatenate([values[:1], (values[:-1] + values[1:]) / 2, values[-1:]])
    return Measurement(
        value=float(chances @ values), low=float(edges[first]), high=float(edges[last + 1])
    )

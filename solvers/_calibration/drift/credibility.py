"""How much of the spread of some rates is more than the luck of counting.

A creator's true rate is a centre times a factor with mean 1 and variance κ. If the centre predicts
E followers, the count G then has the variance E + κE². The best linear estimate of the rate gives
the creator's own count the weight κE/(1 + κE), its credibility: Bühlmann and Straub (1970),
"Glaubwürdigkeit für Schadensätze". So the centre weighs as much as 1/κ followers.

The estimate of κ is itself noisy, and a plan would turn that noise into a promise. So rates are
shrunk by the least κ that the counts allow, and their ranges are widened by the most.
"""

import numpy as np
from jaxtyping import Float

from jaxalloc.solvers._calibration.drift.tuning import DRIFT
from jaxalloc.solvers._calibration.panel import Grid, Panel, ratio, smoothed
from jaxalloc.solvers._calibration.rounding import ROUNDING_VARIANCE

EachPeriod = Float[np.ndarray, "periods 1"]

# Rates that differ by a thousandth are the same, and by ten times have nothing in common.
_LEAST_SPREAD, _MOST_SPREAD = 1e-6, 1e2
# These find κ to within 2 %.
_BISECTIONS = 10


class FadingCounts:
    """Fading sums of gains, beside those that a centre predicts.

    A sum with weights w is as noisy as a plain count that is Σw·views / Σw²·views times as large.

    Args:
        panel: the data.
        gains: the sums, whose weights halve every `half_life` periods.
        centre: the followers per view that they are compared with.
    """

    def __init__(self, panel: Panel, gains: Grid, half_life: float, centre: np.ndarray) -> None:
        views = smoothed(panel.traffic, half_life)
        with_squared_weights = smoothed(panel.traffic, half_life / 2)
        self._per_count = panel.counting.least_change * ratio(with_squared_weights, views)
        self._centre = centre
        self._expected = ratio(centre * views, self._per_count)
        self._squares = (ratio(gains, self._per_count) - self._expected) ** 2
        self._rounding = ROUNDING_VARIANCE * ratio(panel.rounding, self._per_count) ** 2
        self._least_spread = self._spread(DRIFT.margin)

    @property
    def prior_views(self) -> Grid:
        """The views that the centre weighs as much as, in the units of the fading sums."""
        return self._per_count / (self._least_spread * self._centre)

    def relative_variance(self) -> Grid:
        """That of a shrunken rate's error, if the true rates are as far apart as they may be.

        With credibility z it is z²/E + (1 − z)²κ. Under about eight creators put no bound on κ,
        but a creator's own count still shows how far from the centre it can be.
        """
        expected = self._expected
        signal = self._least_spread * expected
        own = signal / (1 + signal)
        # One follower more keeps a count of none from looking exact.
        noise = expected + self._rounding + 1
        distance = np.where(expected > 0, ratio(self._squares + noise, expected**2), np.inf)
        spread = np.minimum(self._spread(-DRIFT.margin), distance)
        return ratio(own**2, expected) + (1 - own) ** 2 * spread

    def _spread(self, margin: float) -> EachPeriod:
        """The κ at which the negative binomial's score is `margin` standard errors above zero.

        score = Σ (E/V)² · ((G − E)² − V), where V = E + κE² + the variance of rounding
        """
        expected = self._expected
        low = np.full((len(expected), 1), _LEAST_SPREAD)
        high = np.full((len(expected), 1), _MOST_SPREAD)
        for _ in range(_BISECTIONS):
            spread = np.sqrt(low * high)
            dispersion = 1 + spread * expected + ratio(self._rounding, expected)
            weight = dispersion**-2.0
            score = (weight * (self._squares - expected * dispersion)).sum(axis=1)
            # The second term is the kurtosis of small counts.
            variance = (weight * expected * (2 * expected + weight)).sum(axis=1)
            is_too_low = (score > margin * np.sqrt(variance))[:, None]
            low, high = np.where(is_too_low, spread, low), np.where(is_too_low, high, spread)
        return low

"""The trade between followers and engagement: the plan under other values of one rule."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from jaxalloc.solvers._platform.ranker.candidates import Candidates

# The limits tried, as parts of the engagement that a plan with no limit gives up.
_PARTS = (2 / 3, 1 / 3, 0.0)
# The range of a promise over its prediction. Beyond it, the prediction is too near 0 to divide by.
_ALLOWANCE = (0.5, 1.25)
# The trade is found on about so many candidates, which bounds its time and what a plan holds on to.
_MOST_CANDIDATES = 1_000_000


@dataclass(frozen=True)
class EngagementTrade:
    """It takes several searches for boosts, so it is found only on request.

    Attributes:
        gains_under: the followers and the engagement that the rates predict for each usual view,
            under a value of `max_engagement_lost`.
        chosen: that value in this plan.
        usual_engagement: of one usual view.
        views: in the period.
    """

    gains_under: Callable[[float | None], np.ndarray]
    chosen: float | None
    usual_engagement: float
    views: float

    def points(
        self, followers: float, engagement: float
    ) -> list[tuple[float | None, float, float]]:
        """Each limit with its extra followers and engagement, in step with this plan's promise."""
        gains = {limit: self.gains_under(limit) for limit in dict.fromkeys([None, self.chosen])}
        lost = -gains[None][1] / self.usual_engagement
        for limit in (part * lost for part in _PARTS if lost > 0):
            if limit not in gains:
                gains[limit] = self.gains_under(limit)
        own, promised = gains[self.chosen], np.array([followers, engagement])
        # The promise allows for what the rates overstate, and so must the other points.
        with np.errstate(divide="ignore", invalid="ignore"):
            allowance = np.nan_to_num(promised / (self.views * own), nan=1.0).clip(*_ALLOWANCE)
        points = []
        for limit, gain in gains.items():
            won, engaged = (promised + allowance * self.views * (gain - own)).tolist()
            points.append((limit, won, engaged))
        return sorted(points, key=lambda point: point[2])


def sampled(candidates: Candidates) -> tuple[Candidates, float]:
    """Evenly spaced requests, and their part of all."""
    step = -(-sum(part.level.size for part in candidates.parts) // _MOST_CANDIDATES)
    # An array of places makes a copy, where a slice would keep the whole log alive.
    parts = tuple(part.of(np.arange(0, len(part.level), step)) for part in candidates.parts)
    return replace(candidates, parts=parts), 1 / step

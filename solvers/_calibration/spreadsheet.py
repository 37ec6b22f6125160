"""What a plan has to beat: rank creators by their recent followers per view, and fill the best.

All of it is in NumPy, so that testing it at many past dates compiles nothing.
"""

import numpy as np

from jaxalloc._io.history.usual import RECENT_DAYS
from jaxalloc.solvers._calibration.panel import Grid, Panel, ratio, smoothed
from jaxalloc.solvers._calibration.step import Each

# The limits, as multiples of usual traffic, at which plans are tested where the user gives none.
DEFAULT_RATIOS = (0.5, 2.0)
# The recent rate leans towards the panel's with the weight of this many views, so that one follower
# from a few views does not put a creator first.
_PRIOR_VIEWS = 2000


def recent_rate(panel: Panel, won: Grid) -> Grid:
    """Followers `won` per view after each period, with weights that halve in four weeks."""
    half_life = RECENT_DAYS / panel.step
    gains = smoothed(won * (panel.traffic > 0), half_life)
    views = smoothed(panel.traffic, half_life)
    of_panel = ratio(gains.sum(axis=1), views.sum(axis=1))[:, None]
    pull = prior_views(panel)
    return ((gains + pull * of_panel) / (views + pull)).clip(0)


def prior_views(panel: Panel) -> float:
    """The weight of the panel's rate. Traffic need not be in views, so it is at most a row's."""
    return min(_PRIOR_VIEWS, float(panel.traffic[panel.traffic > 0].mean()))


def changes_under(planned_ratio: Each, views: Each) -> Each:
    """By what fraction each creator's `views` change under some ratios, if their total is fixed."""
    delivered = planned_ratio @ views
    if delivered <= 0:
        return np.zeros_like(views)
    return planned_ratio * views.sum() / delivered - 1

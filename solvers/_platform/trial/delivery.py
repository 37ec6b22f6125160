"""Whether a platform carried out a plan as ratios, or as fixed numbers of views.

A ratio leaves a creator's relative swings in traffic as they are. Fixed views damp them where they
are added, and magnify them where they are taken away. So the groups' absolute deviations from their
medians are compared, as in Brown and Forsythe (1974), "Robust tests for the equality of variances",
Journal of the American Statistical Association 69.
"""

import numpy as np

from jaxalloc.solvers._platform.trial.effect import Sample, leverage
from jaxalloc.solvers._platform.trial.tuning import TRIAL

# Traffic is taken to swing by at most this factor, which keeps a zero out of the logarithm.
_WIDEST_SWING = 100


def own_ratios(traffic: Sample, delivered: float) -> np.ndarray:
    """Each creator's planned traffic as a ratio to what it would have had without the plan.

    `delivered` is the plan's effect on traffic.
    """
    if not _is_fixed_views(traffic, delivered):
        return traffic.ratio
    change = traffic.ratio - 1
    without_plan = traffic.outcome / traffic.expected - delivered * change
    return 1 + change / without_plan.clip(TRIAL.least_factor)


def _is_fixed_views(traffic: Sample, delivered: float) -> bool:
    lever = leverage(traffic.proposed)
    factor = traffic.factor(delivered, traffic.ratio).clip(TRIAL.least_factor)
    without_plan = traffic.outcome / factor
    swings = np.log((without_plan / traffic.expected).clip(1 / _WIDEST_SWING, _WIDEST_SWING))
    deviations = np.empty_like(swings)
    for direction in np.unique(np.sign(lever)):
        rows = np.sign(lever) == direction
        absolute = np.abs(swings[rows] - np.median(swings[rows]))
        deviations[rows] = absolute - absolute.mean()

    scores = (traffic.planned - traffic.planned.mean()) * lever * deviations
    groups_differ = scores.sum() < -TRIAL.clear_non_delivery * np.linalg.norm(scores)
    # Other faults of delivery widen the swings, but none damps them.
    raised_are_damped = scores[lever > 0].sum() < 0
    return bool(groups_differ and raised_are_damped)

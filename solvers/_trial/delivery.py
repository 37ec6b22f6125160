"""Whether a platform carried out a plan as ratios, or as fixed numbers of views."""

import numpy as np

from jaxalloc.solvers._trial.effect import LEAST_FACTOR, Sample, leverage

_CLEAR = 2.5  # standard errors


def own_ratios(traffic: Sample, delivered: float) -> np.ndarray:
    """Each creator's planned traffic as a ratio to what it would have had.

    A ratio leaves a creator's relative swings in traffic as they are. Fixed views damp them where
    they are added, and magnify them where they are taken away. If the groups clearly differ so, by
    the test of Brown and Forsythe (1974), the ratio is worked back from each one's traffic.
    """
    lever = leverage(traffic.proposed)
    undone = traffic.outcome / traffic.factor(delivered, traffic.ratio).clip(LEAST_FACTOR)
    swings = np.log((undone / traffic.expected).clip(0.01, 100))
    for side in np.unique(np.sign(lever)):
        rows = np.sign(lever) == side
        swings[rows] = np.abs(swings[rows] - np.median(swings[rows]))
        swings[rows] -= swings[rows].mean()
    parts = (traffic.planned - traffic.planned.mean()) * lever * swings
    # Other faults of delivery widen the swings, but none damps them.
    is_fixed = parts.sum() < -_CLEAR * np.linalg.norm(parts) and parts[lever > 0].sum() < 0
    if not is_fixed:
        return traffic.ratio
    change = traffic.ratio - 1
    natural = traffic.outcome / traffic.expected - delivered * change
    return 1 + change / natural.clip(LEAST_FACTOR)

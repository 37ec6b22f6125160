"""Intervals of a least-squares fit, and the unknowns that its data cannot tell apart.

With J the Jacobian of the weighted residuals, and s² each output's own variance of those,

    covariance = J⁺ diag(s²) J⁺ᵀ.

For one output that is the usual s² (JᵀJ)⁻¹. See Seber and Wild, *Nonlinear Regression* (1989).
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse.csgraph
import scipy.stats

_CONFIDENCE = 0.95
# With each column of J scaled to length 1, a singular value below this is the integrator's error.
_UNSEEN = 1e-7
# An unknown takes part in a direction that is not seen if its share of that is above this.
_TAKES_PART = 1e-6


class Uncertainty(NamedTuple):
    """What a fit's Jacobian says.

    Attributes:
        half_widths: of each unknown's 95 % interval; infinite if the data do not set it.
        groups: the places of unknowns that can change together, or alone, with no effect.
        step: the Gauss–Newton step that is left, which is 0 at a minimum within the bounds.
    """

    half_widths: np.ndarray
    groups: list[np.ndarray]
    step: np.ndarray


def uncertainty(jacobian: np.ndarray, residuals: np.ndarray, is_seen: np.ndarray) -> Uncertainty:
    """From arrays of rows × outputs, of which the Jacobian has a last axis of unknowns."""
    _, output = np.nonzero(is_seen)
    jacobian, residuals = jacobian[is_seen], residuals[is_seen]
    lengths = np.linalg.norm(jacobian, axis=0)
    lengths = np.where(lengths > 0, lengths, 1.0)
    left, singular, right = np.linalg.svd(jacobian / lengths, full_matrices=False)
    is_kept = singular > _UNSEEN
    left, singular, right = left[:, is_kept], singular[is_kept], right[is_kept]
    inverse = (right.T / singular / lengths[:, None]) @ left.T

    # Each observation leaves 1 less its leverage as degrees of freedom.
    freedom = np.bincount(output, 1 - (left**2).sum(1))
    with np.errstate(divide="ignore", invalid="ignore"):
        variances = np.bincount(output, residuals**2) / freedom
        # An output with next to no freedom says nothing of its own variance.
        variances = np.where(freedom >= 1, variances, (residuals**2).sum() / freedom.sum())
        parts = inverse**2 @ (np.eye(len(freedom))[output] * variances)
        # The degrees of freedom of a sum of variances, after Welch and Satterthwaite.
        degrees = parts.sum(1) ** 2 / (parts**2 / np.maximum(freedom, 1)).sum(1)
    quantile = scipy.stats.t.ppf((1 + _CONFIDENCE) / 2, np.nan_to_num(degrees, nan=1.0))

    unseen = np.abs(np.eye(len(lengths)) - right.T @ right) > _TAKES_PART
    _, labels = scipy.sparse.csgraph.connected_components(unseen)
    is_unset = unseen.diagonal()
    return Uncertainty(
        half_widths=np.where(is_unset, np.inf, quantile * np.sqrt(parts.sum(1))),
        groups=[np.flatnonzero(labels == label) for label in np.unique(labels[is_unset])],
        step=-inverse @ residuals,
    )

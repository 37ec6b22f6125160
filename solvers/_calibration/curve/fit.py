"""Fit the growth parameters of a panel by empirical Bayes.

Each round has three steps:

1. Weigh the blocks at the present fit (`gather_evidence`).
2. Find each creator's most probable parameters, with the panel's means held (`find_mode`).
3. Move the panel's means and spreads towards the maximum of their marginal likelihood.

The last two repeat a few times in a round. The rounds end when the creators stop moving.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np

from jaxalloc.solvers._calibration.curve.blocks import Blocks
from jaxalloc.solvers._calibration.curve.evidence import Evidence, Noise, gather_evidence
from jaxalloc.solvers._calibration.curve.posterior import Curvature, Point, curvature_at, find_mode
from jaxalloc.solvers._calibration.curve.prior import Prior, learn_spread, make_prior
from jaxalloc.solvers._calibration.curve.stacked import covariance_from
from jaxalloc.solvers._calibration.curve.tuning import CURVE_FIT
from jaxalloc.solvers._calibration.settings import Sharing
from jaxalloc.solvers._calibration.step import CHURN, AnyArray

# Exact data have no standard error to speak of, so a change this small in a log counts as none.
_ROUND_OFF = 1e-9


@dataclass(frozen=True)
class Fit:
    """The parameters, with all that is needed to say how sure they are.

    Attributes:
        is_settled: whether the last round moved the fit by a small part of its standard error.
    """

    point: Point
    curvature: Curvature
    evidence: Evidence
    noise: Noise
    prior: Prior
    is_settled: bool

    @property
    def values(self) -> np.ndarray:
        """The most probable parameters."""
        return np.asarray(self.curvature.values)

    @property
    def own_information(self) -> np.ndarray:
        """The precision that each creator's data give its own logs: creators × 4 × 4."""
        is_own = np.asarray(self.prior.is_own)
        return np.moveaxis(np.asarray(self.curvature.information), -1, 0) * (is_own & is_own.T)


def fit_growth(blocks: Blocks, capability: np.ndarray, modes: Sequence[Sharing]) -> Fit:
    """The most probable parameters, each shared among the creators as its mode says."""
    prior = make_prior(blocks, capability, modes)
    if "shared" in modes:
        # Pooling first finds which side of its peak each creator is on.
        looser = ["pooled" if mode == "shared" else mode for mode in modes]
        values = fit_growth(blocks, capability, looser).values
        logs = prior.logs(values)
        common = np.append(np.median(logs, axis=1), 1.0)
    else:
        values = None
        common = np.asarray(prior.common)
        logs = np.asarray(prior.offset) + np.einsum("ian,a->in", prior.design, common)

    point = Point(logs=logs, common=common)
    panel = _PanelSearch(prior, common)
    fits_churn = isinstance(modes[CHURN], str)
    spent_freedom: np.ndarray = np.zeros(len(capability))
    for _ in range(CURVE_FIT.most_rounds):
        evidence, noise = gather_evidence(blocks, values, spent_freedom, fits_churn)
        before = point
        for _ in range(CURVE_FIT.panel_steps_a_round):
            point = find_mode(
                evidence, panel.prior.holding(panel.common), point, CURVE_FIT.steps_to_a_mode
            )
            curvature = jax.device_get(curvature_at(evidence, panel.prior, point))
            panel_is_steady = panel.step(curvature)
            if panel_is_steady:
                break
        values = curvature.values
        spent_freedom = np.sum(prior.is_own * panel.prior.learnt_part(curvature.variance), axis=0)
        spent_freedom += np.sum(prior.is_shared) / len(capability)
        moves = _squared_moves(point.logs - before.logs, curvature)
        if panel_is_steady and moves.mean() < CURVE_FIT.converged_move:
            break
    return Fit(
        point=point,
        curvature=curvature,
        evidence=evidence,
        noise=noise,
        prior=panel.prior,
        is_settled=bool(np.median(moves) < CURVE_FIT.settled_move),
    )


def _squared_moves(change: AnyArray, curvature: Curvature) -> np.ndarray:
    """Each creator's change of logs in standard errors, squared, under a prior of unit spread."""
    squares = np.einsum("in,ijn,jn->n", change, curvature.information, change)
    squares += (change**2).sum(axis=0)
    return np.where(np.abs(change).max(axis=0) < _ROUND_OFF, 0, squares)


class _PanelSearch:
    """Newton's method on the pooled parameters' means, with a fixed-point update of the spreads."""

    def __init__(self, prior: Prior, common: np.ndarray) -> None:
        self.prior = prior
        self.common = common
        self._length = 1.0
        self._last_step = np.zeros(prior.is_pooled_common.sum())

    def step(self, curvature: Curvature) -> bool:
        """Take one step, and say whether it was negligible."""
        is_pooled = self.prior.is_pooled_common
        hessian = np.asarray(curvature.system)[is_pooled][:, is_pooled]
        step = np.nan_to_num(-covariance_from(hessian) @ curvature.slope[is_pooled])
        turns_back = step @ hessian @ self._last_step < 0
        longer = min(1.0, CURVE_FIT.panel_length_rise * self._length)
        self._length = self._length / 2 if turns_back else longer
        step *= self._length / max(1.0, np.abs(step).max(initial=0) / CURVE_FIT.longest_panel_step)
        self._last_step = step
        self.common = self.common.copy()
        self.common[is_pooled] += step

        old_spread = self.prior.spread
        self.prior = learn_spread(self.prior, curvature.deviation, curvature.variance)
        is_within_error = step @ hessian @ step < CURVE_FIT.small_squared_step
        is_short = np.abs(step).max(initial=0) < CURVE_FIT.small_step
        spread_is_steady = np.allclose(
            self.prior.spread, old_spread, rtol=CURVE_FIT.small_change_of_spread
        )
        return bool((is_within_error or is_short) and spread_is_steady)

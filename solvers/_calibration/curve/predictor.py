"""One fixed curve a creator, as a forecaster."""

from dataclasses import dataclass

import numpy as np

from jaxalloc._io.history.read import History
from jaxalloc.solvers._calibration.curve.blocks import Blocks, make_blocks
from jaxalloc.solvers._calibration.curve.fit import Fit, fit_growth, stable_inverse
from jaxalloc.solvers._calibration.outlook.backtest import Fold
from jaxalloc.solvers._calibration.outlook.forecast import (
    Each,
    Predictor,
    Variance,
    error_quantiles,
)
from jaxalloc.solvers._calibration.panel import Panel
from jaxalloc.solvers._calibration.revenue import Ratio
from jaxalloc.solvers._calibration.settings import FitSettings
from jaxalloc.solvers._calibration.step import CHURN, gain

# An autocorrelation of this many standard errors is not chance.
_CERTAIN = 3.0
_FOR_EVER = 1e9


@dataclass(frozen=True)
class CurveFit:
    """`fit` is by the chosen method; `steps`, by the default one, gives the noise."""

    blocks: Blocks
    steps: Fit
    fit: Fit
    start: Ratio | None

    @property
    def has_runs(self) -> bool:
        """Whether residuals come in runs, and are more than the round-off of an exact fit."""
        noise = self.steps.noise
        is_noisy = np.median(noise.dispersion / self.blocks.unit) > 1e-3
        return bool(is_noisy and noise.autocorrelation > _CERTAIN)


def fit_curve(history: History, capability: Each, settings: FitSettings) -> CurveFit:
    """The textbook methods start from the default one's fit."""
    blocks = make_blocks(history, settings.modes[CHURN] != 0)
    steps = fit_growth(blocks, capability, settings.modes)
    if settings.method == "steps":
        return CurveFit(blocks, steps, steps, None)
    # Imported here: the usual method need not wait for optimistix to load.
    from jaxalloc.solvers._calibration.curve.whole_curve import fit_whole_curves

    return CurveFit(blocks, steps, *fit_whole_curves(history, steps, settings.method == "levels"))


def curve_predictor(curve: CurveFit, panel: Panel, cut: int, earlier: list[Fold]) -> Predictor:
    """The error of the curve by the delta method, since draws at every cut would cost too much."""
    fit, start, days = curve.fit, panel.followers[cut], panel.horizon * panel.step
    views = panel.horizon_views(cut)
    own, base = np.asarray(fit.prior.is_own), np.asarray(fit.prior.base)

    def per_view(values: np.ndarray) -> np.ndarray:
        return np.asarray(gain(values, start, views, np.full(len(start), days))) / views

    nudges = 1e-6 * np.eye(4)[..., None] * own * (fit.values - base)
    slopes = np.stack([per_view(fit.values + nudge) - per_view(fit.values) for nudge in nudges])
    precision = np.moveaxis(np.asarray(fit.curvature.information), -1, 0) * (own & own.T)
    covariance = stable_inverse(precision + np.diag(np.ravel(fit.prior.spread) ** -2.0))
    rate = np.einsum("in,nij,jn->n", slopes / 1e-6, covariance, slopes / 1e-6).clip(0)
    dispersion = curve.steps.noise.dispersion
    # With churn, followers both won and lost are noisy, though only their difference shows.
    turnover = 2 * dispersion * fit.values[CHURN] * start
    variance = Variance(
        rate, dispersion, turnover, curve.blocks.is_counted * curve.blocks.unit**2 / 6
    )
    errors = np.concatenate([[], *(fold.standard_errors for fold in earlier)])
    # The posterior widens enough with the horizon, unless the rate wanders about the curve.
    holds_for = days if curve.has_runs else _FOR_EVER
    return Predictor(fit.values, variance, np.array([holds_for]), error_quantiles(errors)[None])

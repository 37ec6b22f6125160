"""One fixed curve a creator, as a forecaster."""

from dataclasses import dataclass

import numpy as np

from jaxalloc._io.history.read import History
from jaxalloc.solvers._calibration.curve.blocks import Blocks, make_blocks
from jaxalloc.solvers._calibration.curve.fit import Fit, fit_growth
from jaxalloc.solvers._calibration.curve.stacked import covariance_from
from jaxalloc.solvers._calibration.curve.tuning import SHAPE
from jaxalloc.solvers._calibration.outlook.backtest import Fold
from jaxalloc.solvers._calibration.outlook.forecast import Predictor, Variance, error_quantiles
from jaxalloc.solvers._calibration.panel import Panel
from jaxalloc.solvers._calibration.revenue import Ratio
from jaxalloc.solvers._calibration.rounding import ROUNDING_VARIANCE
from jaxalloc.solvers._calibration.settings import FitSettings
from jaxalloc.solvers._calibration.step import CHURN, Each, gain

# Below this part of count noise, residuals are the round-off of an exact fit.
_EXACT_DISPERSION = 1e-3
# The step in a log parameter for a finite difference.
_NUDGE = 1e-6
_FOR_EVER = 1e9  # days


@dataclass(frozen=True)
class CurveFit:
    """The curves of a panel.

    Attributes:
        blocks: the data.
        steps: the fit by the default method, which gives the noise.
        fit: the fit by the chosen method.
        start: for a textbook method, the followers before any recorded traffic.
    """

    blocks: Blocks
    steps: Fit
    fit: Fit
    start: Ratio | None

    @property
    def is_autocorrelated(self) -> bool:
        """Whether residuals come in runs, as they do where followers per view drift."""
        noise = self.steps.noise
        is_noisy = np.median(noise.dispersion / self.blocks.counting.unit) > _EXACT_DISPERSION
        return bool(is_noisy and noise.autocorrelation > SHAPE.certain)

    @property
    def is_overdispersed(self) -> bool:
        """Whether counts scatter far more than counting explains, as they do on real platforms."""
        dispersion = np.median(self.steps.noise.dispersion)
        return bool(self.blocks.counting.is_counted and dispersion > SHAPE.overdispersed)


def fit_curve(history: History, capability: Each, settings: FitSettings) -> CurveFit:
    """Fit by the chosen method. The textbook methods start from the default one's fit."""
    blocks = make_blocks(history, has_churn=settings.modes[CHURN] != 0)
    steps = fit_growth(blocks, capability, settings.modes)
    if settings.method == "steps":
        return CurveFit(blocks=blocks, steps=steps, fit=steps, start=None)
    # Imported here: the usual method need not wait for optimistix to load.
    from jaxalloc.solvers._calibration.curve.whole_curve import fit_whole_curves

    fit, start = fit_whole_curves(history, steps, on_levels=settings.method == "levels")
    return CurveFit(blocks=blocks, steps=steps, fit=fit, start=start)


def curve_predictor(curve: CurveFit, panel: Panel, cut: int, earlier: list[Fold]) -> Predictor:
    """The forecaster at a cut. The errors of `earlier` forecasts set the width of its ranges."""
    counting, dispersion = curve.blocks.counting, curve.steps.noise.dispersion
    variance = Variance(
        rate=_rate_variance(curve.fit, panel, cut),
        per_follower=dispersion,
        # With churn, followers both won and lost are noisy, though only their difference shows.
        per_day=2 * dispersion * curve.fit.values[CHURN] * panel.followers[cut],
        rounding=counting.is_counted * ROUNDING_VARIANCE * counting.unit**2,
    )
    errors = np.concatenate([[], *(fold.standard_errors for fold in earlier)])
    # The posterior widens enough with the horizon, unless the rate wanders about the curve.
    holds_for = panel.horizon_days if curve.is_autocorrelated else _FOR_EVER
    return Predictor(
        values=curve.fit.values,
        variance=variance,
        days=np.array([holds_for]),
        quantiles=error_quantiles(errors)[None],
    )


def _rate_variance(fit: Fit, panel: Panel, cut: int) -> Each:
    """The variance of the coming followers per view, by the delta method.

    Draws at every cut would cost too much.
    """
    start = panel.followers[cut]
    views = panel.horizon_views(cut)
    days = np.full(len(start), panel.horizon_days)

    def per_view(values: np.ndarray) -> np.ndarray:
        return np.asarray(gain(values, start, views, days)) / views

    by_log = np.asarray(fit.prior.is_own) * (fit.values - np.asarray(fit.prior.base))
    nudges = _NUDGE * np.eye(4)[..., None] * by_log
    nudged = np.stack([per_view(fit.values + nudge) for nudge in nudges])
    gradient = (nudged - per_view(fit.values)) / _NUDGE
    prior_precision = np.diag(np.ravel(fit.prior.spread) ** -2.0)
    covariance = covariance_from(fit.own_information + prior_precision)
    return np.einsum("in,nij,jn->n", gradient, covariance, gradient).clip(0)

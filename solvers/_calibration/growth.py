"""Fit growth as one fixed curve a creator or as a drifting level, whichever the history favours."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from jaxalloc._io.history.read import History
from jaxalloc._results.calibration import ForecastErrors
from jaxalloc.solvers._calibration.curve.blocks import make_blocks
from jaxalloc.solvers._calibration.curve.draws import bases, draw_values
from jaxalloc.solvers._calibration.curve.predictor import CurveFit, curve_predictor, fit_curve
from jaxalloc.solvers._calibration.drift.level import SmoothedRates, draw_levels, rate_range
from jaxalloc.solvers._calibration.outlook.backtest import Fold, cuts_of, run_fold
from jaxalloc.solvers._calibration.outlook.forecast import Each
from jaxalloc.solvers._calibration.panel import Panel, make_panel, ratio
from jaxalloc.solvers._calibration.revenue import Ratio
from jaxalloc.solvers._calibration.settings import FitSettings
from jaxalloc.solvers._calibration.step import CHURN

# Each cut costs the fixed curve a whole fit.
_CURVE_CUTS = 3
# In a panel above the first size, a sample of the second may show the drift at far less cost.
_LARGE, _SAMPLE = 10_000, 2_500
# In standard errors.
_SIGNIFICANT = 2.0
# A curve whose errors are below this part of the drifting level's is kept, whatever its residuals.
_CLEAR_LEAD = 0.98
# Below this many visible changes, a level owes much to the panel's.
_OWN_CHANGES = 4
_SHAPE = ("word_of_mouth", "capacity")
_RUNS = (
    "Followers per view stray from the fitted curves for long stretches, which can pass for "
    "saturation or word of mouth. Neither is taken as settled."
)
_UNSETTLED = "The fit did not settle, so the model may not suit these data. Try pooled parameters."


@dataclass(frozen=True)
class Growth:
    """The fitted growth of a panel.

    Attributes:
        drawn: parameter sets that stand for the uncertainty of `values`.
        values_at: the parameters in a past period.
        basis: each parameter's ground, creator by creator.
        description: the model, in words.
        start: for a textbook fit, the followers before any recorded traffic.
        rate_range: for a drifting level, the 95 % range of the coming weeks' followers per view.
        explained: the parameters whose basis the `warnings` already account for.
    """

    values: np.ndarray
    drawn: np.ndarray
    values_at: Callable[[int], np.ndarray]
    basis: dict[str, np.ndarray]
    errors: ForecastErrors
    folds: list[Fold]
    description: str
    start: Ratio | None = None
    rate_range: tuple[Each, Each] | None = None
    warnings: list[str] = field(default_factory=list)
    explained: tuple[str, ...] = ()


def fit_panel(
    history: History,
    panel: Panel,
    capability: Each,
    settings: FitSettings,
    random: np.random.Generator,
    report: Callable[[float, str], None],
) -> Growth:
    """Fit the fixed curve, test it against a drifting level, and draw from the one that stands."""
    count = settings.draws or int(np.clip(200_000 // len(history.names), 40, 200))
    churn = settings.modes[CHURN]
    if not isinstance(churn, str) and (
        settings.drift == "on" or _sample_drifts(history, capability, settings)
    ):
        levels = SmoothedRates(
            panel, make_blocks(history, churn != 0), np.full(len(capability), churn)
        )
        return _drifting(levels, None, [], settings, count, random)
    curve = fit_curve(history, capability, settings)
    report(0.2, "backtesting")
    folds = _curve_folds(history, panel, capability, settings) if settings.drift != "on" else []
    if settings.may_drift:
        levels, rivals = _level_folds(panel, curve, folds)
        if settings.drift == "on" or _drifts(folds, rivals, curve):
            return _drifting(levels, curve, rivals, settings, count, random)
    fit = curve.fit
    drawn = draw_values(fit, count, random, lambda done: report(0.3 + 0.7 * done, "drawing"))
    grew = history.total(history.gain, history.usable) > 0
    basis = bases(fit, settings.modes, drawn, grew)
    warnings = [] if fit.is_settled else [_UNSETTLED]
    if curve.is_autocorrelated and settings.method == "steps":
        warnings.append(_RUNS)
        for name in _SHAPE:
            basis[name] = np.where(basis[name] == "assumed", "assumed", "undetermined")
    return Growth(
        fit.values,
        drawn,
        lambda _: fit.values,
        basis,
        curve_predictor(curve, panel, panel.last, folds).stored(rate_from_draws=True),
        folds,
        "one fixed curve a creator",
        curve.start,
        warnings=warnings,
        explained=_SHAPE if _RUNS in warnings else (),
    )


def _curve_folds(
    history: History, panel: Panel, capability: Each, settings: FitSettings
) -> list[Fold]:
    folds: list[Fold] = []
    for cut in cuts_of(panel)[-_CURVE_CUTS:]:
        known = history.keep((panel.period_of <= cut) | history.first)
        predictor = curve_predictor(fit_curve(known, capability, settings), panel, cut, folds)
        folds.append(run_fold(panel, cut, predictor))
    return folds


def _level_folds(
    panel: Panel, curve: CurveFit, folds: list[Fold]
) -> tuple[SmoothedRates, list[Fold]]:
    levels = SmoothedRates(panel, curve.blocks, curve.fit.values[CHURN])
    return levels, [run_fold(panel, fold.cut, levels.fit(fold.cut)) for fold in folds]


def _sample_drifts(history: History, capability: Each, settings: FitSettings) -> bool:
    """Whether evenly spaced creators of a large panel already speak against the curve."""
    active = np.flatnonzero(history.total(history.traffic, history.usable) > 0)
    if len(active) <= _LARGE or not settings.may_drift:
        return False
    chosen = active[np.linspace(0, len(active) - 1, _SAMPLE).astype(int)]
    sample = history.keep(np.isin(history.creator, chosen))
    names = tuple(history.names[one] for one in chosen)
    sample = replace(sample, names=names, creator=np.searchsorted(chosen, sample.creator))
    panel, curve = make_panel(sample), fit_curve(sample, capability[chosen], settings)
    folds = _curve_folds(sample, panel, capability[chosen], settings)
    return _drifts(folds, _level_folds(panel, curve, folds)[1], curve)


def _drifts(curves: list[Fold], levels: list[Fold], curve: CurveFit) -> bool:
    """Whether the level forecast significantly better, or the curve's residuals come in runs.

    The first is the test of Diebold and Mariano (1995), on errors scaled to tame the largest.
    """
    if not curves:
        return False
    fixed, drifting = (np.abs(np.concatenate([t.errors for t in one])) for one in (curves, levels))
    weight = ratio(np.ones_like(fixed), np.sqrt(fixed + drifting))
    lead = weight * (fixed - drifting)
    if lead.sum() > _SIGNIFICANT * np.linalg.norm(lead):
        return True
    return bool(curve.is_autocorrelated and weight @ fixed > _CLEAR_LEAD * weight @ drifting)


def _drifting(
    levels: SmoothedRates,
    curve: CurveFit | None,
    latest: list[Fold],
    settings: FitSettings,
    count: int,
    random: np.random.Generator,
) -> Growth:
    """`latest` are the backtest's last folds, if they are run; `curve` gives a fitted churn."""
    panel, cuts = levels.panel, cuts_of(levels.panel)
    earlier = cuts[: len(cuts) - len(latest)]
    folds = [run_fold(panel, cut, levels.fit(cut)) for cut in earlier] + latest
    fit, followers = levels.fit(panel.last), panel.followers[-1]
    rates = rate_range(fit, followers, panel.horizon_views(panel.last), panel.horizon * panel.step)
    drawn = draw_levels(fit, followers, rates, count, random)
    is_own = np.abs(panel.gain).sum(axis=0) >= _OWN_CHANGES * levels.unit
    lent = "borrowed" if is_own.sum() >= 2 else "undetermined"
    unknown, assumed = (np.full(len(followers), word) for word in ("undetermined", "assumed"))
    basis = {
        "conversion": np.where(is_own, "fitted", lent),
        "word_of_mouth": assumed if settings.modes[1] == 0 else unknown,
        "capacity": unknown,
        "churn": assumed,
    }
    if curve is not None and isinstance(settings.modes[CHURN], str):
        # Churn is the curve's, and so is its uncertainty.
        of_curve = draw_values(curve.fit, count, random, lambda _: None)
        drawn[:, CHURN] = of_curve[:, CHURN]
        basis["churn"] = bases(curve.fit, settings.modes, of_curve, is_own)["churn"]
    warning = (
        "Followers per view drift over time, so the data cannot tell capacity or word of mouth. "
        "Each creator's present rate is carried forward, with placeholders for both: calibrate "
        "again before each plan."
    )
    return Growth(
        fit.values,
        drawn,
        lambda period: levels.values(fit.weights, period),
        basis,
        fit.stored(rate_from_draws=False),
        folds,
        "followers per view that drift over time",
        rate_range=rates[1:],
        warnings=[warning],
        explained=_SHAPE,
    )

"""Fit growth as one fixed curve a creator or as a drifting level, whichever the history favours."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from jaxalloc._io.files.record import ForecastErrors
from jaxalloc._io.history.read import History
from jaxalloc.solvers._calibration.backtest import Trial, cuts_of, run_trial
from jaxalloc.solvers._calibration.blocks import Blocks, make_blocks
from jaxalloc.solvers._calibration.drift import Levels, draw_levels, rate_range
from jaxalloc.solvers._calibration.fit import Fit, draw_values, fit_growth, stable_inverse
from jaxalloc.solvers._calibration.forecast import Each, Predictor, Variance, error_quantiles
from jaxalloc.solvers._calibration.intervals import bases
from jaxalloc.solvers._calibration.panel import Panel, ratio
from jaxalloc.solvers._calibration.revenue import Ratio
from jaxalloc.solvers._calibration.settings import Settings
from jaxalloc.solvers._calibration.step import CHURN, gain

# Each cut costs the fixed curve a whole fit.
_CURVE_CUTS = 3
# In standard errors: what is significant, and what is beyond chance.
_SIGNIFICANT, _CERTAIN = 2.0, 3.0
# A curve whose errors are below this part of the drifting level's is kept, whatever its residuals.
_CLEAR_LEAD = 0.98
# Below this many visible changes, a level owes much to the panel's.
_OWN_CHANGES = 4
_FOR_EVER = 1e9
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
    trials: list[Trial]
    description: str
    start: Ratio | None = None
    rate_range: tuple[Each, Each] | None = None
    warnings: list[str] = field(default_factory=list)
    explained: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Curve:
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


def fit_panel(
    history: History,
    panel: Panel,
    capability: Each,
    settings: Settings,
    random: np.random.Generator,
    report: Callable[[float, str], None],
) -> Growth:
    """Fit the fixed curve, test it against a drifting level, and draw from the one that stands."""
    count = settings.draws or int(np.clip(200_000 // len(history.names), 40, 200))
    cuts, churn = cuts_of(panel), settings.modes[CHURN]
    if settings.drift == "on" and not isinstance(churn, str):
        blocks = make_blocks(history, churn != 0)
        levels = Levels(panel, blocks, np.full(len(capability), churn))
        return _drifting(levels, None, [], settings, count, random)
    curve = _fit_curve(history, capability, settings)
    report(0.2, "backtesting")
    trials: list[Trial] = []
    for cut in cuts[-_CURVE_CUTS:] if settings.drift != "on" else ():
        known = history.keep((panel.period_of <= cut) | history.first)
        predictor = _curve_predictor(_fit_curve(known, capability, settings), panel, cut, trials)
        trials.append(run_trial(panel, cut, predictor))
    if settings.may_drift:
        levels = Levels(panel, curve.blocks, curve.fit.values[CHURN])
        rivals = [run_trial(panel, trial.cut, levels.fit(trial.cut)) for trial in trials]
        if settings.drift == "on" or _drifts(trials, rivals, curve):
            return _drifting(levels, curve, rivals, settings, count, random)
    fit = curve.fit
    drawn = draw_values(fit, count, random, lambda done: report(0.3 + 0.7 * done, "drawing"))
    grew = history.total(history.gain, history.usable) > 0
    basis = bases(fit, settings.modes, drawn, grew)
    warnings = [] if fit.is_settled else [_UNSETTLED]
    if curve.has_runs and settings.method == "steps":
        warnings.append(_RUNS)
        for name in _SHAPE:
            basis[name] = np.where(basis[name] == "assumed", "assumed", "undetermined")
    return Growth(
        fit.values,
        drawn,
        lambda _: fit.values,
        basis,
        _curve_predictor(curve, panel, -1, trials).stored(rate_from_draws=True),
        trials,
        "one fixed curve a creator",
        curve.start,
        warnings=warnings,
        explained=_SHAPE if _RUNS in warnings else (),
    )


def _fit_curve(history: History, capability: Each, settings: Settings) -> _Curve:
    blocks = make_blocks(history, settings.modes[CHURN] != 0)
    steps = fit_growth(blocks, capability, settings.modes)
    if settings.method == "steps":
        return _Curve(blocks, steps, steps, None)
    # Imported here: the usual method need not wait for optimistix to load.
    from jaxalloc.solvers._calibration.whole_curve import fit_whole_curves

    return _Curve(blocks, steps, *fit_whole_curves(history, steps, settings.method == "levels"))


def _curve_predictor(curve: _Curve, panel: Panel, cut: int, earlier: list[Trial]) -> Predictor:
    """The error of the curve by the delta method, since draws at every cut would cost too much."""
    fit, start, days = curve.fit, panel.followers[cut], panel.horizon * panel.step
    views = _horizon_views(panel, cut)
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
    errors = np.concatenate([[], *(trial.standard_errors for trial in earlier)])
    # The posterior widens enough with the horizon, unless the rate wanders about the curve.
    holds_for = days if curve.has_runs else _FOR_EVER
    return Predictor(fit.values, variance, np.array([holds_for]), error_quantiles(errors)[None])


def _horizon_views(panel: Panel, cut: int) -> Each:
    """The traffic of a horizon at the latest pace; the panel's median for a creator with none."""
    recent = slice(max(cut % len(panel.days) + 1 - panel.horizon, 0), cut % len(panel.days) + 1)
    pace = ratio(panel.traffic[recent].sum(axis=0), panel.elapsed[recent].sum(axis=0))
    typical = np.median(pace[pace > 0]) if pace.any() else panel.traffic.max() / panel.step
    return np.where(pace > 0, pace, typical) * panel.horizon * panel.step


def _drifts(curves: list[Trial], levels: list[Trial], curve: _Curve) -> bool:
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
    return bool(curve.has_runs and weight @ fixed > _CLEAR_LEAD * weight @ drifting)


def _drifting(
    levels: Levels,
    curve: _Curve | None,
    latest: list[Trial],
    settings: Settings,
    count: int,
    random: np.random.Generator,
) -> Growth:
    """`latest` are the backtest's last trials, if they are run; `curve` gives a fitted churn."""
    panel, cuts = levels.panel, cuts_of(levels.panel)
    earlier = cuts[: len(cuts) - len(latest)]
    trials = [run_trial(panel, cut, levels.fit(cut)) for cut in earlier] + latest
    fit, followers = levels.fit(len(panel.days) - 1), panel.followers[-1]
    rates = rate_range(fit, followers, _horizon_views(panel, -1), panel.horizon * panel.step)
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
        trials,
        "followers per view that drift over time",
        rate_range=rates[1:],
        warnings=[warning],
        explained=_SHAPE,
    )

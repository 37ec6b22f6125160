"""Fit growth as a drifting level or as one fixed curve a creator, whichever the history favours.

The level costs a tenth as much, and suits nearly every real panel. So:

1. A cheap test asks whether the history bends as a curve would. If not, the level is taken.
2. Otherwise the curve is fitted, and both models forecast from the last few cuts.
3. The curve stands unless the level forecasts significantly better, or the curve's residuals are
   autocorrelated or overdispersed and it forecasts no better.

Where most creators have reached a plateau, the curve is fitted whatever its shape, and only a
significantly better forecast displaces it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Bool, Float

from jaxalloc._io.history.read import History
from jaxalloc._results.calibration import ForecastErrors
from jaxalloc.solvers._algorithm import Progress
from jaxalloc.solvers._calibration.curve.blocks import make_blocks
from jaxalloc.solvers._calibration.curve.draws import bases, draw_values
from jaxalloc.solvers._calibration.curve.plateau import on_a_plateau
from jaxalloc.solvers._calibration.curve.predictor import CurveFit, curve_predictor, fit_curve
from jaxalloc.solvers._calibration.curve.shape import Shape, shape_of
from jaxalloc.solvers._calibration.drift.level import DriftingLevel
from jaxalloc.solvers._calibration.intervals import some
from jaxalloc.solvers._calibration.outlook.backtest import (
    Fold,
    cuts_of,
    is_significantly_less,
    run_fold,
    scaled_errors,
)
from jaxalloc.solvers._calibration.panel import Panel, make_panel
from jaxalloc.solvers._calibration.revenue import Ratio
from jaxalloc.solvers._calibration.settings import FEWEST_DRAWS, FitSettings, daily_rate
from jaxalloc.solvers._calibration.step import CAPACITY, CHURN, WORD_OF_MOUTH, Each, Parameters
from jaxalloc.solvers._calibration.tuning import MODEL_CHOICE

# Where the progress bar stands once the curve is fitted, and once it is backtested.
_FITTED = 0.2
_BACKTESTED = 0.3

_SHAPE_PARAMETERS = ("word_of_mouth", "capacity")
_RUNS = (
    "Followers per view stray from the fitted curves for long stretches, which can pass for "
    "saturation or word of mouth. Neither is taken as settled{}."
)
_UNSETTLED = "The fit did not settle, so the model may not suit these data. Try pooled parameters."
_NO_SATURATION = (
    "No fixed curve of growth is fitted, so the data cannot tell the capacity or word of mouth. "
    "Each creator's present followers per view are carried forward, with no saturation, so "
    "each plan needs a fresh fit."
)


@dataclass(frozen=True)
class Growth:
    """The fitted growth of a panel.

    Attributes:
        drawn: parameter sets that stand for the uncertainty of `values`.
        values_at: the parameters in a past period.
        basis: each parameter's basis, creator by creator.
        folds: the backtest's forecasts.
        description: the model, in words.
        views_to_fill: that of `without_saturation`.
        is_shapeless: for a curve, who shows no saturation, and is to be planned without any.
        start: for a textbook fit, the followers before any recorded traffic.
        rate_range: for a drifting level, the 95 % range of the coming weeks' followers per view.
        explained: the parameters whose basis the `warnings` already account for.
    """

    values: Parameters
    drawn: Float[np.ndarray, "draws 4 creators"]
    values_at: Callable[[int], Parameters]
    basis: dict[str, np.ndarray]
    errors: ForecastErrors
    folds: list[Fold]
    description: str
    views_to_fill: float
    is_shapeless: Bool[np.ndarray, " creators"]
    start: Ratio | None = None
    rate_range: tuple[Each, Each] | None = None
    warnings: list[str] = field(default_factory=list)
    explained: tuple[str, ...] = ()


class GrowthFitter:
    """The data and the settings that both models are fitted from."""

    def __init__(
        self, history: History, capability: Each, settings: FitSettings, random: np.random.Generator
    ) -> None:
        self.history = history
        self.panel: Panel = make_panel(history)
        # With churn, a standstill may be a balance of gains and losses.
        is_still = on_a_plateau(history, self.panel.counting)[history.last]
        self._is_full = is_still & (settings.modes[CHURN] == 0)
        self._capability = capability
        self._settings = settings
        self._random = random
        affordable = np.clip(
            MODEL_CHOICE.most_drawn_creators // len(capability),
            FEWEST_DRAWS,
            MODEL_CHOICE.usual_draws,
        )
        self._draws = settings.draws or int(affordable)
        recent = self.panel.horizon_views(self.panel.last).sum() / self.panel.horizon_days
        traffic = max(settings.traffic or 0, recent)
        self._views_to_fill = MODEL_CHOICE.ample * traffic / daily_rate(settings.discount_rate)

    def fit(self, progress: Progress) -> Growth:
        """Choose a model, and draw from it."""
        settings, churn = self._settings, self._settings.modes[CHURN]
        shape = None
        most_are_full = bool(self._is_full.mean() > 0.5)
        # Only the curve can fit churn, so there is then no test that could spare it.
        if not isinstance(churn, str):
            if settings.drift != "on" and settings.leaves_the_curve_open:
                shape = shape_of(make_blocks(self.history, has_churn=churn != 0), churn)
            has_no_chance = shape is not None and settings.may_drift and not shape.may_be_a_curve
            if settings.drift == "on" or (has_no_chance and not most_are_full):
                return self._drifting(self._level(np.full(len(self._capability), churn)), None)

        curve = fit_curve(self.history, self._capability, settings)
        progress(_FITTED, "backtesting")
        folds = self._curve_folds() if settings.drift != "on" else []
        if settings.may_drift:
            level = self._level(curve.fit.values[CHURN])
            rivals = [run_fold(self.panel, fold.cut, level.fit(fold.cut)) for fold in folds]
            strays = (curve.is_autocorrelated or curve.is_overdispersed) and not most_are_full
            if settings.drift == "on" or _level_wins(folds, rivals, strays):
                return self._drifting(level, curve)
        return self._fixed(curve, folds, shape, progress)

    def _level(self, churn: Each) -> DriftingLevel:
        return DriftingLevel(self.panel, churn, self._views_to_fill)

    def _curve_folds(self) -> list[Fold]:
        """Refit the curve at the last few cuts, and forecast from each."""
        folds: list[Fold] = []
        for cut in cuts_of(self.panel)[-MODEL_CHOICE.curve_cuts :]:
            known = self.history.keep((self.panel.period_of <= cut) | self.history.first)
            curve = fit_curve(known, self._capability, self._settings)
            folds.append(run_fold(self.panel, cut, curve_predictor(curve, self.panel, cut, folds)))
        return folds

    def _fixed(
        self, curve: CurveFit, folds: list[Fold], shape: Shape | None, progress: Progress
    ) -> Growth:
        def tick(done: float) -> None:
            progress(_BACKTESTED + (1 - _BACKTESTED) * done, "drawing")

        fit, history = curve.fit, self.history
        drawn = draw_values(fit, self._draws, self._random, tick)
        grew = history.total(history.gain, history.usable) > 0
        basis = bases(fit, self._settings.modes, drawn, grew)
        warnings = [] if fit.is_settled else [_UNSETTLED]
        strays = curve.is_autocorrelated and self._settings.method == "steps"
        if strays:
            exception = ", but for the capacity of those who have stopped growing"
            warnings.append(_RUNS.format(exception if self._is_full.any() else ""))
            for name in _SHAPE_PARAMETERS:
                basis[name] = np.where(basis[name] == "assumed", "assumed", "undetermined")
        if isinstance(self._settings.modes[CAPACITY], str):
            basis["capacity"] = np.where(self._is_full, "fitted", basis["capacity"])
        is_shapeless = np.zeros(len(grew), bool)
        if shape is not None:
            is_shapeless = ~shape.bends & (basis["capacity"] == "undetermined")
        predictor = curve_predictor(curve, self.panel, self.panel.last, folds)
        return Growth(
            values=fit.values,
            drawn=drawn,
            values_at=lambda _: fit.values,
            basis=basis,
            errors=predictor.stored(rate_from_draws=True),
            folds=folds,
            description="one fixed curve a creator",
            views_to_fill=self._views_to_fill,
            is_shapeless=is_shapeless,
            start=curve.start,
            warnings=warnings,
            explained=_SHAPE_PARAMETERS if strays else (),
        )

    def _drifting(self, level: DriftingLevel, curve: CurveFit | None) -> Growth:
        """The level's growth. A `curve` gives churn and its uncertainty, where that is fitted."""
        panel, modes = self.panel, self._settings.modes
        fit = level.fit(panel.last)
        drawn = level.draws(fit, self._draws, self._random)
        is_own = np.abs(panel.gain).sum(axis=0) >= MODEL_CHOICE.own_changes * panel.counting.unit
        others = "borrowed" if is_own.sum() >= 2 else "undetermined"
        undetermined = np.full(len(is_own), "undetermined")
        assumed = np.full(len(is_own), "assumed")
        basis = {
            "conversion": np.where(is_own, "fitted", others),
            "word_of_mouth": assumed if modes[WORD_OF_MOUTH] == 0 else undetermined,
            "capacity": undetermined,
            "churn": assumed,
        }
        if curve is not None and isinstance(modes[CHURN], str):
            of_curve = draw_values(curve.fit, self._draws, self._random, lambda _: None)
            drawn[:, CHURN] = of_curve[:, CHURN]
            basis["churn"] = bases(curve.fit, modes, of_curve, is_own)["churn"]
        description = "followers per view that drift over time"
        if fit.weight == 0:
            description += ", taken at the recent rate, which nothing beat on the panel's past"
        return Growth(
            values=fit.values,
            drawn=drawn,
            values_at=lambda period: level.values(fit.weight, period),
            basis=basis,
            errors=fit.stored(rate_from_draws=False),
            folds=[run_fold(panel, cut, level.fit(cut)) for cut in cuts_of(panel)],
            description=description,
            views_to_fill=self._views_to_fill,
            is_shapeless=np.zeros(len(is_own), bool),
            rate_range=level.rate_range(fit),
            warnings=[_NO_SATURATION, *self._plateau_warnings()],
            explained=_SHAPE_PARAMETERS,
        )

    def _plateau_warnings(self) -> list[str]:
        """A level has no capacity, so saturation that the history does show is put in words."""
        if not self._is_full.any():
            return []
        remedy = f" To fit their capacity, use {self._settings.reading.spell('drift', 'off')}."
        return [
            f"Growth has all but stopped for {some(self.history.names, self._is_full)}, though "
            "views keep coming, which may be saturation."
            + ("" if self._settings.is_from_rules else remedy)
        ]


def _level_wins(curve_folds: list[Fold], level_folds: list[Fold], strays: bool) -> bool:
    """Whether the level forecast significantly better, or as well as a curve that strays."""
    if not curve_folds:
        return False
    of_curve = np.abs(np.concatenate([fold.errors for fold in curve_folds]))
    of_level = np.abs(np.concatenate([fold.errors for fold in level_folds]))
    curve_error, level_error = (errors.sum() for errors in scaled_errors(of_curve, of_level))
    curve_is_no_better = curve_error > MODEL_CHOICE.clear_lead * level_error
    return is_significantly_less(of_level, of_curve) or bool(strays and curve_is_no_better)

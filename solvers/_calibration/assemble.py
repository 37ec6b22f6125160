"""Turn what was fitted into a problem, a table of estimates and a record."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from jaxalloc._core.numerics import TINY
from jaxalloc._creators.problem import Problem
from jaxalloc._io.history.notes import Notes
from jaxalloc._io.history.read import History
from jaxalloc._io.history.usual import has_left, last_date, usual_traffic
from jaxalloc._results.calibration import CalibrationRecord, Draws, Estimate
from jaxalloc.solvers._calibration.growth import Growth
from jaxalloc.solvers._calibration.intervals import interval, some, tally
from jaxalloc.solvers._calibration.outlook.backtest import judge_forecasts
from jaxalloc.solvers._calibration.outlook.past_plans import judge_plans, past_plans
from jaxalloc.solvers._calibration.outlook.traces import traces
from jaxalloc.solvers._calibration.panel import Panel, ratio
from jaxalloc.solvers._calibration.result import Calibration
from jaxalloc.solvers._calibration.revenue import Ratio
from jaxalloc.solvers._calibration.settings import YEAR, FitSettings, daily_rate
from jaxalloc.solvers._calibration.step import (
    CHURN,
    CONVERSION,
    PARAMETERS,
    followers_per_view,
    without_saturation,
)

# The problem's fields and "growth", each with a value a creator, or a row of them a draw.
_Fields = dict[str, np.ndarray]

# Draws are stored as logarithms in half precision, so their ratios are kept within this factor.
_WIDEST_RATIO = 1e20
# The exponential of more would overflow.
_LARGEST_EXPONENT = 700


@dataclass(frozen=True)
class FittedParts:
    """All that was fitted.

    Attributes:
        history, panel: the rows that growth was fitted to.
        basis: that of each per-creator field, creator by creator.
    """

    history: History
    panel: Panel
    growth: Growth
    capability: Ratio
    fee: Ratio
    fee_basis: str
    basis: _Fields


def assemble(
    history: History,
    settings: FitSettings,
    parts: FittedParts,
    notes: Notes,
    random: np.random.Generator,
) -> Calibration:
    """The result of a calibration of a whole history."""
    growth, count = parts.growth, len(parts.growth.drawn)
    followers = history.followers[history.last]
    values = _as_planned(growth.values, followers, growth)
    best = _fields(values, parts.capability.value, followers)
    capabilities = parts.capability.draws(count, random)

    def drawn_fields(drawn: np.ndarray) -> _Fields:
        fields = _fields(drawn, capabilities, followers)
        if not settings.is_own(CONVERSION):
            # One p for all stays one, whatever each creator's capability.
            fields["conversion"] = drawn[CONVERSION] / parts.capability.value
        return fields

    posterior = growth.drawn.swapaxes(0, 1)
    table = _estimates(history, best, drawn_fields(posterior), parts, settings)
    logs = _log_ratios(best, drawn_fields(_as_planned(posterior, followers, growth)), parts, random)

    left = has_left(history)
    if not history.total(history.traffic, history.usable)[~left].any():
        # Somebody must get the traffic, and nothing is known of those who remain.
        left[:] = False
    problem = _problem(history, best, left, settings, parts.fee, notes)
    if left.any():
        notes.tell(
            f"left: {some(history.names, left)}, whose rows have stopped, so they get no traffic"
        )

    (low,), (high,) = parts.fee.interval()
    fee = Estimate(
        value=float(problem.fee), low=float(low), high=float(high), basis=parts.fee_basis
    )
    rate = float(problem.discount_rate)
    departed = tuple(history.names[creator] for creator in np.flatnonzero(left))
    past = past_plans(parts.history, parts.panel, growth.folds)
    seen_traffic = history.total(history.traffic, history.usable)
    record = CalibrationRecord(
        basis=_basis(parts, settings),
        kappa=Estimate(
            value=fee.value / rate, low=fee.low / rate, high=fee.high / rate, basis=fee.basis
        ),
        readings=tuple(notes.readings),
        warnings=tuple(notes.warnings),
        backtest=judge_forecasts(parts.panel, growth.folds),
        outlook=None,
        traces=traces(parts.panel, history.names, growth.values_at, growth.folds),
        draws=Draws.of(history.names, logs),
        seen_traffic=tuple(float(f"{seen:.4g}") for seen in seen_traffic),
        model=growth.description,
        forecast_errors=growth.errors,
        last_date=last_date(history),
        past_plans=past,
        departed=departed,
        has_revenue=bool(settings.capability or (parts.basis["capability"] == "fitted").any()),
    )
    record = replace(record, decision_backtest=judge_plans(problem, record))
    return Calibration(problem=problem, fee=fee, _estimates=table, _record=record)


def _as_planned(values: np.ndarray, followers: np.ndarray, growth: Growth) -> np.ndarray:
    """The parameters with no saturation for the creators whose rows show none."""
    if not growth.is_shapeless.any():
        return values
    rate = followers_per_view(values, followers)
    straight = without_saturation(rate, followers, values[CHURN], growth.views_to_fill)
    return np.where(growth.is_shapeless, straight, values)


def _fields(values: np.ndarray, capability: np.ndarray, followers: np.ndarray) -> _Fields:
    """The problem's fields, and followers per view now, from the fit's parameters."""
    direct, word_of_mouth, capacity, churn = values
    return {
        "capability": capability,
        "conversion": direct / capability,
        "word_of_mouth": word_of_mouth,
        "capacity": np.maximum(capacity, followers),
        "churn": churn,
        "growth": followers_per_view(values, followers),
    }


def _log_ratios(
    best: _Fields, drawn: _Fields, parts: FittedParts, random: np.random.Generator
) -> _Fields:
    """The draws of every field that is uncertain, as the record stores them."""
    count = len(parts.growth.drawn)
    logs = {}
    for name, basis in parts.basis.items():
        varies = (basis != "assumed").any() and (drawn[name] != best[name]).any()
        if varies:
            ratios = drawn[name] / best[name].clip(TINY)
            logs[name] = np.log(ratios.clip(1 / _WIDEST_RATIO, _WIDEST_RATIO))
    if parts.fee_basis == "fitted":
        logs["fee"] = np.log(parts.fee.draws(count, random) / parts.fee.value)
    return logs or {"fee": np.zeros((count, 1))}


def _problem(
    history: History,
    best: _Fields,
    left: np.ndarray,
    settings: FitSettings,
    fee: Ratio,
    notes: Notes,
) -> Problem:
    usual = usual_traffic(history)
    if not usual.any():
        notes.warnings.append(
            "Nobody has traffic in the last four weeks, so usual traffic is the whole history's "
            "mean."
        )
        traffic = history.total(history.traffic, history.usable)
        mean = ratio(traffic, history.total(history.elapsed, history.usable))
        usual = mean * ~left
    # A parameter that all creators share is stored once.
    growth: dict[str, Any] = {
        name: best[name] if settings.is_own(row) else best[name].max()
        for row, name in enumerate(PARAMETERS)
    }
    return Problem(
        capability=best["capability"],
        followers=history.followers[history.last],
        traffic=settings.traffic or usual.sum(),
        usual_traffic=usual,
        max_share=np.where(left, 0.0, 1.0),
        fee=float(fee.value[0]),
        discount_rate=daily_rate(settings.discount_rate),
        names=history.names,
        **growth,
    )


def _basis(parts: FittedParts, settings: FitSettings) -> dict[str, str]:
    """Where each of the problem's fields came from, in words."""
    yearly = np.expm1(min(YEAR * daily_rate(settings.discount_rate), _LARGEST_EXPONENT))
    return {name: tally(parts.basis[name]) for name in ("capability", *PARAMETERS)} | {
        "followers": "measured",
        "traffic": "assumed" if settings.traffic else "measured",
        "fee": parts.fee_basis,
        "discount_rate": f"assumed: {100 * yearly:.4g} % a year",
    }


def _estimates(
    history: History, best: _Fields, drawn: _Fields, parts: FittedParts, settings: FitSettings
) -> pl.DataFrame:
    """One row a creator, with each estimate's interval and basis."""
    followers = history.followers[history.last]
    rate_range, basis = parts.growth.rate_range, parts.basis
    columns = {"name": pl.Series(history.names), "followers": followers}
    for name, value in best.items():
        if name == "churn" and settings.modes[CHURN] == 0:
            continue
        if name == "capability":
            low, high = parts.capability.interval()
        elif name in ("conversion", "growth") and rate_range:
            low, high = (value * end / best["growth"] for end in rate_range)
        elif name == "capacity" and rate_range:
            low, high = followers, value
        else:
            low, high = interval(value, drawn[name])
        # Where the data say nothing, a finite bound would only echo the prior.
        if name in ("conversion", "word_of_mouth", "churn"):
            low = np.where(basis[name] == "undetermined", 0, low)
        if name in ("capacity", "word_of_mouth"):
            is_unbounded = (basis["capacity"] == "undetermined") & (basis[name] != "assumed")
            high = np.where(is_unbounded, np.nan, high)
        columns |= {name: value, f"{name}_low": low, f"{name}_high": high}
        if name in basis:
            columns[f"{name}_basis"] = basis[name]
    if parts.growth.start is not None:
        low, high = parts.growth.start.interval()
        columns |= {"start": parts.growth.start.value, "start_low": low, "start_high": high}
    return pl.DataFrame(columns).fill_nan(None)

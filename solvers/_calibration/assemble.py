"""Turn what was fitted into a problem, a table of estimates and a record."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from scipy.special import stdtrit

from jaxalloc._io.history.merge import Notes
from jaxalloc._io.history.read import History
from jaxalloc._io.history.usual import last_date, usual_traffic
from jaxalloc._problem import Problem
from jaxalloc._results.calibration import CalibrationRecord, Draws, Estimate
from jaxalloc.solvers._calibration.growth import Growth
from jaxalloc.solvers._calibration.intervals import interval, tally
from jaxalloc.solvers._calibration.outlook.backtest import judge_decisions, judge_forecasts
from jaxalloc.solvers._calibration.outlook.traces import traces
from jaxalloc.solvers._calibration.panel import Panel, ratio
from jaxalloc.solvers._calibration.result import Calibration
from jaxalloc.solvers._calibration.revenue import Ratio
from jaxalloc.solvers._calibration.settings import FitSettings, daily_rate
from jaxalloc.solvers._calibration.step import PARAMETERS

_Fields = dict[str, np.ndarray]


@dataclass(frozen=True)
class FittedParts:
    """The fitted growth, the other estimates, and each one's basis."""

    growth: Growth
    panel: Panel
    capability: Ratio
    fee: Ratio
    fee_basis: str
    basis: _Fields


def assemble(
    history: History,
    settings: FitSettings,
    findings: FittedParts,
    notes: Notes,
    random: np.random.Generator,
) -> Calibration:
    """The result of a calibration."""
    growth, panel, usual = findings.growth, findings.panel, _usual_traffic(history, notes)
    followers, count = history.followers[history.last], len(growth.drawn)
    is_own = dict(
        zip(PARAMETERS, (m in ("pooled", "separate") for m in settings.modes), strict=True)
    )
    capability = findings.capability
    best = _fields(growth.values, capability.value, followers)
    drawn = _fields(growth.drawn.swapaxes(0, 1), capability.draws(count, random), followers)
    if not is_own["conversion"]:
        drawn["conversion"] = growth.drawn[:, 0] / capability.value
    rate, fee = daily_rate(settings.discount_rate), float(findings.fee.value[0])
    stored: dict[str, Any] = {
        name: best[name] if is_own[name] else best[name].max() for name in PARAMETERS
    }
    problem = Problem(
        capability=capability.value,
        followers=followers,
        traffic=settings.traffic or usual.sum(),
        usual_traffic=usual,
        fee=fee,
        discount_rate=rate,
        names=history.names,
        **stored,
    )
    low, high = (float(bound[0]) for bound in _bounds(findings.fee))
    varied = [name for name, basis in findings.basis.items() if (basis != "assumed").any()]
    logs = {
        name: np.log((drawn[name] / best[name].clip(1e-300)).clip(1e-20, 1e20)) for name in varied
    }
    if findings.fee_basis == "fitted":
        logs["fee"] = np.log(findings.fee.draws(count, random) / fee)
    basis = {name: tally(findings.basis[name]) for name in ("capability", *PARAMETERS)} | {
        "followers": "measured",
        "traffic": "assumed" if settings.traffic else "measured",
        "fee": findings.fee_basis,
        "discount_rate": f"assumed: {100 * np.expm1(min(365.25 * rate, 700)):.4g} % a year",
    }
    record = CalibrationRecord(
        basis,
        Estimate(fee / rate, low / rate, high / rate, findings.fee_basis),
        tuple(notes.readings),
        tuple(notes.warnings),
        judge_forecasts(panel, growth.folds),
        None,
        traces(panel, history.names, growth.values_at, growth.folds),
        Draws.of(history.names, logs or {"fee": np.zeros((count, 1))}),
        tuple(float(f"{seen:.4g}") for seen in history.total(history.traffic, history.usable)),
        growth.description,
        growth.errors,
        judge_decisions(panel, growth.folds),
        last_date(history),
    )
    table = _estimates(history, best, drawn, findings, settings)
    return Calibration(problem, Estimate(fee, low, high, findings.fee_basis), table, record)


def _fields(values: np.ndarray, capability: np.ndarray, followers: np.ndarray) -> _Fields:
    """The problem's fields, and followers per view now, from the fit's parameters."""
    direct, word_of_mouth, capacity, churn = values
    capacity = np.maximum(capacity, followers)
    filled = followers / capacity
    return {
        "capability": capability,
        "conversion": direct / capability,
        "word_of_mouth": word_of_mouth,
        "capacity": capacity,
        "churn": churn,
        "growth": (direct + word_of_mouth * filled) * (1 - filled),
    }


def _usual_traffic(history: History, notes: Notes) -> np.ndarray:
    if (usual := usual_traffic(history)).any():
        return usual
    notes.warnings.append(
        "Nobody has traffic in the last four weeks, so usual traffic is the whole history's mean."
    )
    return ratio(*(history.total(x, history.usable) for x in (history.traffic, history.elapsed)))


def _bounds(found: Ratio) -> tuple[np.ndarray, np.ndarray]:
    reach = np.exp((found.error * stdtrit(found.freedom.clip(1), 0.975)).clip(0, 50))
    return found.value / reach, found.value * reach


def _estimates(
    history: History,
    best: _Fields,
    drawn: _Fields,
    findings: FittedParts,
    settings: FitSettings,
) -> pl.DataFrame:
    columns = {"name": pl.Series(history.names), "followers": history.followers[history.last]}
    is_open = {name: basis == "undetermined" for name, basis in findings.basis.items()}
    shown = [name for name in best if name != "churn" or settings.modes[-1] != 0]
    for name in shown:
        low, high = interval(best[name], drawn[name])
        if name == "capability":
            low, high = _bounds(findings.capability)
        if name in ("conversion", "growth") and (rates := findings.growth.rate_range):
            low, high = (best[name] * end / best["growth"] for end in rates)
        if name == "capacity" and findings.growth.rate_range:
            low = history.followers[history.last]
        # Where the data say nothing, a finite bound would only echo the prior.
        if name in ("conversion", "word_of_mouth", "churn"):
            low = np.where(is_open[name], 0, low)
        if name in ("capacity", "word_of_mouth"):
            high = np.where(is_open["capacity"] & (findings.basis[name] != "assumed"), np.nan, high)
        columns |= {name: best[name], f"{name}_low": low, f"{name}_high": high}
        if name in findings.basis:
            columns[f"{name}_basis"] = findings.basis[name]
    if findings.growth.start is not None:
        low, high = _bounds(findings.growth.start)
        columns |= {"start": findings.growth.start.value, "start_low": low, "start_high": high}
    return pl.DataFrame(columns).fill_nan(None)

"""Turn what was fitted into a problem, a table of estimates and a record."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from scipy.special import stdtrit

from jaxalloc._io.files.record import Backtest, CalibrationRecord, Draws, Estimate, Trace
from jaxalloc._io.history.merge import Notes
from jaxalloc._io.history.read import History
from jaxalloc._problem import Problem
from jaxalloc.solvers._calibration.intervals import interval, tally
from jaxalloc.solvers._calibration.result import Calibration
from jaxalloc.solvers._calibration.revenue import Ratio
from jaxalloc.solvers._calibration.settings import Settings, daily_rate
from jaxalloc.solvers._calibration.step import PARAMETERS

_Fields = dict[str, np.ndarray]


@dataclass(frozen=True)
class Findings:
    """The growth parameters and their draws, the other estimates, and each one's basis."""

    values: np.ndarray
    drawn: np.ndarray
    capability: Ratio
    fee: Ratio
    fee_basis: str
    start: Ratio | None
    basis: _Fields


def assemble(
    history: History,
    settings: Settings,
    findings: Findings,
    notes: Notes,
    backtest: Backtest,
    traces: tuple[Trace, ...],
    random: np.random.Generator,
) -> Calibration:
    """The result of a calibration."""
    followers, count = history.followers[history.last], len(findings.drawn)
    is_own = dict(
        zip(PARAMETERS, (m in ("pooled", "separate") for m in settings.modes), strict=True)
    )
    capability = findings.capability
    best = _fields(findings.values, capability.value, followers)
    drawn = _fields(findings.drawn.swapaxes(0, 1), capability.draws(count, random), followers)
    if not is_own["conversion"]:
        drawn["conversion"] = findings.drawn[:, 0] / capability.value
    rate, fee = daily_rate(settings.discount_rate), float(findings.fee.value[0])
    stored: dict[str, Any] = {
        name: best[name] if is_own[name] else best[name].max() for name in PARAMETERS
    }
    problem = Problem(
        capability=capability.value,
        followers=followers,
        traffic=settings.traffic or _daily_traffic(history),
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
        backtest,
        None,
        traces,
        Draws.of(history.names, logs or {"fee": np.zeros((count, 1))}),
        tuple(float(f"{seen:.4g}") for seen in history.total(history.traffic, history.usable)),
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


def _daily_traffic(history: History) -> float:
    traffic, days = (history.total(x, history.usable) for x in (history.traffic, history.elapsed))
    return float(np.sum(traffic[days > 0] / days[days > 0]))


def _bounds(ratio: Ratio) -> tuple[np.ndarray, np.ndarray]:
    reach = np.exp((ratio.error * stdtrit(ratio.freedom.clip(1), 0.975)).clip(0, 50))
    return ratio.value / reach, ratio.value * reach


def _estimates(
    history: History, best: _Fields, drawn: _Fields, findings: Findings, settings: Settings
) -> pl.DataFrame:
    columns = {"name": pl.Series(history.names), "followers": history.followers[history.last]}
    is_open = {name: basis == "undetermined" for name, basis in findings.basis.items()}
    shown = [name for name in best if name != "churn" or settings.modes[-1] != 0]
    for name in shown:
        low, high = interval(best[name], drawn[name])
        if name == "capability":
            low, high = _bounds(findings.capability)
        # Where the data say nothing, a finite bound would only echo the prior.
        if name in ("conversion", "word_of_mouth", "churn"):
            low = np.where(is_open[name], 0, low)
        if name in ("capacity", "word_of_mouth"):
            high = np.where(is_open["capacity"] & (findings.basis[name] != "assumed"), np.nan, high)
        columns |= {name: best[name], f"{name}_low": low, f"{name}_high": high}
        if name in findings.basis:
            columns[f"{name}_basis"] = findings.basis[name]
    if findings.start is not None:
        low, high = _bounds(findings.start)
        columns |= {"start": findings.start.value, "start_low": low, "start_high": high}
    return pl.DataFrame(columns).fill_nan(None)

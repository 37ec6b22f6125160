"""What a calibration knows of its own fit."""

import base64
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from jaxalloc._core.printing import Figures
from jaxalloc._core.words import printable


@dataclass(frozen=True)
class Estimate:
    """A value, its 95 % interval, and its basis: "fitted" or "assumed"."""

    value: float
    low: float
    high: float
    basis: str


@dataclass(frozen=True, repr=False)
class Backtest(Figures):
    """How fits on earlier days forecast the days that followed, given their traffic.

    Attributes:
        verdict: the outcome in a sentence.
        beats_baselines: whether the model's error is clearly below each baseline's.
        rows: how many later rows were forecast; 0 if the history is too short.
        model: the mean absolute error in followers.
        no_change: the same if followers stood still.
        constant_rate: the same if each creator kept its followers per view.
        recent_rate: the same by a moving average of followers per view.
        coverage: the fraction of outcomes within the 95 % ranges.
        cuts: from how many dates the forecasts were made.
        days: how far ahead each went.
    """

    verdict: str
    beats_baselines: bool
    rows: int
    model: float | None = None
    no_change: float | None = None
    constant_rate: float | None = None
    recent_rate: float | None = None
    coverage: float | None = None
    cuts: int | None = None
    days: float | None = None

    def _headline(self) -> str:
        return printable(self.verdict)


@dataclass(frozen=True, repr=False)
class DecisionBacktest(Figures):
    """What the plans of past dates would have won, beside a spreadsheet's.

    Attributes:
        verdict: the outcome in plain words.
        cuts: how many plans there were.
        promised: the extra followers over usual traffic that one promised, on average.
        delivered: those at the followers per view that really followed.
        fraction: delivered over promised, with a 95 % interval from `low` to `high`.
        spreadsheet: the extra followers from ranking by the recent rate, within the same limits.
        lead: the plan's gain over the spreadsheet's, less 1: in revenue where creators' views earn
            differently, and else in followers. A file of version 2 has neither of these two.
    """

    verdict: str
    cuts: int
    promised: float
    delivered: float
    fraction: float
    low: float
    high: float
    spreadsheet: float | None = None
    lead: float | None = None

    def _headline(self) -> str:
        return printable(self.verdict)


@dataclass(frozen=True)
class ForecastErrors:
    """What gives a forecast its range.

    Attributes:
        variance: the terms of its variance, each with a value a creator in the order of
            `draws.names`. Without "rate", the draws give that one.
        days: horizons, rising.
        low, high: the ends of the 95 % range at each, in standard deviations.
    """

    variance: dict[str, tuple[float, ...]]
    days: tuple[float, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]


@dataclass(frozen=True)
class Trace:
    """Followers, of one creator or of all, at a sample of days from the history's first.

    `fitted` adds up the fit's gains from the first day. `forecast` is the backtest's: it covers the
    last days only, and starts again from the observed followers at each cut.
    """

    name: str
    days: tuple[float, ...]
    observed: tuple[float, ...]
    fitted: tuple[float, ...]
    forecast: tuple[float, ...]


@dataclass(frozen=True, repr=False)
class Outlook(Figures):
    """The decision under the uncertainty of the fit.

    Attributes:
        period: the coming period, in days.
        served_probability: each creator's chance that the optimum gives it traffic in that period;
            with limits relative to usual traffic, more than its usual share.
        npv: what following the fitted schedule earns, with its interval.
        gain_over_myopic: how much of it a myopic allocation would lose.
        note: how the figures were had, where that is not exact.
        gain_over_usual: what the schedule earns over usual traffic in the long run.
        gain_in_period: what the coming period's plan adds: its extra advertising revenue,
            and all the future fees of its extra followers.
        extra_followers: those followers.
        gain_in_year: the part of `gain_in_period` that comes within twelve months. These four need
            usual traffic, and count followers at the fraction that past plans delivered.
        decision_backtest: what those plans would have won, under this plan's limits.
        long_run_basis: "fitted" if capacity was. Otherwise "assumed", as is the basis of every
            figure over endless time, which no data then support.
        left_out: what was assumed, and so has no part in the intervals.
    """

    period: float
    served_probability: tuple[float, ...]
    npv: Estimate | None
    gain_over_myopic: Estimate | None
    note: str = ""
    gain_over_usual: Estimate | None = None
    gain_in_period: Estimate | None = None
    extra_followers: Estimate | None = None
    gain_in_year: Estimate | None = None
    decision_backtest: DecisionBacktest | None = None
    long_run_basis: str | None = None
    left_out: tuple[str, ...] | None = None

    def _headline(self) -> str:
        lines = ["What the plan should win, with 95 % intervals"]
        if self.long_run_basis == "assumed":
            lines.append("Capacity is assumed: trust only extra_followers and gain_in_year.")
        return "\n".join(lines)


@dataclass(frozen=True)
class Draws:
    """Parameter sets that the data allow, as log ratios to the estimates.

    Ratios stay meaningful when a value in the file is edited. Each array is draws × creators, or
    draws × 1 for the platform's own values, as half-precision floats in base 64.
    """

    count: int
    names: tuple[str, ...]
    packed: dict[str, str]

    @classmethod
    def of(cls, names: tuple[str, ...], log_ratios: dict[str, np.ndarray]) -> "Draws":
        """Pack the log ratios of some fields."""
        count = len(next(iter(log_ratios.values())))
        return cls(count=count, names=names, packed=_packed(log_ratios, "<f2"))

    def columns(self, names: tuple[str, ...]) -> np.ndarray:
        """Where each of some creators is among the draws; -1 for one added since."""
        place = {name: number for number, name in enumerate(self.names)}
        return np.array([place.get(name, -1) for name in names])

    def log_ratios(self) -> dict[str, np.ndarray]:
        """Each field's array."""
        return _unpacked(self.packed, "<f2", self.count)


@dataclass(frozen=True)
class PastPlans:
    """What was known at each cut of the backtest, and what followed in the next `days`.

    Each table is cuts × creators, in the order of `draws.names`, as single-precision floats in base
    64. A plan goes by `usual` traffic and the fitted `rate`, and a spreadsheet by `mean_traffic`
    and the `recent_rate`. `views` and the followers `won` are what really came.
    """

    TABLES: ClassVar = ("usual", "rate", "mean_traffic", "recent_rate", "views", "won")

    cuts: int
    days: float
    packed: dict[str, str]

    @classmethod
    def of(cls, days: float, tables: dict[str, np.ndarray]) -> "PastPlans":
        """Pack the tables."""
        largest = np.finfo(np.float32).max
        finite = {name: table.clip(0, largest) for name, table in tables.items()}
        return cls(cuts=len(tables["usual"]), days=days, packed=_packed(finite, "<f4"))

    def tables(self) -> dict[str, np.ndarray]:
        """Each table by its name."""
        return _unpacked(self.packed, "<f4", self.cuts)


@dataclass(frozen=True)
class CalibrationRecord:
    """How a problem was fitted and how far it can be trusted.

    Attributes:
        basis: for each of the problem's fields, where its values came from, in words.
        kappa: r/δ, a follower's worth in units of traffic.
        readings: how the history's columns were understood.
        warnings: what the data could not tell.
        backtest: the forecast of held-out days.
        outlook: the decision's uncertainty when the file was written.
        traces: fit against data, for all creators together and for the five with most traffic.
        draws: the uncertainty itself.
        seen_traffic: all the traffic in each creator's history, in the order of `draws.names`.
        model: whether growth was fitted as a fixed curve or a drifting level, in words.
        forecast_errors: what gives a forecast its range.
        decision_backtest: what past plans would have won. A version 1 file has none of these three.
        last_date: that of the history's last row, if it has dates: where a plan's period starts.
        past_plans: what the backtest of a plan needs, under any limits.
        departed: the creators who have left.
        has_revenue: whether revenue per view was fitted or given. These three came with version 3.
    """

    basis: dict[str, str]
    kappa: Estimate
    readings: tuple[str, ...]
    warnings: tuple[str, ...]
    backtest: Backtest
    outlook: Outlook | None
    traces: tuple[Trace, ...]
    draws: Draws
    seen_traffic: tuple[float, ...]
    model: str | None = None
    forecast_errors: ForecastErrors | None = None
    decision_backtest: DecisionBacktest | None = None
    last_date: str | None = None
    past_plans: PastPlans | None = None
    departed: tuple[str, ...] | None = None
    has_revenue: bool | None = None

    @property
    def capacity_is_fitted(self) -> bool:
        """Whether the data settle every capacity, on which any figure over endless time rests."""
        basis = self.basis.get("capacity", "assumed")
        return "undetermined" not in basis and "assumed" not in basis

    @property
    def long_run_basis(self) -> str:
        """The basis of such figures: "fitted" or "assumed"."""
        return "fitted" if self.capacity_is_fitted else "assumed"

    @property
    def assumed(self) -> list[str]:
        """The fields that the history did not give, in words."""
        return [
            field.replace("_", " ")
            for field, basis in self.basis.items()
            if basis.startswith("assumed") or (field == "capacity" and not self.capacity_is_fitted)
        ]


def _packed(arrays: dict[str, np.ndarray], kind: str) -> dict[str, str]:
    return {
        name: base64.b64encode(values.astype(kind).tobytes()).decode()
        for name, values in arrays.items()
    }


def _unpacked(texts: dict[str, str], kind: str, rows: int) -> dict[str, np.ndarray]:
    return {
        name: np.frombuffer(base64.b64decode(text), kind).reshape(rows, -1).astype(float)
        for name, text in texts.items()
    }

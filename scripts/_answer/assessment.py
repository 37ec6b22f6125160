"""One plan of a problem file, judged. `plan` and `report` both render this record."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from jaxalloc._creators.plan import usual_plan
from jaxalloc._creators.problem import each
from jaxalloc._io.files.problem_file import ProblemFile
from jaxalloc.scripts._answer import promise as promises
from jaxalloc.scripts._answer.advice import Advice, advise, without_gains
from jaxalloc.scripts._answer.summary import Extra
from jaxalloc.solvers import (
    DecisionBacktest,
    Estimate,
    Explanation,
    Measurement,
    Outlook,
    Plan,
    explain,
    solve,
)
from jaxalloc.solvers._explain import can_explain
from jaxalloc.solvers._gain import Gain, beyond_usual, gain_over_usual


@dataclass(frozen=True)
class JudgedPlan:
    """The plan to follow, which is usual traffic unless the best move is worth making.

    Attributes:
        gain: the model's, over usual traffic, where the problem has that.
        outlook: the same with the uncertainty of a fit, where there is one.
        backtest: what past plans within these limits would have won.
    """

    opened: ProblemFile
    plan: Plan
    advice: Advice = Advice()
    gain: Gain | None = None
    outlook: Outlook | None = None
    backtest: DecisionBacktest | None = None
    explanation: Explanation | None = None

    @property
    def warnings(self) -> list[str]:
        """What must be read before the plan is used."""
        return [*self.advice.warnings, *filter(None, [beyond_usual(self.plan)])]

    @property
    def notes(self) -> list[str]:
        """What limits the promise, the worst first."""
        problem = self.plan.problem
        return promises.notes(self.opened, problem, self.gain, self.outlook, self.backtest)

    @property
    def limit_prices(self) -> dict[str, float]:
        return self.explanation.limit_prices if self.explanation else {}

    @property
    def followers(self) -> Extra | None:
        """The extra followers of the period, beside its usual growth."""
        if self.gain is None:
            return None
        problem = self.plan.problem
        growth = np.asarray(self.plan.followers_after) - np.asarray(problem.followers)
        usual = float(np.asarray(each(problem, "count")) @ growth) - self.gain.followers
        estimate = self._expected("extra_followers", self.gain.followers)
        return Extra("followers", estimate, usual, promises.count_words)

    @property
    def revenue(self) -> Extra | None:
        """What the period adds, with its followers' fees. Unknown revenue would repeat those."""
        if self.gain is None or not promises.has_revenue(self.opened):
            return None
        if self.gain.in_year is None:
            name, estimate = "all", self._expected("gain_in_period", self.gain.in_period)
        else:
            name, estimate = "a year's", self._expected("gain_in_year", self.gain.in_year)
        return Extra(f"revenue, with {name} fees", estimate, words=promises.money_words)

    @property
    def long_run(self) -> Extra | None:
        """What keeping to such plans adds, if the data support a figure over endless time."""
        if self.gain is None or self.revenue is None or not promises.shows_long_run(self.opened):
            return None
        estimate = self._expected("gain_over_usual", self.gain.long_run)
        return Extra("revenue, long run", estimate, self.gain.usual_npv, promises.money_words)

    def with_reasons(self, rows: pl.DataFrame) -> pl.DataFrame:
        """The plan's rows with each creator's reason, where it has one, and any worth and price."""
        if self.advice.change_nothing:
            return rows.with_columns(reason=pl.lit("no gain"))
        if self.explanation is None:
            return rows
        return rows.with_columns(self.explanation.to_frame().drop("name"))

    def _expected(self, name: str, modelled: float) -> Estimate | Measurement:
        return getattr(self.outlook, name, None) or Measurement(modelled, modelled, modelled)


def assess(
    opened: ProblemFile, best: Plan, ahead: Outlook | None, is_trial: bool = False
) -> JudgedPlan:
    """Judge the best plan. That of a trial stands in any case, since it is run to find out."""
    found = JudgedPlan(opened, best, outlook=ahead, backtest=_backtest(opened, best, ahead))
    if best.problem.usual_traffic is not None:
        npv = solve(best.problem, throw=False).npv if best.npv is None else best.npv
        gain = gain_over_usual(best, float(npv), promises.year_of(opened))
        advice = advise(opened, best.problem, gain, ahead)
        if advice.change_nothing and not is_trial:
            usual, nothing = usual_plan(best, gain.usual_npv), without_gains(ahead)
            return replace(found, plan=usual, advice=advice, gain=gain.nothing(), outlook=nothing)
        found = replace(found, advice=replace(advice, change_nothing=False), gain=gain)
    return replace(found, explanation=explain(best) if can_explain(best) else None)


def _backtest(opened: ProblemFile, plan: Plan, ahead: Outlook | None) -> DecisionBacktest | None:
    if ahead is not None:
        return ahead.decision_backtest
    if opened.calibration is None:
        return None
    from jaxalloc.solvers._calibration.outlook.past_plans import judge_plans  # Loads SciPy.

    return judge_plans(plan.problem, opened.calibration)

"""What `replan` returns."""

from pathlib import Path

import polars as pl

from jaxalloc._display import Tabular
from jaxalloc._problem import Problem
from jaxalloc._results.trial import Measurement
from jaxalloc._words import printable, whole
from jaxalloc.solvers._calibration.result import Calibration
from jaxalloc.solvers._platform.evidence.gather import PastPlan
from jaxalloc.solvers._platform.evidence.response import Belief


class Replan(Tabular):
    """The plan for the coming period, and what past plans have shown. Intervals are of 95 %.

    Attributes:
        start: the date from which the plan holds.
        end: the date until which it holds.
        extra_followers: what it promises over usual traffic, after the cost of learning.
        won_so_far: the extra followers under all past plans.
        past: what each of those promised and won, in order of time.
        lift: λ, the followers that the first extra view wins, as a fraction of a usual view's. It
            is that of the creators who win most of the followers.
        diminishing_returns: c, how fast further extra views win less.
        is_measured: whether those two rest on past plans, and not on the prior alone.
        delivered: γ. A creator who is to get k times its usual traffic gets about k^γ times it.
        learning_cost: the part of the plan's gain that its random test gives up.
        limit_prices: what easing each limit that binds by 1 % would earn, as in `Explanation`.
        calibration: the fit, of traffic and followers as they would have been with no plan.
        path: the file in which the plan is stored.
        warnings: what went wrong with past plans, and what the data could not tell.
    """

    start: str
    end: str
    extra_followers: Measurement
    won_so_far: Measurement
    past: tuple[PastPlan, ...]
    lift: Measurement
    diminishing_returns: Measurement
    is_measured: bool
    delivered: Measurement
    learning_cost: float
    limit_prices: dict[str, float]
    calibration: Calibration
    path: Path
    warnings: tuple[str, ...]
    _rows: pl.DataFrame
    _belief: Belief
    _problem: Problem  # under the user's own rules
    _in_a_burst: tuple[str, ...]  # creators whose last week lay far above their usual traffic
    _urgent: tuple[str, ...]  # the warnings about plans and input, without those of the fit

    def to_frame(self) -> pl.DataFrame:
        """One row a creator: name, usual_traffic, traffic, ratio, group, followers, from, until.

        The group is "plan", "random" or "holdout". The ratio is null where traffic is new. The
        columns reason, worth and price are those of an `Explanation`.
        """
        return self._rows

    def _headline(self) -> str:
        promise = self.extra_followers
        line = (
            f"Plan from {self.start} until {self.end}: {whole(promise.value)} extra followers "
            f"(95 % interval: {whole(promise.low)} to {whole(promise.high)})"
        )
        return "\n".join(map(printable, [line, *self.warnings]))

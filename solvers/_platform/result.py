"""What `replan` returns."""

from pathlib import Path

import numpy as np
import polars as pl

from jaxalloc._core.display import Tabular
from jaxalloc._core.words import printable, whole
from jaxalloc._creators.problem import Problem
from jaxalloc._results.notices import Notice
from jaxalloc._results.trial import Measurement
from jaxalloc.solvers._calibration.result import Calibration
from jaxalloc.solvers._platform.decide.grounds import Grounds
from jaxalloc.solvers._platform.evidence.gather import PastPlan
from jaxalloc.solvers._platform.evidence.response import Belief


class Replan(Tabular):
    """The plan for the coming period, and what past plans have shown. Intervals are of 95 %.

    Figures of engagement and revenue come from the ranker's log, and are `None` without it.

    Attributes:
        id: a name for this plan, which any other has not.
        start: the date from which the plan holds.
        end: the date until which it holds.
        extra_followers: what it promises over usual traffic, after the cost of learning.
        extra_engagement, extra_revenue: the same for engagement, and for the views' own revenue.
        usual: the "followers", and any "engagement" and "revenue", of the period with no plan.
        won_so_far: the extra followers under all past plans.
        engagement_so_far, revenue_so_far: the same for the other two.
        plain_difference: the followers that boosted requests won over as many held-out ones. It is
            less precise than `won_so_far`, and assumes less.
        past: what each of those plans promised and won, in order of time.
        lift: λ, the followers that the first extra view wins, as a fraction of a usual view's. It
            is that of the creators who win most of the followers. A plan from a log does not use
            it.
        diminishing_returns: c, how fast further extra views win less.
        is_measured: whether those two rest on past plans, and not on the prior alone.
        delivered: γ. A creator who is to get k times its usual traffic gets about k^γ times it.
        learning_cost: the part of the plan's gain that its random test gives up.
        limit_prices: what easing each limit that binds by 1 % would earn, as in `Explanation`.
        calibration: the fit, of traffic and followers as they would have been with no plan.
        path: the file in which the plan is stored; `None` after a dry run.
        notices: what calls for action, and then what limits the answer.
    """

    id: str
    start: str
    end: str
    extra_followers: Measurement
    extra_engagement: Measurement | None
    extra_revenue: Measurement | None
    usual: dict[str, float]
    won_so_far: Measurement
    engagement_so_far: Measurement | None
    revenue_so_far: Measurement | None
    plain_difference: Measurement | None
    past: tuple[PastPlan, ...]
    lift: Measurement
    diminishing_returns: Measurement
    is_measured: bool
    delivered: Measurement
    learning_cost: float
    limit_prices: dict[str, float]
    calibration: Calibration
    path: Path | None
    notices: tuple[Notice, ...]
    _rows: pl.DataFrame
    _belief: Belief
    _grounds: Grounds
    _problem: Problem  # under the user's own rules
    _in_a_burst: tuple[str, ...]  # creators whose last week lay far above their usual traffic

    @property
    def warnings(self) -> tuple[str, ...]:
        """The texts of the notices that call for action."""
        return tuple(notice.text for notice in self.notices if notice.level == "warning")

    @property
    def has_boosts(self) -> bool:
        """Whether the plan was made from a log, and so has the column boost."""
        return "boost" in self._rows

    @property
    def problem(self) -> Problem:
        """The fitted problem under your rules."""
        return self._problem

    @property
    def in_a_burst(self) -> tuple[str, ...]:
        """The creators whose last week lay far above their usual traffic, and is taken to pass."""
        return self._in_a_burst

    def response_at(self, ratios: np.ndarray) -> np.ndarray:
        """Equally likely draws × `ratios` of h: new followers over usual, at such traffic."""
        return self._belief.draws.at(np.asarray(ratios, float))

    def rates(self) -> pl.DataFrame:
        """One row a creator: name, rate and break_even_rate, both in followers per view.

        The rate is that of one more view at usual traffic. Unless a rule holds it, a creator is
        raised where that lies above the break-even rate, and cut where it lies below.
        """
        columns = {"rate": self._grounds.rate, "break_even_rate": self._grounds.break_even}
        return self._rows.select("name").with_columns(**columns).fill_nan(None)

    def trade(self) -> pl.DataFrame:
        """The extra_followers and extra_engagement under several values of max_engagement_lost.

        Null stands for no limit, and is_chosen marks this plan. There are no rows unless the log
        has engagement and the plan moves views. Each row takes a search for boosts.
        """
        trade, rows = self._grounds.trade, []
        if trade is not None and self.extra_engagement is not None:
            points = trade.points(self.extra_followers.value, self.extra_engagement.value)
            rows = [(*point, point[0] == trade.chosen) for point in points]
        figures = ("max_engagement_lost", "extra_followers", "extra_engagement")
        schema = {**dict.fromkeys(figures, pl.Float64), "is_chosen": pl.Boolean}
        return pl.DataFrame(rows, schema, orient="row")

    def to_frame(self) -> pl.DataFrame:
        """One row a creator: name, usual_traffic, traffic, ratio, group, followers, from, until.

        The group is "plan", "random" or "holdout". The ratio is null where traffic is new. The
        columns reason, worth and price are those of an `Explanation`. Then come plan_id, any id
        and boost, and the limits that are in force.
        """
        return self._rows

    def _printed_frame(self) -> pl.DataFrame:
        first = ["name", *["boost"] * self.has_boosts]
        return self._rows.select(*first, pl.exclude(first))

    def _headline(self) -> str:
        promise = self.extra_followers
        line = (
            f"Plan from {self.start} until {self.end}: {whole(promise.value)} extra followers "
            f"(95 % interval: {whole(promise.low)} to {whole(promise.high)})"
        )
        return "\n".join(map(printable, [line, *self.warnings]))

"""The demo's weeks: log, `replan`, boosts and a holdout, with the truth kept on the side."""

import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from jaxalloc.scripts._answer.moves import moves
from jaxalloc.scripts._demo.platform import CREATORS, HOLDOUT, DemoPlatform, DemoWeek, daily_totals
from jaxalloc.scripts._terminal import output
from jaxalloc.solvers import Replan, replan
from jaxalloc.solvers._platform.decide.choices import PlanChoices

CHOICES = PlanChoices.by_default(7.0)
_WEEKS_BEFORE, _WEEKS_PLANNED = 2, 4
_NO_BOOSTS = np.zeros(CREATORS)


@dataclass(frozen=True)
class TrueGain:
    """What some boosts really changed, against the same requests with none.

    Attributes:
        by_week: the extra followers.
        followers, engagement: the change over all weeks, as a part of usual.
        outside: the part of all views that lay beyond a creator's limits.
    """

    by_week: list[float]
    followers: float
    engagement: float
    outside: float

    @staticmethod
    def of(weeks: Sequence[DemoWeek], boosts: Sequence[np.ndarray]) -> "TrueGain":
        boosted = [week.truth(own) for week, own in zip(weeks, boosts, strict=True)]
        followers, engagement, views = map(np.array, zip(*boosted, strict=True))
        usual = [week.truth(_NO_BOOSTS) for week in weeks]
        usual_followers, usual_engagement, usual_views = map(np.array, zip(*usual, strict=True))
        allowed = views.clip(CHOICES.min_ratio * usual_views, CHOICES.max_ratio * usual_views)
        return TrueGain(
            by_week=(followers - usual_followers).tolist(),
            followers=float(followers.sum() / usual_followers.sum() - 1),
            engagement=float(engagement.sum() / usual_engagement.sum() - 1),
            outside=float(np.abs(views - allowed).sum() / views.sum()),
        )


@dataclass(frozen=True)
class DemoRun:
    """The last plan, the truth about our boosts and the paper's, and the platform's data."""

    plan: Replan
    ours: TrueGain
    papers: TrueGain
    last_log: pl.DataFrame
    history: pl.DataFrame


def run_loop(tell: Callable[[str], None]) -> DemoRun:
    """Plan and serve, week by week, and `tell` what happens."""
    tell(
        f"A synthetic ranker serves {CREATORS} creators, and has logged {_WEEKS_BEFORE} weeks.\n"
        "Each week `replan` reads the log, and the ranker adds the boosts to its scores.\n"
        f"It serves {100 * HOLDOUT:.0f} % of requests without them, as a holdout.\n"
    )
    platform = DemoPlatform()
    log = first_log = pl.concat(
        platform.log(platform.week(number), _NO_BOOSTS) for number in range(_WEEKS_BEFORE)
    )
    weeks, boosts, totals = [], [], [daily_totals(log)]
    # The plans of an earlier demo would be taken for this one's past.
    with tempfile.TemporaryDirectory() as plans:

        def planned_from(requests: pl.DataFrame) -> Replan:
            with output.progress_bar("planning") as progress:
                period = CHOICES.period
                return replan(requests=requests, plans=plans, period=period, progress=progress)

        for number in range(_WEEKS_PLANNED):
            rows = planned_from(log).to_frame()
            tell(f"Week {number + 1} of {_WEEKS_PLANNED}: {moves(rows)}")
            weeks.append(platform.week(_WEEKS_BEFORE + number))
            boosts.append(platform.boosts_of(rows))
            log = platform.log(weeks[-1], boosts[-1])
            totals.append(daily_totals(log))
        plan = planned_from(log)
    papers = platform.papers_rule(first_log, weeks)
    history = pl.concat(totals).sort("date", "creator")
    return DemoRun(
        plan=plan,
        ours=TrueGain.of(weeks, boosts),
        papers=TrueGain.of(weeks, [papers] * len(weeks)),
        last_log=log,
        history=history.with_columns(
            followers=pl.col("new_followers").cum_sum().over("creator")
        ).drop("new_followers"),
    )

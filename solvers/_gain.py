"""What a plan gains over usual traffic: in its period, within a year and in the long run.

The commands, the report, a trial's design and a calibration's outlook all take their figures from
here, so that one plan has one gain.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxalloc._core.errors import InputError
from jaxalloc._core.numerics import discounted_length, mean_decay, positive_or_one
from jaxalloc._core.status import Status
from jaxalloc._core.time_grid import geometric_grid, with_times
from jaxalloc._creators.flow import Interval, cross_intervals, under_usual_traffic, usual_npv
from jaxalloc._creators.plan import Plan
from jaxalloc._creators.problem import Problem, anonymous, each, last_time, usual_shares
from jaxalloc.solvers._algorithm import Progress
from jaxalloc.solvers._plan import plan as make_plan
from jaxalloc.solvers._transcription.algorithm import Transcription

PerCreator = Float[Array, " creators"]

# The limits 1/w to w at which a report shows the gain.
_WIDTHS = (1.1, 1.25, 1.5, 2.0, 3.0, 5.0)
# A chart shows no more than this part of a gain. A finer mesh would have to be compiled anew.
_WIDTH_TOLERANCE = 5e-3
# Further steps moved gains by a hundredth or so, and could take ten times as long.
_WIDTH_STEPS = 60
# No history shows what a creator does at over this many times its traffic.
FAR_BEYOND = 10
# Below this δT the closed form of ∫ t·e^(−δt) cancels, and its series takes over.
_SERIES_RANGE = 1e-4
# The intervals of a schedule, and its first as a part of the whole. Gains are differences on one
# grid, whose error mostly cancels, so above some size a panel takes a coarse one.
_FINE_GRID = (200, 1e-7)
_COARSE_GRID = (40, 1e-4)
_MOST_ON_FINE_GRID = 2000


class Earnings(NamedTuple):
    """Discounted revenue from traffic and from followers."""

    advertising: Float[Array, " *schedules"]
    fees: Float[Array, " *schedules"]

    @property
    def total(self) -> Float[Array, " *schedules"]:
        """Both together."""
        return self.advertising + self.fees


class PeriodPrices(NamedTuple):
    """What each creator earns from one more view in a period, and one more follower by its end."""

    view: PerCreator
    follower: PerCreator

    def earnings(self, views: ArrayLike, followers: ArrayLike) -> Earnings:
        """The revenue from some extra views and followers."""
        return Earnings(advertising=self.view @ views, fees=self.follower @ followers)


@jax.jit
def period_prices(problem: Problem, period: ArrayLike, until: ArrayLike = np.inf) -> PeriodPrices:
    """PeriodPrices in today's money, for views and followers that come evenly through the period T.

    Revenue counts up to H, the earlier of `until` and the horizon. With E = min(T, H):

        view     = ρ/T ∫₀ᴱ e^(−δt) dt
        follower = ρr [ ∫₀ᴱ e^(−δt) t/T dt + e^(−δT) ∫₀^(H−E) e^(−(δ + churn) t) dt ]
    """
    rate = problem.discount_rate
    end = jnp.minimum(until, last_time(problem) + period)
    if problem.horizon is not None:
        end = jnp.minimum(end, problem.horizon)
    counted = jnp.minimum(period, end)
    span = rate * counted
    closed_form = (mean_decay(span) - jnp.exp(-span)) / span
    ramp = jnp.where(span < _SERIES_RANGE, 1 / 2 - span / 3, closed_form)
    while_won = ramp * counted**2 / period
    afterwards = jnp.exp(-span) * discounted_length(rate + each(problem, "churn"), end - counted)
    return PeriodPrices(
        view=problem.capability * discounted_length(rate, counted) / period,
        follower=problem.capability * problem.fee * (while_won + afterwards),
    )


def schedule_times(problem: Problem) -> Float[Array, " times"]:
    """The times at which `schedule_worth` takes a schedule's exposures."""
    intervals, first = _FINE_GRID if problem.size <= _MOST_ON_FINE_GRID else _COARSE_GRID
    end = last_time(problem)
    times = geometric_grid(first * end, end, intervals)
    return with_times(times, problem.traffic[1:, 0]) if problem.traffic.ndim else times


@jax.jit
def schedule_worth(
    problem: Problem, times: Float[Array, " times"], exposure: Float[Array, "times creators"]
) -> tuple[Earnings, PerCreator]:
    """What some exposures earn if traffic is steady between the times, and the last followers."""
    views = jnp.diff(exposure, axis=0)
    totals = views.sum(axis=1)
    intervals = Interval.between(problem, times, totals / positive_or_one(jnp.diff(times)))
    shares = views / positive_or_one(totals)[:, None]
    followers, (*_, earned) = cross_intervals(problem, intervals, lambda _, __, row: row, shares)
    discounted_traffic = intervals.weights.sum(axis=1) * intervals.traffic
    advertising = discounted_traffic @ shares @ problem.capability
    return Earnings(advertising=advertising, fees=earned.sum() - advertising), followers


@dataclass(frozen=True)
class Gain:
    """What the model gains over usual traffic.

    Attributes:
        usual_npv: the NPV of usual traffic.
        long_run: the whole schedule's NPV less that.
        followers: the extra followers at the period's end.
        in_period: what the period adds: its extra advertising revenue, and all the future fees
            of those followers.
        in_year: the part of that which comes within twelve months; `None` without a unit of time.
        leader: the creator who makes up most of those followers.
        leader_part: its part of them, net of what its extra views would have won elsewhere.
    """

    usual_npv: float
    long_run: float
    followers: float
    in_period: float
    in_year: float | None
    leader: str
    leader_part: float

    def nothing(self) -> "Gain":
        """The gain of usual traffic itself."""
        in_year = None if self.in_year is None else 0.0
        return replace(
            self, long_run=0.0, followers=0.0, in_period=0.0, in_year=in_year, leader_part=0.0
        )


def gain_over_usual(plan: Plan, npv: float, year: float | None = None) -> Gain:
    """The gain of a plan whose problem has usual traffic.

    `npv` is that of its whole schedule, and `year` is twelve months in the problem's unit of time.
    """
    problem, period = anonymous(plan.problem), np.asarray(plan.period)
    views, followers = map(np.asarray, _extras(problem, period, plan.traffic, plan.followers_after))

    def earned(until: float) -> float:
        return float(period_prices(problem, period, until).earnings(views, followers).total)

    parts = _parts_of_gain(views, followers)
    known = None if plan.solution is None else plan.solution.usual_npv
    usual = float(usual_npv(problem) if known is None else known)
    return Gain(
        usual_npv=usual,
        long_run=npv - usual,
        followers=float(followers.sum()),
        in_period=earned(np.inf),
        in_year=None if year is None else earned(year),
        leader=plan.problem.labels[int(parts.argmax())],
        leader_part=float(parts.max()),
    )


@jax.jit
def _extras(
    problem: Problem, period: Array, traffic: PerCreator, followers_after: PerCreator
) -> tuple[PerCreator, PerCreator]:
    """Each entry's views and followers over those of usual traffic."""
    _, anyway = under_usual_traffic(problem, period)
    views = traffic - traffic.sum() * usual_shares(problem)
    return views, each(problem, "count") * (followers_after - anyway)


def _parts_of_gain(views: np.ndarray, followers: np.ndarray) -> np.ndarray:
    """Each raised creator's part of the extra followers, less its views at the givers' rate."""
    is_raised = views > 0
    if not is_raised.any() or followers.sum() <= 0:
        return np.zeros_like(views)
    lost_per_view = -followers[~is_raised].sum() / views[is_raised].sum()
    return is_raised * (followers - lost_per_view * views) / followers.sum()


def counts_revenue_in_views(problem: Problem) -> bool:
    """Whether every view earns 1, as `calibrate` assumes where it has no revenue to go by."""
    return bool(np.all(np.asarray(problem.capability) == 1))


def beyond_usual(plan: Plan) -> str | None:
    """A warning where a plan without a cap goes far beyond what creators get today."""
    if plan.ratio is None:
        return None
    ratio = np.asarray(plan.ratio)
    has_no_cap = np.isinf(each(plan.problem, "max_ratio"))
    most = ratio[np.isfinite(ratio) & has_no_cap].max(initial=0)
    if most <= FAR_BEYOND:
        return None
    return (
        f"This is the unlimited optimum: it gives a creator up to {most:,.0f} times its usual "
        f"traffic, and {(ratio == 0).sum():,} creators none. No history supports that. For a plan "
        "that can be run, add --min-ratio 0.5 --max-ratio 2."
    )


def gain_by_width(plan: Plan, year: float | None, progress: Progress) -> dict[float, Gain]:
    """The gain within 1/w to w times usual traffic, for each w that can be met."""
    problem = anonymous(plan.problem)
    briefly = Transcription(tolerance=_WIDTH_TOLERANCE, max_steps=_WIDTH_STEPS)
    # A search that is cut short still ends on a schedule that keeps the limits.
    usable = (Status.converged, Status.not_converged)
    gains = {}
    for done, width in enumerate(_WIDTHS):
        progress(done / len(_WIDTHS), f"trying limits of {1 / width:.2g} to {width:g}")
        try:
            limited = problem.replace(min_ratio=1 / width, max_ratio=width)
        except InputError:
            continue  # Share limits clash with so narrow a band.
        within = make_plan(limited, plan.period, briefly, throw=False)
        if within.solution is not None and within.status in usable:
            gains[width] = gain_over_usual(within, float(within.solution.npv), year)
    return gains

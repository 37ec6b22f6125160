"""Plan a period with a holdout.

1. Plan for all creators, which gives each one's proposed traffic.
2. Draw the holdout, balanced on that proposal.
3. Plan again with the holdout pinned at its usual traffic.
4. Keep what `evaluate` will need, what the trial costs, and the least lift that it can detect.
"""

import datetime
import zlib
from collections.abc import Callable
from numbers import Integral

import numpy as np
import polars as pl
from jaxtyping import ArrayLike
from scipy.special import ndtri

from jaxalloc._core.errors import InputError
from jaxalloc._core.numerics import TINY
from jaxalloc._creators.flow import under_usual_traffic
from jaxalloc._creators.plan import Plan
from jaxalloc._creators.problem import (
    Problem,
    anonymous,
    each,
    share_limits,
    unchecked,
    usual_shares,
)
from jaxalloc._io.history.moments import DAYS_IN_UNIT, days_in, moment_text, parse_moment
from jaxalloc._limits.shares import SUM_ROUNDING
from jaxalloc._results.trial import Design
from jaxalloc.solvers._algorithm import AbstractAlgorithm
from jaxalloc.solvers._gain import PeriodPrices, counts_revenue_in_views, period_prices
from jaxalloc.solvers._plan import plan
from jaxalloc.solvers._platform.trial.assignment import draw_holdout
from jaxalloc.solvers._platform.trial.effect import leverage
from jaxalloc.solvers._platform.trial.trial import Trial
from jaxalloc.solvers._platform.trial.tuning import TRIAL

# The followers that a creator wins are assumed to stray from the forecast by a factor of two.
_NOISE = np.log(2)
# Information below this is round-off: the plan changes nothing.
_NO_INFORMATION = 1e-9


def plan_trial(
    problem: Problem,
    period: ArrayLike,
    holdout: float = 0.3,
    *,
    seed: int | None = None,
    start: str | datetime.date | None = None,
    time_unit: str = "day",
    method: str | AbstractAlgorithm = "auto",
    has_revenue: bool | None = None,
) -> Trial:
    """A plan in which a random group of creators keeps its usual traffic, ready for `evaluate`.

    Args:
        problem: what to plan for. It needs `usual_traffic`, and should have ratio limits.
        period: the trial's length.
        holdout: the fraction of creators to hold out.
        seed: of the draw. By default it comes from the followers, so each period has its own.
        start: the date of the last row of history before the period.
        time_unit: the problem's: "hour", "day", "week", "month" or "year".
        method: that of `plan`.
        has_revenue: whether revenue per view is known, so that `evaluate` reports revenue. By
            default it is, unless capability is the 1 that `calibrate` assumes for lack of any.
    """
    check_trial(problem, holdout, seed, start, method)
    if has_revenue is None:
        has_revenue = not counts_revenue_in_views(problem)

    def replan(given: Problem) -> Plan:
        return plan(given, period, method)

    _, trial = hold_out(replan(problem), replan, holdout, seed, start, time_unit, has_revenue)
    return trial


def check_trial(
    problem: Problem, holdout: float, seed: int | None, start: object, method: object
) -> None:
    """Refuse what cannot be a trial, before any solving."""
    if not 0 < holdout < 1:
        raise InputError(f"holdout is {holdout}; give a fraction between 0 and 1, such as 0.3.")
    if seed is not None and not (isinstance(seed, Integral) and seed >= 0):
        raise InputError(f"seed is {seed}; give a whole number, zero or more.")
    if start is not None:
        parse_moment(start, "start")
    if method == "index":
        raise InputError("A holdout is a limit, which the index method cannot keep. Take auto.")
    if problem.usual_traffic is None:
        raise InputError(
            "A holdout keeps its usual_traffic, which is missing. Give each creator's, or "
            "calibrate again, which records it."
        )
    if problem.count is not None:
        raise InputError(
            "A holdout is drawn creator by creator, and this problem has types (count). List each "
            "creator by the name that it has in the history."
        )


def hold_out(
    whole: Plan,
    replan: Callable[[Problem], Plan],
    holdout: float,
    seed: int | None,
    start: object,
    time_unit: str | None,
    has_revenue: bool,
) -> tuple[Plan, Trial]:
    """From the plan for all creators, draw the holdout and plan again for the rest."""
    problem = whole.problem
    usual, proposed = np.asarray(whole.usual_traffic), np.asarray(whole.traffic)
    is_drawn = _can_keep_usual_traffic(problem) & (usual > 0)
    if min(holdout, 1 - holdout) * is_drawn.sum() < 1:
        raise InputError(
            f"A holdout of {holdout:g} leaves a group empty: {is_drawn.sum():,} creator(s) have "
            "usual traffic within their limits. Bring it nearer to 0.5, or plan without one."
        )
    seed = zlib.crc32(np.asarray(problem.followers).tobytes()) if seed is None else int(seed)
    is_held = np.zeros(problem.size, bool)
    is_held[is_drawn] = draw_holdout(usual[is_drawn], proposed[is_drawn], holdout, seed)
    final = replan(_pinned(problem, is_held))

    prices = period_prices(anonymous(problem), np.asarray(whole.period))
    rows = _rows(final, is_held, np.where(is_drawn, proposed, np.nan), prices)
    forgone = np.asarray(whole.followers_after - final.followers_after)
    cost = prices.earnings(whole.traffic - final.traffic, forgone).total
    detectable = _detectable_lift(rows.filter(is_drawn), holdout)
    design = Design(
        holdout=float(holdout),
        seed=seed,
        start=None if start is None else moment_text(parse_moment(start, "start")),
        days=float(whole.period) * (days_in(time_unit) or 1.0),
        detectable_lift=detectable,
        cost=float(cost),
        cost_in_followers=float(forgone.sum()),
        has_revenue=bool(has_revenue),
        warnings=_warnings(is_drawn, is_held, detectable, time_unit),
    )
    return final, Trial(design=design, _rows=rows)


def _can_keep_usual_traffic(problem: Problem) -> np.ndarray:
    """Whose limits allow it. The others are planned, and take no part in the comparison."""
    share = np.asarray(usual_shares(problem))
    floor, cap = map(np.asarray, share_limits(problem))
    return (floor <= share * (1 + SUM_ROUNDING)) & (share <= cap * (1 + SUM_ROUNDING))


def _pinned(problem: Problem, is_held: np.ndarray) -> Problem:
    """The problem with the holdout's limits closed on its usual traffic."""
    pinned = {"min_ratio": 1.0, "max_ratio": 1.0, "min_share": 0.0, "max_share": 1.0}
    pinned |= {"min_traffic": 0.0}
    limits = {key: np.where(is_held, value, each(problem, key)) for key, value in pinned.items()}
    try:
        return problem.replace(**limits)
    except InputError as error:
        raise InputError(
            f"With the holdout at its usual traffic, the others' limits cannot be met: {error} "
            "Or hold out fewer."
        ) from None


def _rows(
    final: Plan, is_held: np.ndarray, proposed: np.ndarray, prices: PeriodPrices
) -> pl.DataFrame:
    """The plan's table, and what `evaluate` needs of the problem."""
    problem, period = anonymous(final.problem), np.asarray(final.period)
    # A traffic profile's rows hold a time and a rate, of which only the rate doubles.
    doubled = problem.traffic * (np.array([1.0, 2.0]) if problem.traffic.ndim else 2.0)
    _, at_usual = under_usual_traffic(problem, period)
    _, at_twice = under_usual_traffic(unchecked(problem, traffic=doubled), period)

    now = np.asarray(problem.followers)
    lost = np.asarray(each(problem, "churn")) * now * period
    won = (np.asarray(at_usual) - now + lost).clip(0)
    won_at_twice = (np.asarray(at_twice) - now + lost).clip(0)
    bend = np.divide(won_at_twice, 2 * won, out=np.ones(len(won)), where=won > 0)
    bend = bend.clip(1 / TRIAL.most_bend, TRIAL.most_bend)
    return final.to_frame().with_columns(
        traffic=pl.col("traffic").clip(0),
        group=pl.Series(np.where(is_held, "holdout", "plan")),
        proposed_traffic=pl.Series(proposed.clip(0), nan_to_null=True),
        promised=np.where(is_held, 0, np.asarray(final.followers_after) - np.asarray(at_usual)),
        usual_won=won,
        usual_lost=lost,
        curvature=np.where(bend >= 1, bend - 1, 1 - 1 / bend),
        capability=np.asarray(problem.capability),
        follower_value=np.asarray(prices.follower),
    )


def _detectable_lift(rows: pl.DataFrame, holdout: float) -> float | None:
    """The lift that is told from zero at 5 % significance with 80 % power: 2.8 standard errors.

    See Bloom (1995), "Minimum detectable effects: a simple way to report the statistical power of
    experimental designs", Evaluation Review.
    """
    proposed = leverage((rows["proposed_traffic"] / rows["usual_traffic"]).to_numpy())
    planned = leverage(rows["ratio"].to_numpy())
    won = rows["usual_won"].to_numpy()
    # Counting noise adds 1/won to the variance of an outcome's logarithm.
    precision = won / (won * _NOISE**2 + 1)
    # Holding out a very large creator can turn round the change for some others, so the signal is
    # the part of the proposal that the final plan keeps.
    signal = max((proposed * planned) @ precision / (1 - holdout), 0)
    information = holdout * (1 - holdout) * signal**2 / (proposed**2 @ precision + TINY)
    if information <= _NO_INFORMATION:
        return None
    return float((ndtri(0.975) + ndtri(0.8)) / np.sqrt(information))


def _warnings(
    is_drawn: np.ndarray, is_held: np.ndarray, detectable: float | None, time_unit: str | None
) -> tuple[str, ...]:
    warnings = []
    smaller_group = min(is_held.sum(), (is_drawn & ~is_held).sum())
    if detectable is None or detectable > 1 or smaller_group < TRIAL.fewest_in_a_group:
        warnings.append(
            "This trial is too small to tell anything: it may well miss even a lift of 1. Use more "
            "creators, wider limits or a holdout nearer to 0.5, or pool several trials."
        )
    if not is_drawn.all():
        warnings.append(
            f"{(~is_drawn).sum():,} creator(s) have no usual traffic, or limits that exclude it. "
            "They follow the plan, and are left out of the comparison."
        )
    if days_in(time_unit) is None:
        warnings.append(
            f"The time unit {time_unit!r:.40} is taken for a day. Use {', '.join(DAYS_IN_UNIT)}."
        )
    return tuple(warnings)

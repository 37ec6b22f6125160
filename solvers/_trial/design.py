"""Plan a period with a holdout."""

import datetime
import zlib
from collections.abc import Callable
from numbers import Integral

import numpy as np
import polars as pl
from jaxtyping import ArrayLike
from scipy.special import ndtri

from jaxalloc._errors import InputError
from jaxalloc._flow import under_usual_traffic
from jaxalloc._io.history.moments import moment_text, parse_moment
from jaxalloc._plan import Plan
from jaxalloc._problem import Problem, anonymous, each, share_limits, unchecked, usual_shares
from jaxalloc._results.trial import Design
from jaxalloc._revenue import follower_worth
from jaxalloc.solvers._algorithm import AbstractAlgorithm
from jaxalloc.solvers._plan import plan
from jaxalloc.solvers._trial.assignment import draw_holdout
from jaxalloc.solvers._trial.effect import leverage
from jaxalloc.solvers._trial.trial import Trial

_DAYS = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}
# The followers that a creator wins are assumed to stray from the forecast by a factor of two.
_NOISE = np.log(2)
_FEW = 10


def plan_trial(
    problem: Problem,
    period: ArrayLike,
    holdout: float = 0.3,
    *,
    seed: int | None = None,
    start: str | datetime.date | None = None,
    time_unit: str = "day",
    method: str | AbstractAlgorithm = "auto",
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
    """
    check_trial(problem, holdout, seed, start, method)

    def replan(given: Problem) -> Plan:
        return plan(given, period, method)

    return hold_out(replan(problem), replan, holdout, seed, start, time_unit)[1]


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
    has_revenue: bool = True,
) -> tuple[Plan, Trial]:
    """From the plan for all creators, draw the holdout and plan again for the rest."""
    problem, usual, proposed = whole.problem, *map(np.asarray, (whole.usual_traffic, whole.traffic))
    share, floor, cap = map(np.asarray, (usual_shares(problem), *share_limits(problem)))
    # Whoever cannot stay at its usual traffic is planned, and takes no part in the comparison.
    drawn = (usual > 0) & (floor <= share * (1 + 1e-12)) & (share <= cap * (1 + 1e-12))
    if min(holdout, 1 - holdout) * drawn.sum() < 1:
        raise InputError(
            f"A holdout of {holdout:g} leaves a group empty: {drawn.sum():,} creator(s) have usual "
            "traffic within their limits. Bring it nearer to 0.5, or plan without one."
        )
    seed = zlib.crc32(np.asarray(problem.followers).tobytes()) if seed is None else int(seed)
    held = np.zeros(problem.size, bool)
    held[drawn] = draw_holdout(usual[drawn], proposed[drawn], holdout, seed)
    final = replan(_pinned(problem, held))
    rows = _rows(final, held, np.where(drawn, proposed, np.nan))
    forgone = np.asarray(whole.followers_after - final.followers_after)
    cost = problem.capability @ (whole.traffic - final.traffic + follower_worth(problem) * forgone)
    unit = (time_unit or "day").lower().removesuffix("s")
    detectable = _detectable_lift(rows.filter(drawn), holdout)
    design = Design(
        float(holdout),
        seed,
        None if start is None else moment_text(parse_moment(start, "start")),
        float(whole.period) * _DAYS.get(unit, 1.0),
        detectable,
        float(cost),
        float(forgone.sum()),
        has_revenue,
        _warnings(drawn, held, detectable, unit),
    )
    return final, Trial(design, rows)


def _pinned(problem: Problem, held: np.ndarray) -> Problem:
    free = {"min_ratio": 1.0, "max_ratio": 1.0, "min_share": 0.0, "max_share": 1.0}
    limits = {key: np.where(held, value, each(problem, key)) for key, value in free.items()}
    try:
        return problem.replace(**limits)
    except InputError as error:
        raise InputError(
            f"With the holdout at its usual traffic, the others' limits cannot be met: {error} "
            "Or hold out fewer."
        ) from None


def _rows(final: Plan, held: np.ndarray, proposed: np.ndarray) -> pl.DataFrame:
    """The plan's table, and what `evaluate` needs of the problem."""
    problem, period = anonymous(final.problem), np.asarray(final.period)
    doubled = problem.traffic * (np.array([1.0, 2.0]) if problem.traffic.ndim else 2.0)
    after, at_twice = (
        np.asarray(under_usual_traffic(one, period)[1])
        for one in (problem, unchecked(problem, traffic=doubled))
    )
    now = np.asarray(problem.followers)
    lost = np.asarray(each(problem, "churn")) * now * period
    won, twice = ((followers - now + lost).clip(0) for followers in (after, at_twice))
    bent = np.divide(twice, 2 * won, out=np.ones(len(won)), where=won > 0).clip(1 / 1.9, 1.9)
    return final.to_frame().with_columns(
        traffic=pl.col("traffic").clip(0),
        group=pl.Series(np.where(held, "holdout", "plan")),
        proposed_traffic=pl.Series(proposed.clip(0), nan_to_null=True),
        promised=np.where(held, 0, np.asarray(final.followers_after) - after),
        usual_won=won,
        usual_lost=lost,
        curvature=np.where(bent >= 1, bent - 1, 1 - 1 / bent),
        capability=np.asarray(problem.capability),
        follower_value=np.asarray(problem.capability * follower_worth(problem)),
    )


def _detectable_lift(rows: pl.DataFrame, holdout: float) -> float | None:
    """The minimum detectable effect at 5 % significance and 80 % power (Bloom, 1995)."""
    lever = leverage((rows["proposed_traffic"] / rows["usual_traffic"]).to_numpy())
    won = rows["usual_won"].to_numpy()
    precision = won / (won * _NOISE**2 + 1)  # Counting noise adds 1/won to the variance.
    # Holding out a very large creator can turn round the change for some others.
    kept = (lever * leverage(rows["ratio"].to_numpy())) @ precision / (1 - holdout)
    information = holdout * (1 - holdout) * max(kept, 0) ** 2 / (lever**2 @ precision + 1e-300)
    return float((ndtri(0.975) + ndtri(0.8)) / information**0.5) if information > 1e-9 else None


def _warnings(
    drawn: np.ndarray, held: np.ndarray, detectable: float | None, unit: str
) -> tuple[str, ...]:
    found = []
    if detectable is None or detectable > 1 or min(held.sum(), (drawn & ~held).sum()) < _FEW:
        found.append(
            "This trial is too small to tell anything: it may well miss even a lift of 1. Use more "
            "creators, wider limits or a holdout nearer to 0.5, or pool several trials."
        )
    if not drawn.all():
        found.append(
            f"{(~drawn).sum():,} creator(s) have no usual traffic, or limits that exclude it. They "
            "follow the plan, and are left out of the comparison."
        )
    if unit not in _DAYS:
        found.append(f"The time unit {unit!r:.40} is taken for a day. Use {', '.join(_DAYS)}.")
    return tuple(found)

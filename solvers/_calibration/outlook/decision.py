"""Carry the uncertainty of a fit to the decision.

1. Solve the fitted problem once. Its own gain is that of `gain_over_usual`.
2. Value that one schedule under each draw of the parameters. Re-optimising under each would count
   on knowledge that nobody has.
3. Count the followers that it gains at the fraction that past plans delivered.

The last step is there because a plan favours the creators who were overestimated: Smith and Winkler
(2006), "The optimizer's curse: skepticism and postdecision surprise in decision analysis",
Management Science 52.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float
from scipy.special import ndtri, stdtrit

from jaxalloc._core.numerics import NEGLIGIBLE
from jaxalloc._core.words import number
from jaxalloc._creators.plan import checked_period, plan_from
from jaxalloc._creators.problem import (
    Problem,
    all_limits,
    each,
    extensions,
    growth_rate,
    has_ratios,
    share_limits,
    unchecked,
    usual_shares,
)
from jaxalloc._creators.revenue import follower_worth
from jaxalloc._creators.solution import Solution
from jaxalloc._limits.limits import ALL_LIMITS
from jaxalloc._limits.pricing import best_shares
from jaxalloc._policies.splits import Myopic
from jaxalloc._results.calibration import CalibrationRecord, DecisionBacktest, Estimate, Outlook
from jaxalloc._results.trial import Measurement
from jaxalloc.solvers._algorithm import Progress
from jaxalloc.solvers._calibration.intervals import estimate, some
from jaxalloc.solvers._calibration.outlook.drawn import drawn_problems, map_problems
from jaxalloc.solvers._calibration.outlook.past_plans import judge_plans
from jaxalloc.solvers._calibration.settings import YEAR
from jaxalloc.solvers._calibration.step import AnyArray
from jaxalloc.solvers._gain import (
    FAR_BEYOND,
    Earnings,
    Gain,
    gain_over_usual,
    period_prices,
    schedule_times,
    schedule_worth,
)
from jaxalloc.solvers._plan import plan
from jaxalloc.solvers._solve import solve

# Beyond this size, a numeric solve just for the intervals would take minutes.
_MOST_TRANSCRIBED = 300
# Relative differences that are round-off: of NPVs, of shares, and of a value from its draws.
_SAME_NPV = 1e-10
_SAME_SHARE = 1e-9
_SAME_VALUE = 1e-6
# The fitted problem's own value is given unless it lies in so small a tail of the draws.
_TAIL = 0.05
# A capability of this part of its own keeps a creator out of any index plan.
_SHUT_OUT = 1e-9


class _Schedule(NamedTuple):
    """A solution's exposures at some times, and its traffic in the coming period."""

    times: Float[AnyArray, " times"]
    exposure: Float[AnyArray, "times creators"]
    period: Float[Array, ""]
    traffic: Float[Array, " creators"]


class _Gains(NamedTuple):
    """A schedule's gains over usual traffic, as in `Gain`, with revenue split by its source."""

    long_run: Earnings
    in_period: Earnings
    in_year: Earnings
    followers: Array


class _Worth(NamedTuple):
    """What a schedule earns under one set of parameters. `gains` needs usual traffic."""

    npv: Array
    over_myopic: Array
    gains: _Gains | None


def outlook(
    problem: Problem,
    record: CalibrationRecord,
    period: float,
    solution: Solution | None = None,
    progress: Progress | None = None,
    lift: Measurement | None = None,
) -> Outlook:
    """What the fitted schedule earns under each draw, and whom that draw's own optimum serves.

    Args:
        problem: the fitted problem, which may have been edited since.
        record: its calibration.
        period: the coming period, in days.
        solution: the problem's, if it is at hand.
        progress: called with the fraction done and a few words.
        lift: what a trial measured of the problem's lift. The intervals then cover its error.
    """
    length = checked_period(problem, period)
    batch = drawn_problems(problem, record.draws)
    notes = []
    if extensions(problem):
        notes.append(f"With {' and '.join(extensions(problem))}, the chances are approximate.")
    if has_ratios(problem):
        is_served = map_problems(Partial(_is_raised), batch)
    else:
        traffic = map_problems(Partial(_traffic_by_index, period=length), batch, progress)
        is_served = traffic > 0
        notes += _beyond_the_data(problem, record, traffic[0])
    ahead = Outlook(
        period=float(period),
        served_probability=tuple(is_served[1:].mean(axis=0).round(4).tolist()),
        npv=None,
        gain_over_myopic=None,
        decision_backtest=judge_plans(problem, record),
        long_run_basis=record.long_run_basis,
        left_out=(*(() if lift else ("lift",)), *record.assumed),
    )

    is_quick = not extensions(problem) or has_ratios(problem) or problem.size <= _MOST_TRANSCRIBED
    if solution is None and is_quick:
        solution = solve(problem, throw=False, progress=progress)
    worth = None
    if solution is not None:
        batch = batch if lift is None else _with_drawn_lifts(batch, problem, lift)
        schedule = _schedule(problem, solution, length)
        worth = map_problems(Partial(_worth, schedule=schedule), batch, progress)
    if solution is None or worth is None or not np.isfinite(jax.tree.leaves(worth)).all():
        notes.append("The problem is too large or too stiff for an interval on the NPV.")
        return replace(ahead, note=" ".join(notes))

    npv = _anchored(worth.npv, float(solution.npv))
    over_myopic = np.where(np.abs(worth.over_myopic) < _SAME_NPV * npv, 0, worth.over_myopic)
    basis = record.long_run_basis
    ahead = replace(ahead, npv=_central(npv, basis), gain_over_myopic=_central(over_myopic, basis))
    if ahead.npv and ahead.npv.value != npv[0]:
        notes.append(
            "The NPV given is the median of the draws. The fitted problem's own, "
            f"{number(npv[0], 4)}, is off centre, since the errors lean one way."
        )
    if worth.gains is not None:
        own = gain_over_usual(plan_from(solution, length), float(solution.npv), YEAR)
        kept = _fractions_delivered(ahead.decision_backtest, len(npv) - 1, notes)
        ahead = _with_gains(ahead, own, worth.gains, kept, basis)
    return replace(ahead, note=" ".join(notes))


def _schedule(problem: Problem, solution: Solution, period: Array) -> _Schedule:
    times = np.asarray(schedule_times(problem))
    exposure = np.asarray(solution.exposure_at(np.append(times, period)))
    return jax.device_put(
        _Schedule(times=times, exposure=exposure[:-1], period=period, traffic=exposure[-1])
    )


def _with_drawn_lifts(batch: Problem, problem: Problem, lift: Measurement) -> Problem:
    """The batch with lifts that spread over a trial's interval, in an order of their own."""
    shocks = np.random.default_rng(0).permutation(ndtri(_even_chances(len(batch.fee) - 1)))
    own = float(each(problem, "lift")[0])
    margin = np.where(shocks < 0, own - lift.low, lift.high - own).clip(0)
    return unchecked(batch, lift=np.append(own, own + margin * shocks / ndtri(0.975)))


def _even_chances(count: int) -> np.ndarray:
    """Evenly spaced probabilities, whose quantiles stand for draws."""
    return np.arange(1, count + 1) / (count + 1)


def _anchored(values: np.ndarray, exact: float) -> np.ndarray:
    """The values shifted so that the first is exact, which takes out the quadrature's error."""
    return values - values[0] + exact


def _central(values: np.ndarray, basis: str = "fitted") -> Estimate:
    """The fitted problem's own value, unless skewed draws leave that in a tail: then the median."""
    own, drawn = values[0], values[1:]
    low, median, high = np.quantile(drawn, [_TAIL, 0.5, 1 - _TAIL])
    is_central = low <= own <= high or np.isclose(own, median, rtol=_SAME_VALUE, atol=0)
    return estimate(own if is_central else median, drawn, basis)


def _fractions_delivered(past: DecisionBacktest | None, count: int, notes: list[str]) -> np.ndarray:
    """The part of the promised followers to count: the estimate, and then `count` draws."""
    if past is None:
        notes.append(
            "No backtest shows how much of a promised gain in followers arrives. A plan favours "
            "creators who were overestimated, so expect less."
        )
        return np.ones(count + 1)
    fraction = min(past.fraction, 1)
    notes.append(
        f"Gains over usual traffic count {100 * fraction:.0f} % of the promised followers, from "
        "the backtest of the plan; a plan beyond the limits tested there may deliver less."
    )
    # Student's t, which the backtest's interval also uses.
    error = (past.high - past.fraction) / stdtrit(past.cuts - 1, 0.975)
    return fraction + error * np.append(0, stdtrit(past.cuts - 1, _even_chances(count)))


def _with_gains(ahead: Outlook, own: Gain, drawn: _Gains, kept: np.ndarray, basis: str) -> Outlook:
    """The outlook with the fitted problem's own gains, and intervals about them from the draws."""

    def revenue(earned: Earnings, exact: float) -> np.ndarray:
        advertising = np.asarray(earned.advertising)
        fees = _anchored(np.asarray(earned.total), exact) - advertising
        return advertising + kept * fees

    assert own.in_year is not None
    return replace(
        ahead,
        extra_followers=_central(kept * _anchored(np.asarray(drawn.followers), own.followers)),
        gain_in_year=_central(revenue(drawn.in_year, own.in_year)),
        gain_in_period=_central(revenue(drawn.in_period, own.in_period), basis),
        gain_over_usual=_central(revenue(drawn.long_run, own.long_run), basis),
    )


@jax.jit
def _worth(problem: Problem, schedule: _Schedule) -> _Worth:
    """What a schedule earns, beside the myopic rule and beside usual traffic."""
    budget = problem.traffic_until(schedule.times)
    rivals = [Myopic()(jnp.zeros(()), problem.followers, problem)]
    if problem.usual_traffic is not None:
        rivals.append(usual_shares(problem))
    exposures = jnp.stack([schedule.exposure, *(jnp.outer(budget, shares) for shares in rivals)])
    earned, _ = jax.lax.map(lambda one: schedule_worth(problem, schedule.times, one), exposures)
    npv, myopic_npv = earned.total[:2]
    if problem.usual_traffic is None:
        return _Worth(npv=npv, over_myopic=npv - myopic_npv, gains=None)

    def followers_after(traffic: Array) -> Array:
        times = jnp.append(0.0, schedule.period)
        return schedule_worth(problem, times, jnp.stack([jnp.zeros_like(traffic), traffic]))[1]

    usual = problem.traffic_until(schedule.period) * usual_shares(problem)
    planned, anyway = jax.lax.map(followers_after, jnp.stack([schedule.traffic, usual]))
    views = schedule.traffic - usual
    followers = each(problem, "count") * (planned - anyway)
    gains = _Gains(
        long_run=jax.tree.map(lambda amounts: amounts[0] - amounts[-1], earned),
        in_period=period_prices(problem, schedule.period).earnings(views, followers),
        in_year=period_prices(problem, schedule.period, YEAR).earnings(views, followers),
        followers=followers.sum(),
    )
    return _Worth(npv=npv, over_myopic=npv - myopic_npv, gains=gains)


def _is_raised(problem: Problem) -> Bool[Array, " creators"]:
    """Who gets more than usual, by the value of a view today."""
    rate = each(problem, "lift") * growth_rate(problem, problem.followers)
    value = problem.capability * (1 + follower_worth(problem) * rate)
    _, shares = best_shares(value, all_limits(problem))
    return shares > usual_shares(problem) * (1 + _SAME_SHARE)


def _traffic_by_index(problem: Problem, period: Float[Array, ""]) -> Float[Array, " creators"]:
    """The index rule's plan if churn and the lift only scale the fee, cut to the share limits."""
    rate = problem.discount_rate
    fee = problem.fee * each(problem, "lift")[0] * rate / (rate + each(problem, "churn").mean())
    steady = jnp.maximum(problem.traffic_until(period) / period, NEGLIGIBLE)
    dropped = ("churn", "horizon", "lift", "diminishing_returns", *ALL_LIMITS)
    floor, cap = (steady * period * share for share in share_limits(problem))
    # A creator who may get nothing must not take the traffic that the others would have had.
    capability = problem.capability * jnp.where(cap > 0, 1.0, _SHUT_OUT)
    base = unchecked(
        problem, capability=capability, fee=fee, traffic=steady, **dict.fromkeys(dropped)
    )
    return plan(base, period, "index", throw=False).traffic.clip(floor, cap)


def _beyond_the_data(problem: Problem, record: CalibrationRecord, traffic: np.ndarray) -> list[str]:
    """A note if the plan goes far beyond the history, where the intervals take the law on trust."""
    known = dict(zip(record.draws.names, record.seen_traffic, strict=True))
    seen = np.array([known.get(name, np.inf) for name in problem.labels])
    is_far = traffic > FAR_BEYOND * seen
    if not is_far.any():
        return []
    return [
        f"The plan gives {some(problem.labels, is_far)} over {FAR_BEYOND} times the traffic of "
        "their whole history, which cannot show that the fit holds there; --min-ratio and "
        "--max-ratio keep a plan near usual traffic."
    ]

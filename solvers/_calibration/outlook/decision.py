"""Carry the uncertainty of a fit to the decision."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float
from scipy.special import stdtrit

from jaxalloc._plan import checked_period
from jaxalloc._policies.splits import Myopic
from jaxalloc._problem import (
    Problem,
    anonymous,
    each,
    extensions,
    growth_rate,
    has_ratios,
    share_limits,
    unchecked,
    usual_shares,
)
from jaxalloc._results.calibration import (
    CalibrationRecord,
    DecisionBacktest,
    Draws,
    Estimate,
    Outlook,
)
from jaxalloc._revenue import follower_worth
from jaxalloc._solution import Solution
from jaxalloc._words import number
from jaxalloc.solvers._algorithm import Progress
from jaxalloc.solvers._calibration.intervals import estimate, some
from jaxalloc.solvers._calibration.outlook.backtest import threshold_plan
from jaxalloc.solvers._calibration.outlook.replay import followers_won, replay, replay_times
from jaxalloc.solvers._plan import plan
from jaxalloc.solvers._solve import solve
from jaxalloc.solvers._sweep import sweep

# Beyond this size, a numeric solve just for the intervals would take minutes.
_MOST_TRANSCRIBED = 300
_FAR = 10


def outlook(
    problem: Problem,
    record: CalibrationRecord,
    period: float,
    solution: Solution | None = None,
    progress: Progress | None = None,
) -> Outlook:
    """What the fitted schedule earns under each draw, and whom that draw's own optimum serves.

    Re-optimising the NPV under each draw would count on knowledge that nobody has.
    """
    length, batch = checked_period(problem, period), drawn_problems(problem, record.draws)
    notes = []
    if extensions(problem):
        notes.append(f"With {' and '.join(extensions(problem))}, the chances are approximate.")
    if has_ratios(problem):
        is_served = _is_raised(problem, batch)
    else:
        traffic = map_problems(Partial(traffic_by_index, period=length), batch, progress)
        is_served = traffic > 0
        notes += _beyond_the_data(problem, record, traffic[0])
    ahead = Outlook(float(period), tuple(is_served[1:].mean(axis=0).round(4).tolist()), None, None)
    can_solve = not extensions(problem) or has_ratios(problem) or problem.size <= _MOST_TRANSCRIBED
    if solution is None and can_solve:
        solution = solve(problem, throw=False, progress=progress)
    found = None
    if solution is not None:
        times = replay_times(problem)
        exposure = np.asarray(solution.exposure_at(np.append(times, length)))
        schedule = (times, exposure[:-1], length, exposure[-1])
        found = map_problems(Partial(_assess, schedule=jax.device_put(schedule)), batch, progress)
    if solution is None or found is None or not np.isfinite([*found.values()]).all():
        notes.append("The problem is too large or too stiff for an interval on the NPV.")
        return replace(ahead, note=" ".join(notes))
    if "undetermined" in record.basis.get("capacity", ""):
        notes.append("Capacity is unknown, so the long run in these figures rests on a guess.")
    # The exact NPV is known for the estimate, which takes out the quadrature's error.
    npv = found["npv"] - found["npv"][0] + float(solution.npv)
    over_myopic = np.where(np.abs(found["over_myopic"]) < 1e-10 * npv, 0, found["over_myopic"])
    ahead = replace(ahead, npv=_central(npv), gain_over_myopic=_central(over_myopic))
    if ahead.npv and ahead.npv.value != npv[0]:
        notes.append(
            "The NPV given is the median of the draws. The fitted problem's own, "
            f"{number(npv[0], 4)}, is off centre, since the errors in capacity lean one way."
        )
    if problem.usual_traffic is not None:
        ahead = _with_gains_over_usual(ahead, found, record.decision_backtest, notes)
    return replace(ahead, note=" ".join(notes))


def _central(values: np.ndarray) -> Estimate:
    """The fitted problem's own value, unless skewed draws leave that in a tail: then the median."""
    low, median, high = np.quantile(values[1:], [0.05, 0.5, 0.95])
    is_central = low <= values[0] <= high or np.isclose(values[0], median, rtol=1e-6, atol=0)
    return estimate(values[0] if is_central else median, values[1:])


def _with_gains_over_usual(
    ahead: Outlook, found: dict[str, np.ndarray], past: DecisionBacktest | None, notes: list[str]
) -> Outlook:
    """A plan favours creators who were overestimated, so it delivers less than it promises.

    This is the optimiser's curse: Smith and Winkler (2006), Management Science 52.
    """
    count, kept = len(found["npv"]) - 1, np.ones(len(found["npv"]))
    if past is None:
        notes.append(
            "No backtest shows how much of a promised gain in followers arrives. A plan favours "
            "creators who were overestimated, so expect less."
        )
    else:
        # Evenly spaced quantiles of Student's t, which the backtest's interval also uses.
        shocks = stdtrit(past.cuts - 1, np.arange(1, count + 1) / (count + 1))
        error = (past.high - past.fraction) / stdtrit(past.cuts - 1, 0.975)
        kept = min(past.fraction, 1) + error * np.append(0, shocks)
        notes.append(
            f"Gains over usual traffic count {100 * kept[0]:.0f} % of the promised followers, from "
            "the backtest of plans within 0.5 to 2 times usual; a bolder plan may deliver less. "
            "The long run assumes that you keep refitting and replanning."
        )
    return replace(
        ahead,
        gain_over_usual=_central(found["advertising"] + kept * found["fees"]),
        gain_in_period=_central(found["period_advertising"] + kept * found["period_fees"]),
        extra_followers=_central(kept * found["period_followers"]),
    )


@jax.jit
def _assess(problem: Problem, schedule: tuple[Array, ...]) -> dict[str, Array]:
    """A schedule's NPV, its gain over myopic, and the parts of its gain over usual traffic."""
    times, exposure, period, planned = schedule
    budget = problem.traffic_until(times)
    own = replay(problem, times, exposure)
    shares = Myopic()(jnp.zeros(()), problem.followers, problem)
    myopic = replay(problem, times, jnp.outer(budget, shares))
    npv = own.advertising + own.fees
    found = {"npv": npv, "over_myopic": npv - myopic.advertising - myopic.fees}
    if problem.usual_traffic is None:
        return found
    usual = replay(problem, times, jnp.outer(budget, usual_shares(problem)))
    ordinary = problem.traffic_until(period) * usual_shares(problem)
    won, anyway = (
        followers_won(problem, problem.followers, x, period) for x in (planned, ordinary)
    )
    extra = each(problem, "count") * (won - anyway)
    return found | {
        "advertising": own.advertising - usual.advertising,
        "fees": own.fees - usual.fees,
        "period_advertising": problem.capability @ (planned - ordinary),
        "period_fees": (problem.capability * follower_worth(problem)) @ extra,
        "period_followers": extra.sum(),
    }


@jax.jit
def _value_per_view(problem: Problem) -> Float[Array, " creators"]:
    rate = each(problem, "lift") * growth_rate(problem, problem.followers)
    return problem.capability * (1 + follower_worth(problem) * rate)


def _is_raised(problem: Problem, batch: Problem) -> np.ndarray:
    """Whom each draw gives more than usual, by the value of a view today."""
    floor, cap = map(np.asarray, share_limits(problem))
    values = map_problems(Partial(_value_per_view), batch)
    shares = np.stack([threshold_plan(value, floor, cap, 1.0) for value in values])
    return shares > np.asarray(usual_shares(problem)) * (1 + 1e-9)


def _beyond_the_data(problem: Problem, record: CalibrationRecord, traffic: np.ndarray) -> list[str]:
    """The intervals take the growth law as true, however far the plan goes beyond the history."""
    known = dict(zip(record.draws.names, record.seen_traffic, strict=True))
    seen = np.array([known.get(name, np.inf) for name in problem.labels])
    is_far = traffic > _FAR * seen
    if not is_far.any():
        return []
    return [
        f"The plan gives {some(problem.labels, is_far)} over {_FAR} times the traffic of their "
        "whole history, which cannot show that the fit holds there; --min-ratio and --max-ratio "
        "keep a plan near usual traffic."
    ]


def drawn_problems(problem: Problem, draws: Draws) -> Problem:
    """One batch: the problem itself, and then each draw. A creator added since stays as it is."""
    column, count = draws.columns(problem.labels), draws.count + 1
    batch = jax.tree.map(
        lambda leaf: np.broadcast_to(leaf, (count, *leaf.shape)), anonymous(problem)
    )
    changes = {}
    for field, logs in draws.log_ratios().items():
        if getattr(problem, field, None) is None:
            continue
        ratios = np.exp(np.vstack([0 * logs[:1], logs]))
        if field == "fee":
            changes[field] = batch.fee * ratios[:, 0]
        else:
            changes[field] = np.asarray(each(problem, field)) * np.where(
                column < 0, 1, ratios[:, column]
            )
    changes["capacity"] = np.maximum(changes.get("capacity", batch.capacity), batch.followers)
    return unchecked(batch, **changes)


def map_problems(
    function: Callable[[Problem], Any],
    batch: Problem,
    progress: Progress | None = None,
) -> Any:
    """A function of each problem in a batch. One a device at a time, so memory stays flat."""
    count, devices, rounds = len(batch.fee), jax.device_count(), []
    for first in range(0, count, devices):
        rounds.append(sweep(function, _draws_of(batch, slice(first, first + devices))))
        if progress:
            progress(min((first + devices) / count, 1), "weighing each draw")
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *rounds)


def _draws_of(batch: Problem, draws: slice) -> Problem:
    return jax.tree.map(lambda leaf: leaf[draws], batch)


def traffic_by_index(problem: Problem, period: Float[Array, ""]) -> Float[Array, " creators"]:
    """The index rule's plan if churn and the lift only scale the fee, cut to the share limits."""
    lifetime = problem.discount_rate / (problem.discount_rate + each(problem, "churn").mean())
    steady = jnp.maximum(problem.traffic_until(period) / period, 1e-100)
    limits = dict.fromkeys(
        ("churn", "min_share", "max_share", "min_ratio", "max_ratio", "horizon", "lift")
    )
    base = unchecked(
        problem, fee=problem.fee * lifetime * each(problem, "lift")[0], traffic=steady, **limits
    )
    floor, cap = (steady * period * share for share in share_limits(problem))
    return plan(base, period, "index", throw=False).traffic.clip(floor, cap)

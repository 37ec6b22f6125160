"""Carry the uncertainty of a fit to the decision."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxalloc._growth import bass_gain, creators
from jaxalloc._io.files.record import CalibrationRecord, Draws, Outlook
from jaxalloc._policies.base import Policy
from jaxalloc._policies.splits import Myopic
from jaxalloc._problem import Problem, anonymous, departures, each, share_limits, unchecked
from jaxalloc._revenue import stock
from jaxalloc._solution import Solution
from jaxalloc.solvers._calibration.intervals import estimate, some
from jaxalloc.solvers._evaluate import evaluate
from jaxalloc.solvers._plan import checked_period, plan
from jaxalloc.solvers._solve import solve
from jaxalloc.solvers._sweep import sweep

# Beyond these sizes transcription, and then replaying it under each draw, take minutes.
_MOST_TRANSCRIBED = 300
_MOST_REPLAYS = 40
_FAR = 10
# Discounted times δt, dense early where the switches crowd, and the trapezoid rule in their log.
CLOCK = np.geomspace(1e-7, 40, 200)
_WEIGHTS = np.log(CLOCK[1] / CLOCK[0]) * CLOCK * np.exp(-CLOCK)


def outlook(
    problem: Problem,
    record: CalibrationRecord,
    period: float,
    solution: Solution | None = None,
    progress: Callable[[float, str], None] | None = None,
) -> Outlook:
    """What the fitted schedule earns under each draw, and whom that draw's own optimum serves.

    Re-optimising the NPV under each draw would count on knowledge that nobody has.
    """
    length, batch = checked_period(problem, period), drawn_problems(problem, record.draws)
    notes, worth = [], None
    if not departures(problem):
        solution = solution if solution and solution.method == "index" else solve(problem)
        exposure = solution.exposure_at(CLOCK / float(problem.discount_rate))
        judge = Partial(assess, exposure=exposure, period=length)
        npv, gain, traffic = map_problems(judge, batch, progress)
        # The exact NPV is known for the estimate, which takes out the quadrature's error.
        error = npv[0] - float(solution.npv)
        worth = npv - error, np.where(np.abs(gain) < 1e-10 * npv, 0, gain)
    else:
        traffic = map_problems(Partial(traffic_by_index, period=length), batch, progress)
        notes.append(f"With {' and '.join(departures(problem))}, the chances are approximate.")
        if solution is not None or problem.size <= _MOST_TRANSCRIBED:
            policy = (solution or solve(problem, throw=False, progress=progress)).policy
            few = _draws_of(batch, slice(_MOST_REPLAYS + 1))
            worth = map_problems(Partial(replay, policy=policy), few, progress)
    chances = tuple((traffic[1:] > 0).mean(axis=0).round(4).tolist())
    notes += _beyond_the_data(problem, record, traffic[0])
    if worth is None or not np.isfinite(worth).all():
        notes.append("The problem is too large or too stiff for an interval on the NPV.")
        return Outlook(float(period), chances, None, None, " ".join(notes))
    if "undetermined" in record.basis.get("capacity", ""):
        notes.append("Capacity is unknown, so the long run in these figures rests on a guess.")
    npv, gain = (estimate(values[0], values[1:]) for values in worth)
    return Outlook(float(period), chances, npv, gain, " ".join(notes))


def _beyond_the_data(problem: Problem, record: CalibrationRecord, traffic: np.ndarray) -> list[str]:
    """The intervals take the growth law as true, however far the plan goes beyond the history."""
    known = dict(zip(record.draws.names, record.seen_traffic, strict=True))
    seen = np.array([known.get(name, np.inf) for name in problem.labels])
    is_far = traffic > _FAR * seen
    if not is_far.any():
        return []
    return [
        f"The plan gives {some(problem.labels, is_far)} over {_FAR} times the traffic of their "
        "whole history, which cannot show that the fit holds there; max_share caps that."
    ]


def drawn_problems(problem: Problem, draws: Draws) -> Problem:
    """One batch: the problem itself, and then each draw. A creator added since stays as it is."""
    place = {name: number for number, name in enumerate(draws.names)}
    column = np.array([place.get(name, -1) for name in problem.labels])
    count = draws.count + 1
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
    progress: Callable[[float, str], None] | None = None,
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


def assess(
    problem: Problem, exposure: Float[Array, "clock creators"], period: Float[Array, ""]
) -> tuple[Array, Array, Array]:
    """A path's NPV in a base problem, its gain over myopic, and the optimum's first period."""
    npv, gain = _beside_myopic(problem, exposure)
    return npv, gain, traffic_by_index(problem, period)


@jax.jit
def path_npv(problem: Problem, exposure: Float[Array, "clock creators"]) -> Float[Array, ""]:
    """The NPV in a base problem of exposures at the times `CLOCK`/δ."""
    count, kappa = each(problem, "count"), problem.fee / problem.discount_rate
    won = count * bass_gain(problem.followers, exposure / count, creators(problem))
    return stock(problem) + _WEIGHTS @ ((exposure + kappa * won) @ problem.capability)


@jax.jit
def _beside_myopic(problem: Problem, exposure: Array) -> tuple[Array, Array]:
    shares = Myopic()(jnp.zeros(()), problem.followers, problem)
    myopic = jnp.outer(CLOCK * problem.traffic / problem.discount_rate, shares)
    npv = path_npv(problem, exposure)
    return npv, npv - path_npv(problem, myopic)


def traffic_by_index(problem: Problem, period: Float[Array, ""]) -> Float[Array, " creators"]:
    """The index rule's plan if churn only shortens a follower's life, cut to the share limits."""
    lifetime = problem.discount_rate / (problem.discount_rate + each(problem, "churn").mean())
    steady = jnp.maximum(problem.traffic_until(period) / period, 1e-100)
    limits = dict.fromkeys(("churn", "min_share", "max_share", "horizon"))
    base = unchecked(problem, fee=problem.fee * lifetime, traffic=steady, **limits)
    floor, cap = (steady * period * share for share in share_limits(problem))
    return plan(base, period, "index", throw=False).traffic.clip(floor, cap)


def replay(problem: Problem, policy: Policy) -> tuple[Array, Array]:
    """A policy's NPV, and its gain over myopic."""
    npv, myopic = (evaluate(problem, rule, 1e-6).npv for rule in (policy, Myopic()))
    return npv, npv - myopic

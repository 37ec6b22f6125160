"""The exact plan for creators who are shared out among processes."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxalloc._core.status import Status
from jaxalloc._creators.growth import bass_gain
from jaxalloc._creators.plan import Plan
from jaxalloc._creators.problem import Problem, anonymous, creators, each, select, unchecked
from jaxalloc._creators.water_filling import allocate
from jaxalloc.solvers._index.gittins import index_levels
from jaxalloc.solvers._index.solve import moment_exactly
from jaxalloc.solvers._runtime.processes import checksums, require_same, shard, whole


def plan_in_parts(problem: Problem, period: Float[Array, ""]) -> Plan:
    """The plan of a base problem that every process holds. Each works on a part of the creators."""
    nameless = anonymous(problem)
    require_same([checksums(nameless), float(period), problem.types], "the problem or the period")
    # What pads a shard cannot grow and earns less than any creator, so it is never served.
    least = min(1.0, float(np.min(np.minimum(problem.capability, problem.capacity))))
    fillers = dict.fromkeys(("capability", "capacity"), least / 2)
    fillers |= dict.fromkeys(("followers", "conversion", "word_of_mouth"), 0.0)
    fillers |= {} if problem.count is None else {"count": 1.0}
    columns = {
        field: shard(np.asarray(each(problem, field)), filler) for field, filler in fillers.items()
    }
    # Usual traffic plays no part in the plan, and is not padded.
    on_host = jax.device_get(unchecked(nameless, usual_traffic=None))
    found = whole(_side_by_side(unchecked(on_host, **columns), period))
    traffic, followers, is_launching = (np.array(column[: problem.size]) for column in found)

    # Those who were launched together share their traffic again, one after another.
    tied = np.flatnonzero(is_launching)
    has_tied_members = len(tied) > 0 and problem.count is not None
    if len(tied) > 1 or has_tied_members:
        end = moment_exactly(select(problem, tied), traffic[tied].sum() / problem.traffic)
        traffic[tied], followers[tied] = end.exposure, end.followers
    status = Status.converged if np.isfinite(traffic.sum()) else Status.invalid_problem
    return Plan(
        problem=problem,
        period=period,
        traffic=traffic,  # type: ignore[arg-type]
        followers_after=followers,  # type: ignore[arg-type]
        status=status,  # type: ignore[arg-type]
        method="index",
    )


@jax.jit
def _side_by_side(problem: Problem, period: Float[Array, ""]) -> tuple[Array, Array, Array]:
    """Traffic, followers and who is in mid-launch, with those who tie launched together.

    Launching them in turn takes a running sum, which XLA partitions at quadratic cost.
    """
    levels = dataclasses.replace(index_levels(problem), in_turn=False)
    allocation = allocate(levels, problem.traffic * period)
    own = allocation.exposure / each(problem, "count")
    won = bass_gain(problem.followers, own, creators(problem))
    return allocation.exposure, problem.followers + won, allocation.launch > 0

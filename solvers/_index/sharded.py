"""The exact plan for creators who are shared out among processes."""

import dataclasses
import itertools

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxalloc._exact.water_filling import allocate
from jaxalloc._growth import bass_gain
from jaxalloc._plan import Plan
from jaxalloc._problem import Problem, creators, each, select, unchecked
from jaxalloc._status import Status
from jaxalloc.solvers._index.gittins import index_levels
from jaxalloc.solvers._index.solve import moment_exactly
from jaxalloc.solvers._processes import along_first_axis, from_each, require_same, whole


def own_part(problem: Problem) -> Problem:
    """This process's run of the creators of a problem that every process holds."""
    entries = np.array_split(np.arange(problem.size), jax.process_count())[jax.process_index()]
    names = problem.names and tuple(problem.names[entry] for entry in entries)
    return unchecked(select(problem, entries), names=names)


def plan_in_parts(part: Problem, period: Float[Array, ""]) -> Plan:
    """The plan of the base problem whose creators are those of each process's `part`, in order."""
    platform = [float(value) for value in (part.traffic, part.fee, part.discount_rate, period)]
    require_same([*platform, part.types], "the period or the platform's values")
    least = float(np.min(np.minimum(part.capability, part.capacity), initial=1.0))
    sizes, smallest, has_types = zip(
        *from_each([part.size, least, part.count is not None]), strict=True
    )
    padding = -max(sizes) % jax.local_device_count()
    length = max(sizes) + padding
    # Shards are of one length. What fills them cannot grow and earns less than any creator, so it
    # is never served.
    fillers = dict.fromkeys(("capability", "capacity"), min(smallest) / 2)
    fillers |= dict.fromkeys(("followers", "conversion", "word_of_mouth"), 0.0)
    fillers |= {"count": 1.0} if any(has_types) else {}
    sharded = {
        field: jax.make_array_from_process_local_data(
            along_first_axis(), np.append(each(part, field), np.full(length - part.size, filler))
        )
        for field, filler in fillers.items()
    }
    found = _side_by_side(unchecked(part, names=None, **sharded), period)

    is_creator = (np.arange(length) < np.array(sizes)[:, None]).ravel()
    fields, (traffic, followers, is_launching) = jax.tree.map(
        lambda column: column[is_creator], whole((sharded, found))
    )
    names = None if part.names is None else list(itertools.chain(*from_each(part.names)))
    problem = part.replace(**fields, names=names)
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
        traffic=traffic,
        followers_after=followers,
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

"""The numeric plan for creators who are shared out among processes."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxalloc._categories import Categories
from jaxalloc._flow import interval_flow
from jaxalloc._limits import limits_of
from jaxalloc._plan import Plan
from jaxalloc._pricing import suits_a_table
from jaxalloc._problem import (
    PER_CREATOR,
    Problem,
    anonymous,
    each,
    effective_traffic,
    limit_fields_in_numpy,
    unchecked,
)
from jaxalloc.solvers._algorithm import Progress
from jaxalloc.solvers._processes import checksums, require_same, shard, whole
from jaxalloc.solvers._transcription.creators.many.optimise import optimise_many
from jaxalloc.solvers._transcription.creators.solve import (
    creator_model,
    default_tolerance,
    has_many,
    has_no_choice,
    usual_schedule,
)
from jaxalloc.solvers._transcription.settings import Choices, Settings


def can_shard(problem: Problem, choices: Choices) -> bool:
    """Whether the solver for many creators takes the problem as it is."""
    by_ddp = has_many(problem) and choices.optimiser is None
    splits_types_evenly = problem.count is None or problem.types == "even"
    limits = limits_of(limit_fields_in_numpy(problem), problem.size)
    has_choice = not has_no_choice(limits.floor, limits.cap)
    # Without a table, every step of the nested search for prices would be an exchange.
    has_few_exchanges = not limits.is_joint or suits_a_table(limits)
    return by_ddp and splits_types_evenly and has_choice and has_few_exchanges


def plan_in_shards(
    problem: Problem, period: Float[Array, ""], choices: Choices, progress: Progress | None
) -> Plan:
    """The plan, in every process.

    Each holds the problem, but of the far larger schedule only its own creators' part.
    """
    local = jax.tree.map(np.asarray, unchecked(anonymous(problem), count=each(problem, "count")))
    inputs = [checksums(local), float(period), choices.tolerance]
    require_same(inputs, "the problem, the period or the tolerance")

    # What pads a shard is an entry without members.
    columns: dict[str, Any] = {
        field: shard(getattr(local, field), filler=0.0 if field == "count" else None)
        for field in PER_CREATOR
        if np.ndim(getattr(local, field))
    }
    if local.category is not None:
        columns["category"] = Categories(local.category.names, shard(local.category.codes))
    model = creator_model(unchecked(local, **columns), np.asarray(period))
    start = None if problem.diminishing_returns is None else usual_schedule(model)
    found = optimise_many(model, Settings(choices, default_tolerance(problem)), start, progress)

    nodes = np.asarray(found.nodes)
    budgets = np.diff(problem.traffic_until(np.minimum(nodes, period)))
    # The followers are carried from the last node before the period's end.
    row = max(int(np.searchsorted(nodes, period)) - 1, 0)
    worth = np.diff(np.minimum(nodes, period)) / float(period) @ found.switching_values
    parts = whole((budgets @ found.shares, found.states[row], found.shares[row], worth))
    traffic, followers, shares, worth = (part[: problem.size] for part in parts)
    rates = effective_traffic(problem, problem.traffic_at(nodes[row]), shares)
    followers = interval_flow(problem, followers, period - nodes[row], rates)[-1]
    return Plan(
        problem=problem,
        period=period,
        traffic=traffic,
        followers_after=followers,
        status=jax.tree.map(np.asarray, found.status),
        method="transcription",
        solution=None,
        _npv=float(found.value),
        _worth=worth,
    )

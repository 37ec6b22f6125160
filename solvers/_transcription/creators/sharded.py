"""The numeric plan for creators who are shared out among processes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxalloc._core.status import Status
from jaxalloc._core.time_grid import Nodes
from jaxalloc._creators.flow import PerInterval, interval_flow
from jaxalloc._creators.plan import Plan
from jaxalloc._creators.problem import (
    PER_CREATOR,
    Problem,
    anonymous,
    each,
    effective_traffic,
    limit_fields_in_numpy,
    unchecked,
)
from jaxalloc._limits.categories import Categories
from jaxalloc._limits.limits import limits_of
from jaxalloc._limits.pricing import suits_a_table
from jaxalloc.solvers._algorithm import Progress
from jaxalloc.solvers._runtime.processes import (
    along_first_axis,
    checksums,
    require_same,
    shard,
    whole,
)
from jaxalloc.solvers._transcription.creators.integration import follower_fees, integrated_npv
from jaxalloc.solvers._transcription.creators.many.optimise import optimise_many
from jaxalloc.solvers._transcription.creators.model import CreatorModel
from jaxalloc.solvers._transcription.creators.solve import (
    creator_model,
    default_tolerance,
    has_many,
    has_no_choice,
    scoring_tolerance,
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
    settings = Settings(choices, default_tolerance(problem))
    found = optimise_many(model, settings, start, progress)
    npv = float(_scored_in_shards(model, found.nodes, found.shares, settings))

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
        status=jax.tree.map(
            np.asarray, found.status if np.isfinite(npv) else Status.integration_failed
        ),
        method="transcription",
        solution=None,
        _npv=jnp.asarray(npv),
        _worth=worth,
    )


@jax.jit
def _scored_in_shards(
    model: CreatorModel, nodes: Nodes, shares: PerInterval, settings: Settings
) -> Float[Array, ""]:
    """The NPV by diffrax. Each device integrates its own creators, with steps of its own."""
    sharding = along_first_axis()

    def fees_of(problem: Problem, rates: PerInterval, tail: Array, *rest: Any) -> Array:
        def on_device(columns: dict[str, Array], rates: Array, tail: Array) -> Array:
            return follower_fees(unchecked(problem, **columns), rates.T, tail, *rest)

        fields = {field: getattr(problem, field) for field in PER_CREATOR}
        columns = {field: value for field, value in fields.items() if np.ndim(value)}
        specs = {"in_specs": sharding.spec, "out_specs": sharding.spec}
        spread = jax.shard_map(on_device, mesh=sharding.mesh, check_vma=False, **specs)  # type: ignore[call-overload]
        return spread(columns, rates.T, tail)

    tolerance = scoring_tolerance(settings)
    return integrated_npv(model, nodes, shares, tolerance, settings.integrator, fees_of)

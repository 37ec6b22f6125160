"""Find the best schedule of a model, and what the first-order conditions say of it."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxalloc._checks import is_traced
from jaxalloc._flow import PerInterval
from jaxalloc._memory import require_memory
from jaxalloc._status import Status
from jaxalloc.solvers._algorithm import Progress
from jaxalloc.solvers._compiling import compiled
from jaxalloc.solvers._transcription.model import Model, Nodes
from jaxalloc.solvers._transcription.rounds import (
    MAX_ROUNDS,
    Iterate,
    advance,
    final_barrier,
    from_even_split,
    from_schedule,
)
from jaxalloc.solvers._transcription.settings import Settings

_MOST_AT_FIRST, _MOST_INTERVALS = 256, 1024
_ARRAYS = 200  # of one value an interval and creator, at the peak
_HOLD = 16.0  # in units of 1/δ; later, the end of an endless mesh distorts the shares
# A plan is accurate once a further step moves less than this part of the period's traffic.
MISALLOCATED = 3e-3
_CLEARED = np.array([1, 0.1, 0.01, 1e-3, 0])


class Optimum(NamedTuple):
    """A schedule with its multipliers. Values per unit are in the money of their own time.

    Attributes:
        nodes: the mesh.
        shares: the shares on it.
        states: the state as each interval begins.
        value: the objective.
        costates: the worth of one more unit of state as each interval begins.
        switching_values: the worth of one more unit of traffic to each creator in each interval.
        price: that worth to the marginal creator.
        optimality_gap: the most that any other shares gain to first order, as a fraction.
        shortfall: the estimated loss to the mesh, as a fraction.
        steps: the optimiser's steps.
        status: how the rounds ended.
    """

    nodes: Nodes
    shares: PerInterval
    states: Float[Array, "intervals states"]
    value: Float[Array, ""]
    costates: Float[Array, "intervals states"]
    switching_values: PerInterval
    price: Float[Array, " intervals"]
    optimality_gap: Float[Array, ""]
    shortfall: Float[Array, ""]
    steps: Int[Array, ""]
    status: Status


def optimise(
    model: Model,
    settings: Settings,
    start: tuple[Nodes, PerInterval] | None,
    progress: Progress | None,
) -> Optimum:
    """Iterate on ever larger meshes until the tolerance is met.

    Under a trace the size cannot depend on the values, so one generous mesh is used.
    """
    traced, aim = is_traced(model, start), settings.tolerance
    wanted = 20 * model.fineness * len(model.floor) ** 0.6 * (5e-6 / aim) ** (1 / 5)
    intervals = min(max(2 ** math.ceil(math.log2(wanted)), 32), _MOST_AT_FIRST)
    require_memory(
        8 * _ARRAYS * intervals * len(model.floor),
        f"Training {len(model.floor):,} creators with this optimiser",
        "Leave out the optimiser: the default needs far less.",
    )
    if traced:
        intervals = min(4 * intervals, 512)
    if start is None:
        iterate = from_even_split(model, intervals)
    else:
        iterate = from_schedule(model, *start, np.int64(0), intervals)
    if traced:
        return _conclude(model, advance(model, iterate, settings, np.int64(MAX_ROUNDS)), aim)
    done = 0.0
    while True:
        if progress is not None:
            progress(done, f"training on {intervals} intervals")
            done += (0.85 - done) / 6
        iterate = advance(model, iterate, settings, np.int64(1 if progress else MAX_ROUNDS))
        now = jax.device_get(iterate)  # Each comparison would otherwise be compiled.
        if not now.finished:
            continue
        is_spent = intervals >= _MOST_INTERVALS or now.steps >= settings.max_steps
        if now.converged or is_spent or np.isnan(now.shortfall):
            return _conclude(model, iterate, aim)
        # Doubling quarters the error, and every size on the way would have to be compiled.
        intervals = min(intervals * (2 if now.shortfall < 4 * aim else 4), _MOST_INTERVALS)
        iterate = from_schedule(model, iterate.nodes, iterate.shares, iterate.steps, intervals)


@compiled
def _conclude(model: Model, iterate: Iterate, tolerance: ArrayLike) -> Optimum:
    """Clear the barrier's residue from the shares, as far as that leaves them optimal.

    Under heavy traffic even a tiny share does real work, and must stay.
    """
    # The barrier makes room times the gap in value equal barrier/n; the smaller factor is the zero.
    residue = jnp.sqrt(final_barrier(tolerance) / len(model.floor))
    trials = jax.lax.map(lambda part: _examine(model, iterate, part * residue), _CLEARED)
    gaps = trials.optimality_gap
    first = jnp.argmax(gaps <= jnp.maximum(tolerance, 2 * gaps.min()))
    return jax.tree.map(lambda field: field[first], trials)


def _examine(model: Model, iterate: Iterate, residue: Array) -> Optimum:
    nodes, shares = iterate.nodes, _at_limits(model, iterate.shares, residue)
    held = (model.discount_rate * (nodes[1:] - model.start) < _HOLD).sum()
    shares = shares[jnp.minimum(jnp.arange(len(shares)), held)]
    found, volumes = model.sensitivities(nodes, shares), model.volumes(nodes)
    values = found.gradient / jnp.where(volumes > 0, volumes, 1.0)[:, None]
    price, gains = model.first_order_gain(values, shares)
    status = Status.where(iterate.is_reordered, Status.local_optimum, Status.not_converged)
    status = Status.where(iterate.converged, Status.converged, status)
    return Optimum(
        nodes=nodes,
        shares=shares,
        states=found.states[:-1],
        value=iterate.best,
        costates=found.costates * jnp.exp(model.discount_rate * nodes[:-1, None]),
        switching_values=values,
        price=price,
        optimality_gap=volumes @ gains / iterate.scale,
        shortfall=iterate.shortfall,
        steps=iterate.steps,
        status=Status.where(jnp.isnan(iterate.shortfall), Status.integration_failed, status),
    )


def _at_limits(model: Model, shares: PerInterval, residue: Array) -> PerInterval:
    """Put on its limit each share that is within `residue` of it."""
    below, above = shares - model.floor, model.cap - shares
    near = jnp.minimum(residue, (model.cap - model.floor) / 100)
    snapped = jnp.where(below < near, model.floor, jnp.where(above < near, model.cap, shares))
    missing = 1 - snapped.sum(1, keepdims=True)
    room = jnp.minimum(snapped - model.floor, model.cap - snapped)
    total = room.sum(1, keepdims=True)
    spread = snapped + missing * room / jnp.where(total > 0, total, 1.0)
    fits = jnp.abs(missing) <= total + 1e-14
    return jnp.clip(jnp.where(fits, spread, model.feasible(shares)), model.floor, model.cap)


def final_status(is_valid: Array, integration: Status, optimisation: Status) -> Status:
    """The first thing that went wrong, if any."""
    status = Status.where(integration == Status.converged, optimisation, integration)
    return Status.where(is_valid, status, Status.invalid_problem)

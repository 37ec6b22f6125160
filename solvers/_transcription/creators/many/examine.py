"""Read the multipliers of a rollout, and estimate what its mesh loses, in one pass backwards."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxalloc._core.status import Status
from jaxalloc._core.time_grid import Nodes
from jaxalloc._creators.flow import HALVES, PerInterval
from jaxalloc._creators.problem import each, effective_slope, growth_rate
from jaxalloc._limits.pricing import Prices
from jaxalloc.solvers._transcription.creators.many.ddp import Rollout, adjoint, volume
from jaxalloc.solvers._transcription.creators.many.tuning import MANY
from jaxalloc.solvers._transcription.creators.model import CreatorModel
from jaxalloc.solvers._transcription.mesh import is_break, switching_loss

# The drift of `mesh.Halves` is this part of a switching value's fall over the whole interval: the
# halves' middles are half of it apart, each has half of the traffic, and the difference is halved.
_DRIFT_OF_FALL = 1 / 8


class Examination(NamedTuple):
    """The fields of an `Optimum` that a rollout does not hold, and each interval's error."""

    value: Float[Array, ""]
    costates: PerInterval
    switching_values: PerInterval
    prices: Prices
    optimality_gap: Float[Array, ""]
    shortfall: Float[Array, ""]
    status: Status
    errors: Float[Array, " intervals"]


@jax.jit
def examine(
    model: CreatorModel, nodes: Nodes, rollout: Rollout, settled: ArrayLike, tolerance: ArrayLike
) -> Examination:
    """Examine a rollout. It has converged if the steps `settled`, and the mesh loses little."""
    problem = model.problem
    intervals = model.intervals(nodes)
    count = jnp.maximum(each(problem, "count"), 1)
    last = len(rollout.shares) - 1
    jump_counts = ~is_break(model, nodes)

    def step_back(later: tuple[Array, Array, Prices], row: tuple[Any, ...]) -> tuple[tuple, tuple]:
        costate, view_worth_at_end, later_prices = later
        place, interval, followers, shares = row
        costate, switching_values = adjoint(model, interval, followers, shares, costate)
        prices, gap = model.prices_and_gain(switching_values, shares, later_prices)
        current_costate = costate * jnp.exp(model.discount_rate * interval.start) / count

        view_worth_at_start = current_costate * growth_rate(problem, followers)
        drift = (view_worth_at_start - view_worth_at_end) * _DRIFT_OF_FALL
        if problem.diminishing_returns is not None:
            drift = drift * jnp.minimum(effective_slope(problem, shares), MANY.steepest_slope)
        jump_at_start = jnp.abs(rollout.shares[jnp.maximum(place - 1, 0)] - shares)
        jump_at_end = jnp.abs(rollout.shares[jnp.minimum(place + 1, last)] - shares)
        jumps = jump_counts[place] * jump_at_start + jump_counts[place + 1] * jump_at_end
        loss = switching_loss(drift, jumps, shares)
        of_interval = (current_costate, switching_values, prices, gap, loss)
        return (costate, view_worth_at_start, prices), of_interval

    last_prices = Prices.single(problem.capability.max(), model.limits)
    at_last_node = (model.final_costate, jnp.zeros_like(rollout.last_followers), last_prices)
    rows = (jnp.arange(last + 1), intervals, rollout.followers, rollout.shares)
    _, found = jax.lax.scan(step_back, at_last_node, rows, reverse=True)
    costates, switching_values, prices, gaps, losses = found

    earned, afterwards = model.integrated(nodes, rollout.shares, HALVES)
    npv = earned.sum() + afterwards
    volumes = volume(intervals)
    errors = MANY.hidden_loss * volumes * losses + jnp.abs(earned - rollout.earned)
    shortfall = errors.sum() / model.scale(npv)
    has_converged = settled & (shortfall <= tolerance)
    status = Status.where(has_converged, Status.converged, Status.not_converged)
    return Examination(
        value=npv,
        costates=costates,
        switching_values=switching_values,
        prices=prices,
        optimality_gap=volumes @ gaps / model.scale(npv),
        shortfall=shortfall,
        status=Status.where(jnp.isnan(shortfall), Status.integration_failed, status),
        errors=errors,
    )

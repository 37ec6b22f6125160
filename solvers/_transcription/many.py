"""Find the best schedule for many creators, in time and memory linear in their number."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxalloc._checks import is_traced
from jaxalloc._flow import HALVES, PerInterval
from jaxalloc._memory import memory_limit, require_memory
from jaxalloc._problem import each, growth_rate
from jaxalloc._status import Status
from jaxalloc.solvers._algorithm import Progress
from jaxalloc.solvers._transcription.creators import CreatorModel
from jaxalloc.solvers._transcription.ddp import Path, adjoint, backward, forward, roll_out, volume
from jaxalloc.solvers._transcription.look_ahead import look_ahead
from jaxalloc.solvers._transcription.mesh import adapt, resample, switching_loss, with_breaks
from jaxalloc.solvers._transcription.model import Nodes
from jaxalloc.solvers._transcription.optimum import MISALLOCATED, Optimum
from jaxalloc.solvers._transcription.pricing import best_shares
from jaxalloc.solvers._transcription.settings import Settings

_INTERVALS, _MOST_INTERVALS = 64, 2048
_MAX_STEPS = 200  # on one mesh
_FIRST = 2e-3  # the first interval, in units of 1/δ: a week at 10 % a year
# A step that is damped less than the first is close to Newton's. One that gains nothing though
# damped as much as the second shows that nothing is left to gain.
_LIGHT, _HEAVY = 0.05, 30.0
_DAMPING = 0.1  # at the start
_NARROW = 5.0  # caps that sum to less leave no room for a launch in one push
# Arrays of one value an interval and creator at the peak, and the bytes that JAX itself takes.
_ARRAYS, _OVERHEAD = 10, 2**30


class _Iterate(NamedTuple):
    path: Path
    damping: Float[Array, ""]
    own_damping: Float[Array, " creators"]
    direction: Float[Array, " creators"]
    steps: Int[Array, ""]
    settled: Bool[Array, ""]


def memory_needed(size: int, intervals: int) -> float:
    """The bytes that one process needs for so many creators and intervals."""
    return _OVERHEAD + 8 * _ARRAYS * intervals * size / jax.process_count()


def optimise_many(
    model: CreatorModel,
    settings: Settings,
    start: tuple[Nodes, PerInterval] | None,
    progress: Progress | None,
) -> Optimum:
    """Iterate on a geometric mesh, and refine that while it loses more than the tolerance.

    Under a trace the mesh cannot depend on the values, so one generous mesh is used.
    """
    traced, size, aim = is_traced(model, start), len(model.floor), settings.tolerance
    intervals = _INTERVALS * (4 if traced and size <= 10_000 else 1)
    require_memory(
        memory_needed(size, intervals + len(model.breaks)),
        f"Solving for {size:,} creators",
        "Group small creators into types with `count`, or plan on several machines.",
    )
    nodes = _geometric_nodes(model, intervals)
    if start is not None:
        path = _from_schedule(model, *start, nodes)
    elif traced or model.cap.sum() > _NARROW:
        path = _look_ahead(model, nodes)
    else:
        path = _from_even_split(model, nodes)
    if traced:
        state = jax.lax.while_loop(
            partial(_goes_on, budget=settings.max_steps),
            lambda state: _step(model, nodes, state, aim),
            _begin(path, _DAMPING),
        )
        return _optimum(model, nodes, state, state.steps, aim)[0]
    state, steps, rounds = _begin(path, _DAMPING if start is None else _LIGHT), 0, 0
    del path
    while True:
        while _goes_on(state, settings.max_steps - steps + state.steps):
            if progress is not None:
                words = f"step {steps + 1}, on {len(nodes) - 1} intervals"
                progress(0.9 * steps / (steps + 3), words)
            state, steps = _step(model, nodes, state, aim), steps + 1
        optimum, errors = _optimum(model, nodes, state, np.int64(steps), aim)
        # The nodes are moved once before there are more of them.
        intervals *= 2 if rounds or optimum.shortfall > 4 * aim else 1
        fits = intervals <= _MOST_INTERVALS and memory_needed(size, intervals) <= memory_limit()
        if not (optimum.shortfall > aim and fits and steps < settings.max_steps):
            return optimum
        onto, shares = _adapt(model, nodes, errors, intervals), state.path.shares
        del optimum, state
        state = _begin(_from_schedule(model, nodes, shares, onto), _DAMPING)
        nodes, rounds = onto, rounds + 1
        del shares


@partial(jax.jit, static_argnames="intervals")
def _geometric_nodes(model: CreatorModel, intervals: int) -> Nodes:
    span = model.end - model.start
    first = jnp.minimum(_FIRST / model.discount_rate, span / 20) * _INTERVALS / intervals
    if model.period is not None:
        first = jnp.minimum(first, model.period / 2)
    nodes = model.start + jnp.append(0.0, jnp.geomspace(first, span, intervals))
    return with_breaks(model, nodes)


_adapt = jax.jit(adapt, static_argnums=3)
_look_ahead = jax.jit(look_ahead)


@jax.jit
def _from_even_split(model: CreatorModel, nodes: Nodes) -> Path:
    shares = model.even_split
    return roll_out(model, nodes, lambda *_: shares, None)


@jax.jit
def _from_schedule(model: CreatorModel, nodes: Nodes, shares: PerInterval, onto: Nodes) -> Path:
    rows = resample(model, nodes, shares, onto)
    return roll_out(model, onto, lambda followers, interval, row: row, rows)


def _begin(path: Path, damping: float) -> _Iterate:
    none = jnp.zeros_like(path.last), jnp.zeros_like(path.last)
    return _Iterate(path, np.float64(damping), *none, np.int64(0), np.bool_(False))  # type: ignore[arg-type]


def _goes_on(state: _Iterate, budget: ArrayLike) -> Array:
    return (
        ~state.settled
        & (state.steps < jnp.minimum(budget, _MAX_STEPS))
        & jnp.isfinite(state.path.value)
    )


@partial(jax.jit, donate_argnames="state")
def _step(model: CreatorModel, nodes: Nodes, state: _Iterate, tolerance: ArrayLike) -> _Iterate:
    """One Levenberg–Marquardt step: kept, and the damping eased, if it raises the objective."""
    path, damping = state.path, state.damping
    trial = forward(model, nodes, path, backward(model, nodes, path, damping + state.own_damping))
    # Creators near the price would else be served and dropped in turn, for ever.
    direction = jnp.ones(len(nodes) - 1) @ trial.shares - jnp.ones(len(nodes) - 1) @ path.shares
    reversed_ = (direction * state.direction < 0) & (state.steps > 1)
    own = jnp.where(reversed_, jnp.clip(3 * state.own_damping, 0.5, 10), state.own_damping / 2)
    gain = (trial.value - path.value) / model.scale(path.value)
    settled = (damping <= _LIGHT) & (jnp.abs(gain) < tolerance / 10)
    if model.period is not None:
        part = model.traffic(nodes) * jnp.diff(nodes) * (nodes[1:] <= model.period)
        moved = jnp.abs(part @ trial.shares - part @ path.shares).sum() / 2
        settled &= moved <= MISALLOCATED * part.sum()
    return _Iterate(
        jax.tree.map(partial(jnp.where, gain > 0), trial, path),
        jnp.where(gain > 0, jnp.maximum(damping / 3, 1e-9), damping * 5),
        own,
        jnp.where(gain > 0, direction, state.direction),
        state.steps + 1,
        settled | ((damping >= _HEAVY) & ~(gain > 1e-13)),
    )


def _optimum(
    model: CreatorModel, nodes: Nodes, state: _Iterate, steps: Any, tolerance: ArrayLike
) -> tuple[Optimum, Array]:
    """The schedule with its multipliers, and each interval's error."""
    path = state.path
    found, errors = _examine(model, nodes, path, state.settled, tolerance)
    found |= {"shares": path.shares, "states": path.followers}
    return Optimum(nodes=nodes, steps=jnp.asarray(steps), **found), errors


@jax.jit
def _examine(
    model: CreatorModel, nodes: Nodes, path: Path, settled: Array, tolerance: ArrayLike
) -> tuple[dict[str, Any], Array]:
    problem, intervals = model.problem, model.intervals(nodes)
    count, last = jnp.maximum(each(problem, "count"), 1), len(path.shares) - 1
    # At a break the shares may jump at no loss.
    is_smooth = ~(nodes[:, None] == model.breaks).any(1)

    def retreat(later: tuple[Array, ...], row: tuple[Any, ...]) -> tuple[tuple, tuple]:
        (costate, at_end, guess), (place, interval, followers, shares) = later, row
        costate, value = adjoint(model, interval, followers, shares, costate)
        price, best = best_shares(value, (model.floor, model.cap), guess, 1e-5)
        current = costate * jnp.exp(model.discount_rate * interval.start) / count
        at_start = current * growth_rate(problem, followers)
        jumps = sum(
            is_smooth[node] * jnp.abs(path.shares[jnp.clip(other, 0, last)] - shares)
            for node, other in ((place, place - 1), (place + 1, place + 1))
        )
        loss = switching_loss((at_start - at_end) / 8, jumps + 1e-4 * shares)
        gap = ((value - price) * (best - shares)).sum()
        return (costate, at_start, price), (current, value, price, gap, loss)

    end = (model.fees * model.tail, jnp.zeros_like(path.last), problem.capability.max())
    rows = (jnp.arange(last + 1), intervals, path.followers, path.shares)
    costates, values, price, gaps, losses = jax.lax.scan(retreat, end, rows, reverse=True)[1]
    earned, afterwards = model.integrated(nodes, path.shares, HALVES)
    npv, volumes = earned.sum() + afterwards, volume(intervals)
    # Launches side by side in one interval lose up to three times what their ends show.
    errors = 3 * volumes * losses + jnp.abs(earned - path.earned)
    shortfall = errors.sum() / model.scale(npv)
    status = Status.where(
        settled & (shortfall <= tolerance), Status.converged, Status.not_converged
    )
    found = {
        "value": npv,
        "costates": costates,
        "switching_values": values,
        "price": price,
        "optimality_gap": volumes @ gaps / model.scale(npv),
        "shortfall": shortfall,
        "status": Status.where(jnp.isnan(shortfall), Status.integration_failed, status),
    }
    return found, errors

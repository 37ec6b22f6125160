"""Integrate a solution's controls with diffrax, which shares nothing with the collocation.

Where the dynamics are unstable, as along a saddle path, the least error grows until the state is
lost. Such an optimum is checked interval by interval: the state is put back on the solution's own
path at each node, and the costates price what that takes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxalloc._control.problem import (
    ControlProblem,
    closing_reward,
    rates,
    starting_at,
    terminal_values,
)
from jaxalloc._control.violations import ConstraintValues, path_constraints
from jaxalloc._core.host import xp
from jaxalloc._core.status import Status
from jaxalloc._core.trajectory import Violations
from jaxalloc.solvers._runtime.compiling import kernel
from jaxalloc.solvers._transcription.control import radau
from jaxalloc.solvers._transcription.control.solution import ControlOptimum
from jaxalloc.solvers._transcription.control.tuning import CHECK
from jaxalloc.solvers._transcription.settings import Integrator

# A segment's ends are read this fraction of its length inside it, clear of any jump.
_INSET = 1e-11
# That inset is at least this fraction of the time itself, so that rounding does not lose it.
_ROUNDING = 1e-14
# A late reward below this part of the NPV's unit is rounding, and has no tail.
_NO_REWARD = 1e-11


class Integrated(NamedTuple):
    """What some controls really do.

    Attributes:
        states: the state as each interval begins.
        npv: the discounted reward; NaN if the integration failed.
        violations: of each constraint.
        tail: in endless time, an estimate of the reward after the last node; else 0.
        drift: the furthest that the state is from the solution's at a node, relative to its size.
        corrections: the sum of the jumps by which a guided state was put back, likewise.
        correction_cost: the sum of their prices' magnitudes.
        succeeded: whether the integration did.
    """

    states: Float[Array, "intervals states"]
    npv: Float[Array, ""]
    violations: Violations
    tail: Float[Array, ""]
    drift: Float[Array, ""]
    corrections: Float[Array, ""]
    correction_cost: Float[Array, ""]
    succeeded: Bool[Array, ""]


class _Segments(NamedTuple):
    """A row for each segment. A state further than `leash` from `guide` is put back on it."""

    begin: Float[Array, " segments"]
    length: Float[Array, " segments"]
    controls: Float[Array, "segments 2 controls"]
    longest_step: Float[Array, " segments"]
    guide: Float[Array, "segments states"]
    leash: Float[Array, "segments states"]


class _Crossing(NamedTuple):
    """The states, discounted rewards and path constraints at both ends of each segment."""

    states: Float[Array, "segments 2 states"]
    rewards: Float[Array, "segments 2"]
    constraints: ConstraintValues
    npv: Float[Array, ""]
    succeeded: Bool[Array, ""]


def integrate_controls(
    problem: ControlProblem,
    optimum: ControlOptimum,
    units: Float[Array, " states+1"],
    integrator: Integrator,
    *,
    is_careful: ArrayLike,
    is_guided: bool = False,
) -> Integrated:
    """Run the controls from the initial state. `units` are those of the states and of the NPV.

    A careful run takes short steps. A guided one goes interval by interval.
    """
    nodes = optimum.nodes
    is_endless = problem.horizon is None
    if problem.initial_bounds is not None:
        problem = starting_at(problem, optimum.path[0, 0])
    on_the_way = (problem.path_inequality, problem.path_equality, problem.state_bounds)
    has_paths = any(given is not None for given in on_the_way)
    parts = CHECK.segments if has_paths or is_endless else 1
    segments = _cut(optimum, parts, is_careful)
    sizes = xp.maximum(xp.abs(segments.guide), units[:-1])
    if is_guided:
        is_inner = np.arange(len(sizes))[:, None] % parts > 0
        segments = segments._replace(leash=is_inner * CHECK.lost * sizes)
    run = _run(problem, segments, units, integrator)

    firsts, lasts = run.states[:, 0], run.states[:, 1]
    jumps = lasts[:-1] - firsts[1:]
    discount = xp.exp(-problem.discount_rate * segments.begin[1:, None])
    prices = (discount * xp.repeat(optimum.costates, parts, axis=0)[1:] * jumps).sum(1)
    npv = run.npv + (prices.sum() if is_guided else 0.0)
    succeeded = run.succeeded & xp.isfinite(npv)
    times = segments.begin[:, None] + segments.length[:, None] * np.arange(2)
    return Integrated(
        states=firsts[::parts],
        npv=xp.where(succeeded, npv, xp.nan),
        violations=run.constraints.worst(),
        tail=_tail(times, run.rewards, nodes[-1], units[-1]) if is_endless else xp.zeros(()),
        drift=(xp.abs(firsts - segments.guide) / sizes)[::parts].max(),
        corrections=(xp.abs(jumps) / sizes[1:] * (discount if is_endless else 1.0)).max(1).sum(),
        correction_cost=xp.abs(prices).sum(),
        succeeded=succeeded,
    )


def checked_status(
    problem: ControlProblem, true: Integrated, status: Status, allowed_tail: ArrayLike
) -> Status:
    """The first thing that went wrong, if any: the problem, the integration or the search.

    `allowed_tail` is how much of the NPV may lie beyond the end of an endless mesh.
    """
    if not problem._is_valid():
        return Status.invalid_problem
    if not true.succeeded:
        return Status.integration_failed
    return status if true.tail <= allowed_tail else Status.truncated


def _cut(optimum: ControlOptimum, parts: int, is_careful: ArrayLike) -> _Segments:
    """Cut each interval into equal segments, none of which has a leash."""
    nodes, knots = optimum.nodes, optimum.controls
    places = np.linspace(0, 1, parts + 1)
    lengths = xp.repeat(xp.diff(nodes) / parts, parts)
    controls = knots[:, :1] + places[:, None] * (knots[:, -1:] - knots[:, :1])
    controls = xp.stack([controls[:, :-1], controls[:, 1:]], axis=2)
    guide = (radau.values_at(places[:-1]) @ optimum.path).reshape(len(lengths), -1)
    careful_step = xp.clip(nodes[-1] / CHECK.careful_steps / lengths, 2 / CHECK.max_steps, 1.0)
    return _Segments(
        begin=(nodes[:-1, None] + xp.diff(nodes)[:, None] * places[:-1]).ravel(),
        length=lengths,
        controls=controls.reshape(len(lengths), 2, -1),
        longest_step=xp.where(is_careful, careful_step, 1.0),
        guide=guide,
        leash=xp.full_like(guide, xp.inf),
    )


@kernel
def _run(
    problem: ControlProblem, segments: _Segments, units: Array, integrator: Integrator
) -> _Crossing:
    """Cross one segment after another. From a failure on, the states are NaN."""

    def time_and_controls(place: Array, segment: _Segments) -> tuple[Array, Array]:
        inset = jnp.maximum(_INSET * segment.length, _ROUNDING * segment.begin)
        elapsed = jnp.clip(place * segment.length, inset, jnp.maximum(segment.length - inset, 0))
        first, last = segment.controls
        return segment.begin + elapsed, first + place * (last - first)

    # The integrated state is the user's, and then the discounted reward.
    def cross(so_far: tuple[Array, Array], segment: _Segments) -> tuple[tuple, Array]:
        joint, succeeded = so_far

        def field(place: Array, joint: Array) -> Array:
            time, controls = time_and_controls(place, segment)
            return jnp.where(succeeded, segment.length * problem._field(time, joint, controls), 0.0)

        is_lost = (jnp.abs(joint[:-1] - segment.guide) > segment.leash).any()
        first = jnp.where(is_lost & succeeded, jnp.append(segment.guide, joint[-1]), joint)
        last, has_crossed = _advance(field, first, units, segment.longest_step, integrator)
        succeeded &= has_crossed
        ends = jnp.stack([first, jnp.where(succeeded, last, jnp.nan)])[:, :-1]
        # After a failure a finite state at rest takes one step, where any other might take all.
        return (jnp.where(succeeded, last, start), succeeded), ends

    def read(place: Array, segment: _Segments, state: Array) -> tuple[Array, tuple]:
        time, controls = time_and_controls(place, segment)
        _, reward = rates(problem, time, state, controls)
        discounted = reward * jnp.exp(-problem.discount_rate * time)
        return discounted, path_constraints(problem, time, state, controls)

    start = jnp.append(problem.initial_state, 0.0)
    (joint, succeeded), states = jax.lax.scan(cross, (start, jnp.ones((), bool)), segments)
    read_all = jax.vmap(jax.vmap(read, (0, None, 0)), (None, 0, 0))
    rewards, paths = read_all(jnp.arange(2.0), segments, states)
    end = segments.begin[-1] + segments.length[-1]
    return _Crossing(
        states=states,
        rewards=rewards,
        constraints=ConstraintValues.of(
            paths, terminal_values(problem, problem.initial_state, states[-1, -1])
        ),
        npv=joint[-1] + closing_reward(problem, end, states[-1, -1], segments.controls[-1, -1]),
        succeeded=succeeded,
    )


def _advance(
    field: Any, start: Array, units: Array, longest: Array, integrator: Integrator
) -> tuple[Array, Bool[Array, ""]]:
    """The solution at clock 1, and whether it was reached."""
    from jaxalloc._simulation.integrate import cross_interval, order_of  # Loads diffrax.

    tolerance = CHECK.tolerance if order_of(integrator.solver) > 2 else CHECK.low_order_tolerance
    return cross_interval(
        field,
        start,
        rtol=tolerance,
        atol=tolerance * units / CHECK.below_unit,
        longest=longest,
        is_forward=True,
        integrator=integrator.solver,
        max_steps=CHECK.max_steps,
    )


def _tail(times: Array, rewards: Array, end: Array, unit: Array) -> Array:
    """The discounted reward after the end, if it goes on fading as it does in the last half."""
    quarter = end / 4
    from_half = xp.where(times > 2 * quarter, xp.abs(rewards), 0.0).max()
    in_last_quarter = xp.where(times > 3 * quarter, xp.abs(rewards), 0.0).max()
    fading_per_quarter = xp.log(from_half / in_last_quarter)
    at_end = in_last_quarter * xp.exp(-fading_per_quarter)
    tail = xp.where(fading_per_quarter > 0, at_end * quarter / fading_per_quarter, xp.inf)
    return xp.where(in_last_quarter * end > _NO_REWARD * unit, tail, 0.0)

"""Integrate a solution's controls with diffrax, which shares nothing with the collocation."""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxalloc._control import ControlProblem, closing_reward, path_values, rates, terminal_values
from jaxalloc._integrate import INSET, integrate_intervals, order_of
from jaxalloc._policies.schedule import LinearSchedule, Schedule
from jaxalloc._status import Status
from jaxalloc.solvers._transcription.control.solution import (
    ControlOptimum,
    ControlSolution,
    Violations,
)
from jaxalloc.solvers._transcription.optimum import final_status

# Where in each interval the path constraints, and an endless problem's reward, are read.
_PLACES = np.linspace(0, 1, 17)
# The relative tolerance, far below what is checked. Methods of order 1 and 2 cannot reach it within
# the steps that an interval may take, and get the second.
_TOLERANCE = 1e-10
_LOW_ORDER_TOLERANCE = 1e-7
MAX_STEPS = 2**12
# The absolute tolerance is the relative one times each unit, over this number.
_BELOW_UNIT = 100
# A late reward below this part of the NPV's unit is rounding, and has no tail.
_NO_REWARD = 1e-11


class Integrated(NamedTuple):
    """What some controls really do.

    Attributes:
        states: the state as each interval begins.
        npv: the discounted reward; NaN if the integration failed.
        violations: of each constraint.
        tail: in endless time, an estimate of the reward after the last node; else 0.
        succeeded: whether the integration did.
    """

    states: Float[Array, "intervals states"]
    npv: Float[Array, ""]
    violations: Violations
    tail: Float[Array, ""]
    succeeded: Bool[Array, ""]


def integrate_controls(
    problem: ControlProblem,
    optimum: ControlOptimum,
    units: Float[Array, " states+1"],
    integrator: Any,
) -> Integrated:
    """Run the controls from the initial state. `units` are those of the states and of the NPV."""
    nodes, controls = optimum.nodes, optimum.controls
    is_sampled = problem.path_inequality is not None or problem.horizon is None
    places = _PLACES if is_sampled else _PLACES[[0, -1]]

    def time_and_controls(place: Any, interval: tuple[Array, ...]) -> tuple[Array, Array]:
        begin, length, knots = interval
        time = begin + length * jnp.clip(place, INSET, 1 - INSET)
        return time, knots[0] + place * (knots[-1] - knots[0])

    # The integrated state is the user's, and then the discounted reward.
    def field(place: Any, joint: Array, interval: tuple[Array, ...]) -> Array:
        _, length, _ = interval
        time, controls = time_and_controls(place, interval)
        return length * problem._field(time, joint, controls)

    def read(place: Array, interval: tuple[Array, ...], state: Array) -> tuple[Array, ...]:
        time, controls = time_and_controls(place, interval)
        _, reward = rates(problem, time, state, controls)
        discounted = reward * jnp.exp(-problem.discount_rate * time)
        return time, discounted, path_values(problem, time, state, controls)

    tolerance = _TOLERANCE if order_of(integrator) > 2 else _LOW_ORDER_TOLERANCE
    intervals = (nodes[:-1], jnp.diff(nodes), controls)
    start = jnp.append(problem.initial_state, 0.0)
    joints, succeeded = integrate_intervals(
        field,
        start,
        intervals,
        rtol=tolerance,
        atol=tolerance * units / _BELOW_UNIT,
        adjoint=diffrax.ForwardMode(),
        integrator=integrator,
        max_steps=MAX_STEPS,
        save_at=places if is_sampled else None,
    )
    if not is_sampled:
        at_starts = jnp.concatenate([start[None, None], joints[:-1]])
        joints = jnp.concatenate([at_starts, joints], axis=1)
    states, earned = joints[..., :-1], joints[-1, -1, -1]

    read_all = jax.vmap(jax.vmap(read, (0, None, 0)), (None, 0, 0))
    times, rewards, paths = read_all(jnp.asarray(places), intervals, states)
    equalities, inequalities = terminal_values(problem, states[-1, -1])
    npv = earned + closing_reward(problem, nodes[-1], states[-1, -1], controls[-1, -1])
    is_endless = problem.horizon is None
    return Integrated(
        states=states[:, 0],
        npv=npv,
        violations=Violations(
            path_inequality=paths.max((0, 1), initial=0.0),
            terminal_equality=jnp.abs(equalities),
            terminal_inequality=jnp.maximum(inequalities, 0.0),
        ),
        tail=_tail(times, rewards, nodes[-1], units[-1]) if is_endless else jnp.zeros(()),
        succeeded=succeeded & jnp.isfinite(npv),
    )


def checked_solution(
    problem: ControlProblem,
    optimum: ControlOptimum,
    true: Integrated,
    *,
    status: Status,
    violation: Array,
    allowed_tail: Array,
) -> ControlSolution:
    """The solution, as yet without its problem, with the states and the NPV that diffrax found.

    `allowed_tail` is how much of the NPV may lie beyond the end of an endless mesh.
    """
    nodes, controls = optimum.nodes, optimum.controls
    policy: Schedule | LinearSchedule
    if controls.shape[1] == 1:
        policy = Schedule(nodes[:-1], controls[:, 0])
    else:
        policy = LinearSchedule(
            times=nodes[:-1], shares=controls[:, 0], ends=controls[:, 1], horizon=nodes[-1]
        )
    integration = Status.where(true.tail <= allowed_tail, Status.converged, Status.truncated)
    integration = Status.where(true.succeeded, integration, Status.integration_failed)
    infinite = jnp.full((), jnp.inf, float)
    return ControlSolution(
        problem=None,  # type: ignore[arg-type]
        status=final_status(problem._is_valid(), integration, status),
        npv=jnp.where(true.succeeded, true.npv, jnp.nan),
        upper_bound=infinite,
        policy=policy,
        states=true.states,
        costates=optimum.costates,
        switching_values=optimum.switching_values,
        optimality_gap=optimum.optimality_gap,
        estimated_shortfall=optimum.shortfall,
        steps=optimum.steps,
        horizon=infinite if problem.horizon is None else nodes[-1],
        multipliers=optimum.multipliers,
        violations=true.violations,
        violation=violation,
    )


def _tail(times: Array, rewards: Array, end: Array, unit: Array) -> Array:
    """The discounted reward after the end, if it goes on fading as it does in the last half."""
    quarter = end / 4
    from_half = jnp.where(times > 2 * quarter, jnp.abs(rewards), 0.0).max()
    in_last_quarter = jnp.where(times > 3 * quarter, jnp.abs(rewards), 0.0).max()
    fading_per_quarter = jnp.log(from_half / in_last_quarter)
    at_end = in_last_quarter * jnp.exp(-fading_per_quarter)
    tail = jnp.where(fading_per_quarter > 0, at_end * quarter / fading_per_quarter, jnp.inf)
    return jnp.where(in_last_quarter * end > _NO_REWARD * unit, tail, 0.0)

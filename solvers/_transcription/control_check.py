"""Integrate a solution's controls with diffrax, which shares nothing with the collocation."""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jaxtyping import Array, Bool, Float

from jaxalloc._control import ControlProblem, closing_reward, path_values, rates, terminal_values
from jaxalloc._integrate import adaptive
from jaxalloc.solvers._transcription.control_solution import Violations

_PLACES = np.linspace(0, 1, 17)  # of each interval, where path constraints are read
_INSET = 1e-11
_ACCURACY = 1e-10


class Check(NamedTuple):
    """What some controls really do.

    Attributes:
        states: the state as each interval begins.
        npv: the discounted reward; NaN if the integration failed.
        violations: of each constraint.
        tail: in endless time, an estimate of the reward after the last node; else 0.
        fine: whether the integration succeeded.
    """

    states: Float[Array, "intervals states"]
    npv: Float[Array, ""]
    violations: Violations
    tail: Float[Array, ""]
    fine: Bool[Array, ""]


def check(
    problem: ControlProblem,
    nodes: Float[Array, " intervals+1"],
    controls: Float[Array, "intervals knots controls"],
    units: Float[Array, " states+1"],
    integrator: Any,
) -> Check:
    """Run the controls from the initial state. `units` are those of the states and of the NPV."""
    is_sampled = problem.path_inequality is not None or problem.horizon is None
    places = _PLACES if is_sampled else _PLACES[[0, -1]]

    def inputs(place: Any, interval: tuple[Array, ...]) -> tuple[Array, Array]:
        begin, length, knots = interval
        time = begin + length * jnp.clip(place, _INSET, 1 - _INSET)
        return time, knots[0] + place * (knots[-1] - knots[0])

    def field(place: Any, joint: Array, interval: tuple[Array, ...]) -> Array:
        time, now = inputs(place, interval)
        motion, reward = rates(problem, time, joint[:-1], now)
        return interval[1] * jnp.append(motion, reward * jnp.exp(-problem.discount_rate * time))

    term, solver = diffrax.ODETerm(field), adaptive(integrator)
    # A method of low order is held to no more than it can reach.
    accuracy = max(_ACCURACY, 1e-3 ** max(solver.order(term) or 1, 2) / 10)
    controller = diffrax.PIDController(accuracy, accuracy * units / 100, norm=optimistix.max_norm)

    def advance(carry: tuple[Array, Array], interval: tuple[Array, ...]) -> tuple[tuple, Array]:
        joint, fine = carry
        solved = diffrax.diffeqsolve(
            term,
            solver,
            t0=0.0,
            t1=fine * 1.0,  # After a failure, trying could use up every step.
            dt0=1.0,
            y0=joint,
            args=interval,
            saveat=diffrax.SaveAt(ts=fine * places) if is_sampled else diffrax.SaveAt(t1=True),
            stepsize_controller=controller,
            adjoint=diffrax.ForwardMode(),
            max_steps=2**12,
            throw=False,
        )
        fine &= (solved.result == diffrax.RESULTS.successful) & jnp.isfinite(solved.ys).all()
        path = solved.ys if is_sampled else jnp.concatenate([joint[None], solved.ys])
        return (jnp.where(fine, path[-1], joint), fine), jnp.where(fine, path[:, :-1], jnp.nan)

    intervals = (nodes[:-1], jnp.diff(nodes), controls)
    start = (jnp.append(problem.initial_state, 0.0), jnp.array(True))
    (joint, fine), states = jax.lax.scan(advance, start, intervals)

    def read(place: Array, interval: tuple[Array, ...], state: Array) -> tuple[Array, ...]:
        time, now = inputs(place, interval)
        reward = rates(problem, time, state, now)[1] * jnp.exp(-problem.discount_rate * time)
        return time, reward, path_values(problem, time, state, now)

    each = jax.vmap(jax.vmap(read, (0, None, 0)), (None, 0, 0))
    times, rewards, paths = each(jnp.asarray(places), intervals, states)
    equal, below = terminal_values(problem, states[-1, -1])
    npv = joint[-1] + closing_reward(problem, nodes[-1], states[-1, -1], controls[-1, -1])
    violations = Violations(paths.max((0, 1), initial=0.0), jnp.abs(equal), jnp.maximum(below, 0.0))
    tail = _tail(times, rewards, nodes[-1], units[-1]) if problem.horizon is None else jnp.zeros(())
    return Check(states[:, 0], npv, violations, tail, fine & jnp.isfinite(npv))


def _tail(times: Array, rewards: Array, end: Array, unit: Array) -> Array:
    """The discounted reward after the end, if it goes on fading as it does in the last half."""
    early, late = (
        jnp.where(times > part * end, jnp.abs(rewards), 0.0).max() for part in (0.5, 0.75)
    )
    fading = jnp.log(early / late)
    tail = jnp.where(fading > 0, late * jnp.exp(-fading) * end / (4 * fading), jnp.inf)
    return jnp.where(late * end > 1e-11 * unit, tail, 0.0)

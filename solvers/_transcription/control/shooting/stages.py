"""What some controls earn, and how they stand with the constraints, by diffrax.

Each interval is a *stage*: a function from its first state and its controls to its last state and
its reward. Training takes each stage's Jacobian in forward mode, through diffrax, so the backward
pass is only   costate_k = ∂reward_k/∂state + costate_{k+1} · ∂state_{k+1}/∂state.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float

from jaxalloc._control.problem import ControlProblem, closing_reward, rates
from jaxalloc._control.violations import ConstraintValues, Samples, constraint_values
from jaxalloc._core.time_grid import Nodes
from jaxalloc._simulation.integrate import INSET, cross_interval
from jaxalloc.solvers._transcription.control.shooting.tuning import SHOOTING
from jaxalloc.solvers._transcription.control.tuning import CHECK
from jaxalloc.solvers._transcription.settings import Integrator

# Path constraints are read at these places in each interval.
PLACES = np.linspace(0, 1, 5)


class Integration(NamedTuple):
    """The relative tolerance, the units of the states and of the NPV, and the integrator."""

    tolerance: Float[ArrayLike, ""]
    units: Float[Array, " states+1"]
    integrator: Integrator


class Shot(NamedTuple):
    """The NPV, the constraints in their own units, and the state at each node. NaN if lost."""

    npv: Float[Array, ""]
    constraints: ConstraintValues
    states: Float[Array, "intervals+1 states"]


class _Stage(NamedTuple):
    state: Float[Array, " states"]
    knots: Float[Array, "2 controls"]
    ends: Float[Array, " 2"]

    def at(self, place: ArrayLike) -> tuple[Array, Array]:
        """The time and the controls. The ends are read just inside, clear of any jump."""
        begin, end = self.ends
        first, last = self.knots
        time = begin + jnp.clip(place, 100 * INSET, 1 - 100 * INSET) * (end - begin)
        return time, first + place * (last - first)


def shoot(
    problem: ControlProblem,
    times: Nodes,
    knots: Float[Array, "intervals 2 controls"],
    integration: Integration,
    *,
    added: Float[Array, "intervals states"] | None = None,
    in_problem: bool = False,
) -> Shot:
    """Run the controls from the initial state, differentiably in them and in the times.

    The state `added` as each interval begins has the costates as its derivatives. Derivatives
    `in_problem` as well are taken in reverse mode, which is slower.
    """
    cross: Callable[..., Array] = _linearised
    if in_problem:
        cross = partial(_cross, is_forward=False)

    def advance(state: Array, row: tuple) -> tuple[Array, Array]:
        knots, ends, extra = row
        crossed = cross(problem, integration, _Stage(state + extra, knots, ends))
        return crossed[:-1], crossed

    ends = jnp.stack([times[:-1], times[1:]], axis=1)
    added = jnp.zeros((len(knots), 1)) if added is None else added
    _, crossed = jax.lax.scan(advance, problem.initial_state, (knots, ends, added))
    firsts = jnp.concatenate([problem.initial_state[None], crossed[:-1, :-1]]) + added
    last = crossed[-1, :-1]

    on_the_way = jax.vmap(partial(_sampled, problem))(_Stage(firsts, knots, ends), crossed[:, :-1])
    sampled, states, controls = (jax.lax.collapse(one, 0, 2) for one in on_the_way)
    samples = Samples(times=sampled, states=states, controls=controls, last_state=last)
    return Shot(
        npv=crossed[:, -1].sum() + closing_reward(problem, times[-1], last, knots[-1, -1]),
        constraints=constraint_values(problem, samples),
        states=jnp.concatenate([firsts, last[None]]),
    )


def _sampled(problem: ControlProblem, stage: _Stage, last: Array) -> tuple[Array, Array, Array]:
    """The times, states and controls at `PLACES`. The states are on Hermite's cubic."""
    times, controls = jax.vmap(stage.at)(PLACES)
    at_ends = jnp.stack([stage.state, last])
    ends = np.array([0, -1])
    motions, _ = jax.vmap(partial(rates, problem))(times[ends], at_ends, controls[ends])
    place = PLACES[:, None]
    chord = stage.state + place * (last - stage.state)
    first_bend, last_bend = jnp.diff(stage.ends) * motions - (last - stage.state)
    bend = place * (1 - place) * ((1 - place) * first_bend - place * last_bend)
    return times, chord + bend, controls


def _cross(
    problem: ControlProblem, integration: Integration, stage: _Stage, is_forward: bool = True
) -> Float[Array, " states+1"]:
    """The last state, and then the interval's discounted reward."""
    size = len(stage.state)
    tolerance, units, integrator = integration
    # After a failure the state rests, since trying again could use up every step.
    is_finite = jnp.isfinite(stage.state).all()
    state = jnp.where(is_finite, stage.state, problem.initial_state)
    length = jnp.where(is_finite, stage.ends[1] - stage.ends[0], 0.0)

    # The integrated state is the user's, the reward, and the disturbance.
    def field(place: Array, joint: Array) -> Array:
        time, controls = stage.at(place)
        fixed, fixed_time, fixed_joint, fixed_controls = jax.lax.stop_gradient(
            (problem, time, joint, controls)
        )
        _, spreading = jax.jvp(
            lambda state: rates(fixed, fixed_time, state, fixed_controls)[0],
            (fixed_joint[:size],),
            (fixed_joint[size + 1 :],),
        )
        spreading = jnp.nan_to_num(spreading, posinf=0, neginf=0)
        return length * jnp.append(problem._field(time, joint[: size + 1], controls), spreading)

    disturbance = SHOOTING.disturbance * units[:-1] * np.cos(np.arange(size))
    last, _ = cross_interval(
        field,
        jnp.concatenate([state, jnp.zeros(1), disturbance]),
        rtol=tolerance,
        atol=tolerance * jnp.append(units / SHOOTING.below_unit, units[:-1]),
        is_forward=is_forward,
        integrator=integrator.solver,
        max_steps=CHECK.max_steps,
    )
    return jnp.where(is_finite, last[: size + 1], jnp.nan)


@jax.custom_jvp
def _linearised(problem: ControlProblem, integration: Integration, stage: _Stage) -> Array:
    return _cross(problem, integration, stage)


@_linearised.defjvp
def _linearised_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    jacobian, crossed = _with_jacobian(*primals)
    change, _ = ravel_pytree(tangents[-1])
    return crossed, (jacobian * change).sum(1)


@jax.jit
def _with_jacobian(
    problem: ControlProblem, integration: Integration, stage: _Stage
) -> tuple[Array, Array]:
    inputs, as_stage = ravel_pytree(stage)

    def twice(inputs: Array) -> tuple[Array, Array]:
        return (_cross(problem, integration, as_stage(inputs)),) * 2

    return jax.jacfwd(twice, has_aux=True)(inputs)

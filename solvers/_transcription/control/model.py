"""A `ControlProblem` as the user's optax optimiser see it (single shooting).

Each interval is a *stage*: a function from its first state and its shares to its last state and its
reward, which diffrax integrates. The gradient comes from the stages' Jacobians by the adjoint
recursion   costate_k = ∂reward_k/∂state + costate_{k+1} · ∂state_{k+1}/∂state.
"""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxalloc._control import (
    REWARD_ERROR,
    STATE_ERROR,
    ControlProblem,
    closing_reward,
    rates,
    state_size,
)
from jaxalloc._flow import PerInterval
from jaxalloc._integrate import integrate
from jaxalloc._numerics import TINY, discounted_length
from jaxalloc._time_grid import Nodes
from jaxalloc.solvers._transcription.control.check import MAX_STEPS
from jaxalloc.solvers._transcription.model import Expansion, MeshModel, Sensitivities

# The integrator's relative tolerance, well below any that training reaches.
_TOLERANCE = 1e-9
# The value and what the shares can move of it may each be near zero. So each is taken to be at
# least this part of the other.
_LEAST_PART = 1e-3
# At rest the state shows no error, and the steps would grow too long for its derivatives. So a
# disturbance of this part of its size is integrated with it.
_DISTURBANCE = 1e-4


class ControlModel(MeshModel):
    """Any dynamics as a function of shares, to first order."""

    problem: ControlProblem
    integrator: Any = eqx.field(static=True)

    def __init__(self, problem: ControlProblem, breaks: Array, integrator: Any) -> None:
        self.problem = problem
        self.integrator = integrator
        self.floor = problem.min_share
        self.cap = problem.max_share
        self.start = jnp.zeros(())
        self.end = problem._end()
        self.breaks = breaks
        self.discount_rate = problem.discount_rate
        self.period = None

    def rewards(self, nodes: Nodes, shares: PerInterval) -> Float[Array, " intervals"]:
        rewards, _ = self._run(nodes, shares)
        return rewards

    def expand(self, nodes: Nodes, shares: PerInterval) -> Expansion:
        rewards, states = self._run(nodes, shares)
        gradient = self._adjoint(nodes, states, shares).gradient
        movable = (gradient.max(1) - gradient.min(1)).sum()
        movable = jnp.maximum(movable, _LEAST_PART * jnp.abs(rewards).sum())
        volumes = self.volumes(nodes)
        return Expansion(
            rewards=rewards,
            gradient=gradient,
            magnitudes=movable * volumes / volumes.sum(),
            newton=jnp.multiply,  # No curvature is taken, so the step is the diagonal's alone.
        )

    def sensitivities(self, nodes: Nodes, shares: PerInterval) -> Sensitivities:
        _, states = self._run(nodes, shares)
        return self._adjoint(nodes, states, shares)

    def scale(self, value: Array, magnitudes: ArrayLike = 0.0) -> Float[Array, ""]:
        return jnp.maximum(jnp.abs(value), _LEAST_PART * jnp.sum(magnitudes)) + TINY

    def volumes(self, nodes: Nodes) -> Float[Array, " intervals"]:
        lengths = discounted_length(self.discount_rate, jnp.diff(nodes))
        return jnp.exp(-self.discount_rate * nodes[:-1]) * lengths

    def _run(self, nodes: Nodes, shares: PerInterval) -> tuple[Array, Array]:
        """Each interval's reward, and the state at each node."""

        def advance(state: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            shares, ends, is_last = row
            outputs = _stage(jnp.append(state, shares), ends, is_last, self)
            return outputs[:-1], outputs

        initial = self.problem.initial_state
        _, outputs = jax.lax.scan(advance, initial, (shares, *_spans(nodes)))
        return outputs[:, -1], jnp.concatenate([initial[None], outputs[:, :-1]])

    def _adjoint(self, nodes: Nodes, states: Array, shares: PerInterval) -> Sensitivities:
        """The costates and the gradient, along a path that is known."""
        size = states.shape[1]
        inputs = jnp.concatenate([states[:-1], shares], axis=1)
        # One after another: under `vmap` every interval would take the stiffest one's steps.
        jacobians = jax.lax.map(
            lambda row: jax.jacfwd(_stage)(*row, self), (inputs, *_spans(nodes))
        )

        def step_back(costate: Array, jacobian: Array) -> tuple[Array, Array]:
            by_inputs = jnp.append(costate, 1.0) @ jacobian
            return by_inputs[:size], by_inputs

        _, by_inputs = jax.lax.scan(step_back, jnp.zeros(size), jacobians, reverse=True)
        return Sensitivities(
            states=states, costates=by_inputs[:, :size], gradient=by_inputs[:, size:]
        )


def _spans(nodes: Nodes) -> tuple[Float[Array, "intervals 2"], Bool[Array, " intervals"]]:
    """Each interval's two ends, and whether it is the last."""
    intervals = len(nodes) - 1
    return jnp.stack([nodes[:-1], nodes[1:]], axis=1), jnp.arange(intervals) == intervals - 1


@jax.jit
def _stage(inputs: Array, ends: Array, is_last: Array, model: ControlModel) -> Array:
    """From the first state and the shares: the last state, and then the interval's reward."""
    problem = model.problem
    size = len(problem.initial_state)
    units = state_size(problem)
    # After a failure there is nothing to integrate, and trying would use up every step.
    is_finite = jnp.isfinite(inputs).all()
    state = jnp.where(is_finite, inputs[:size], problem.initial_state)
    shares = inputs[size:]
    ends = jnp.where(is_finite, ends, ends[0])
    begin, end = ends

    # The integrated state is the user's, the reward since `begin`, and the disturbance.
    def field(time: Array, joint: Array) -> Array:
        motion, reward = rates(problem, time, joint[:size], shares)
        earned = reward * jnp.exp(-problem.discount_rate * (time - begin))
        held_joint, held_shares = jax.lax.stop_gradient((joint, shares))
        _, disturbance_motion = jax.jvp(
            lambda state: rates(problem, time, state, held_shares)[0],
            (held_joint[:size],),
            (held_joint[size + 1 :],),
        )
        disturbance_motion = jnp.nan_to_num(disturbance_motion, posinf=0, neginf=0)
        return jnp.concatenate([motion, earned[None], disturbance_motion])

    disturbance = _DISTURBANCE * units * jnp.cos(jnp.arange(size))
    path, succeeded = integrate(
        field,
        jnp.concatenate([state, jnp.zeros(1), disturbance]),
        ends,
        rtol=_TOLERANCE,
        atol=_TOLERANCE * jnp.concatenate([STATE_ERROR * units, jnp.array([REWARD_ERROR]), units]),
        adjoint=diffrax.ForwardMode(),
        integrator=model.integrator,
        max_steps=MAX_STEPS,
    )
    last_state = path[-1, :size]
    reward = path[-1, size] * jnp.exp(-problem.discount_rate * begin)
    reward += jax.lax.cond(
        is_last, lambda: closing_reward(problem, end, last_state, shares), lambda: jnp.zeros(())
    )
    return jnp.where(succeeded & is_finite, jnp.append(last_state, reward), jnp.nan)

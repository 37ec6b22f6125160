"""A `ControlProblem` as the mesh and the user's optax optimiser see it."""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxalloc._control import ControlProblem, closing_reward, rates, state_size
from jaxalloc._flow import PerInterval
from jaxalloc._integrate import integrate
from jaxalloc._numerics import discounted_length
from jaxalloc.solvers._transcription.model import (
    Expansion,
    Model,
    Nodes,
    Sensitivities,
)

_ACCURACY = 1e-9


class ControlModel(Model):
    """Any dynamics as a function of shares, to first order: diffrax crosses each interval."""

    problem: ControlProblem
    integrator: Any = eqx.field(static=True)

    def __init__(self, problem: ControlProblem, integrator: Any = None) -> None:
        self.integrator = integrator
        self.problem, self.discount_rate = problem, problem.discount_rate
        self.floor, self.cap = problem.min_share, problem.max_share
        self.start, self.end, self.breaks = jnp.zeros(()), problem._end(), jnp.zeros(0)
        self.period = None

    def rewards(self, nodes: Nodes, shares: PerInterval) -> Float[Array, " intervals"]:
        return _run(self, nodes, shares)[0]

    def expand(self, nodes: Nodes, shares: PerInterval) -> Expansion:
        rewards, states = _run(self, nodes, shares)
        points = jnp.concatenate([states[:-1], shares], axis=1)
        slopes, costates = self._adjoint(nodes, points)
        size = states.shape[1]
        weights = jnp.concatenate([costates[1:], jnp.ones((len(shares), 1))], axis=1)
        gradient = jnp.einsum("ko,koi->ki", weights, slopes)[:, size:]

        spread = (gradient.max(1) - gradient.min(1)).sum()
        volumes = self.volumes(nodes)
        magnitudes = jnp.maximum(spread, 1e-3 * jnp.abs(rewards).sum()) * volumes / volumes.sum()
        # No curvature is taken, so the step is the diagonal's alone.
        return Expansion(rewards, gradient, magnitudes, jnp.multiply)

    def sensitivities(self, nodes: Nodes, shares: PerInterval) -> Sensitivities:
        states = _run(self, nodes, shares)[1]
        slopes, costates = self._adjoint(nodes, jnp.concatenate([states[:-1], shares], axis=1))
        gradient = jnp.einsum("ko,koi->ki", costates[1:], slopes[:, :-1]) + slopes[:, -1]
        return Sensitivities(states, costates[:-1], gradient[:, states.shape[1] :])

    def scale(self, value: Array, magnitudes: ArrayLike = 0.0) -> Float[Array, ""]:
        return jnp.maximum(jnp.abs(value), 1e-3 * jnp.sum(magnitudes)) + 1e-300

    def volumes(self, nodes: Nodes) -> Float[Array, " intervals"]:
        lengths = discounted_length(self.discount_rate, jnp.diff(nodes))
        return jnp.exp(-self.discount_rate * nodes[:-1]) * lengths

    def _each_stage(self, function: Callable[..., Array], nodes: Nodes, points: Array) -> Array:
        # One after another: under `vmap` every interval would take the stiffest one's steps.
        return jax.lax.map(lambda row: function(*row, self), (points, *_spans(nodes)))

    def _adjoint(self, nodes: Nodes, points: Array) -> tuple[Array, Array]:
        """Each stage's Jacobian, and the costate at each node."""
        size = len(self.problem.initial_state)
        slopes = self._each_stage(jax.jacfwd(_stage), nodes, points)

        def back(costate: Array, slope: Array) -> tuple[Array, Array]:
            earlier = jnp.append(costate, 1.0) @ slope[:, :size]
            return earlier, earlier

        costates = jax.lax.scan(back, jnp.zeros(size), slopes, reverse=True)[1]
        return slopes, jnp.concatenate([costates, jnp.zeros((1, size))])


def _spans(nodes: Nodes) -> tuple[Array, Array]:
    """Each interval's two ends, and whether it is the last."""
    last = jnp.arange(2, len(nodes) + 1) == len(nodes)
    return jnp.stack([nodes[:-1], nodes[1:]], axis=1), last


def _run(model: ControlModel, nodes: Nodes, shares: PerInterval) -> tuple[Array, Array]:
    problem = model.problem

    def advance(state: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        after = _stage(jnp.append(state, row[0]), *row[1:], model)
        return after[:-1], after

    after = jax.lax.scan(advance, problem.initial_state, (shares, *_spans(nodes)))[1]
    return after[:, -1], jnp.concatenate([problem.initial_state[None], after[:, :-1]])


@jax.jit
def _stage(point: Array, ends: Array, last: Array, model: ControlModel) -> Array:
    """From state and shares, the state at an interval's end and then the interval's reward."""
    problem = model.problem
    size, scale = len(problem.initial_state), state_size(problem)
    state, shares = point[:size], point[size:]
    # After a failure there is nothing to integrate, and trying would use up every step.
    sound = jnp.isfinite(point).all()
    state, ends = jnp.where(sound, state, problem.initial_state), jnp.where(sound, ends, ends[0])

    # At rest the state shows no error, and the steps would grow too long for its derivatives.
    # So a small disturbance is integrated with it.
    def field(time: Array, joint: Array) -> Array:
        motion, reward = rates(problem, time, joint[:size], shares)
        now, probe = jax.lax.stop_gradient((joint[:size], joint[size + 1 :]))
        fixed = jax.lax.stop_gradient(shares)
        drift = jax.jvp(lambda at: rates(problem, time, at, fixed)[0], (now,), (probe,))[1]
        earned = reward * jnp.exp(-problem.discount_rate * (time - ends[0]))
        return jnp.concatenate([motion, earned[None], jnp.nan_to_num(drift, posinf=0, neginf=0)])

    start = jnp.concatenate([state, jnp.zeros(1), 1e-4 * scale * jnp.cos(jnp.arange(size))])
    atol = _ACCURACY * jnp.concatenate([1e-3 * scale, jnp.array([1e-6]), scale])
    path, fine = integrate(
        field,
        start,
        ends,
        rtol=_ACCURACY,
        atol=atol,
        adjoint=diffrax.ForwardMode(),
        integrator=model.integrator,
        max_steps=2**12,
    )
    state, reward = path[-1, :size], path[-1, size] * jnp.exp(-problem.discount_rate * ends[0])
    closing = jax.lax.cond(
        last, lambda: closing_reward(problem, ends[1], state, shares), lambda: jnp.zeros(())
    )
    return jnp.where(fine & sound, jnp.append(state, reward + closing), jnp.nan)

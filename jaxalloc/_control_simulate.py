"""Run a policy on a `ControlProblem`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxalloc._control import ControlProblem, closing_reward, end_time, rates, state_size
from jaxalloc._errors import InputError
from jaxalloc._integrate import checked_times, integrate
from jaxalloc._policies.base import Policy
from jaxalloc._problem import Numbers
from jaxalloc._status import Status, raise_unless_converged

_LIMIT_SLACK = 1e-9
# A state this large is stopped: at infinity, every interval would use up all its steps.
_RUNAWAY = 1e100


class ControlTrajectory(eqx.Module):
    """What a policy does and earns on a `ControlProblem`.

    Attributes:
        times: when the next two are sampled.
        states: the state at each time.
        shares: the controls at each time.
        npv: the discounted reward, with the terminal reward.
        status: whether the integration succeeded and the shares were feasible.
    """

    times: Float[Array, " times"]
    states: Float[Array, "times states"]
    shares: Float[Array, "times controls"]
    npv: Float[Array, ""]
    status: Status


def simulate_control(
    problem: ControlProblem,
    policy: Any,
    *,
    times: Numbers | None = None,
    tolerance: float = 1e-10,
    adjoint: Any = None,
    throw: bool = True,
) -> ControlTrajectory:
    """Integrate state and reward with diffrax, differentiably in the problem and the policy.

    The policy is a `Schedule` or a smooth function `(time, state, problem) -> shares`. The other
    arguments are those of `simulate`. Endless time is cut at 32/δ, and the reward rate then held.
    """
    path = _simulate(problem, policy, checked_times(times), np.asarray(tolerance), adjoint)
    return raise_unless_converged(path, path.status) if throw else path


@eqx.filter_jit
def _simulate(
    problem: ControlProblem, policy: Any, times: Array | None, tolerance: Any, adjoint: Any
) -> ControlTrajectory:
    end = end_time(problem)
    if times is None:
        times = end_time(problem, 8.0) * jnp.linspace(0, 1, 65) ** (
            3 if problem.horizon is None else 1
        )
    jumps = [policy.switch_times(problem)] if isinstance(policy, Policy) else []  # type: ignore[arg-type]
    stop = jnp.maximum(end, times.max(initial=0))
    marks = jnp.concatenate([jnp.zeros(1), end[None], times, *jumps])
    marks = jnp.where(marks > stop, stop, marks)
    order = jnp.argsort(marks)

    def shares_at(time: Array, state: Array) -> Array:
        shares = jnp.asarray(policy(time, state, problem), float)
        if shares.shape != (problem.controls,):
            raise InputError(
                f"The policy gives {shares.shape} shares for {problem.controls} controls."
            )
        return shares

    def field(time: Array, joint: Array) -> Array:
        shares = shares_at(time, joint[:-2])
        motion, reward = rates(problem, time, joint[:-2], shares)
        breach = jnp.maximum(problem.min_share - shares, shares - problem.max_share).max()
        breach = jax.lax.stop_gradient(jnp.maximum(breach, jnp.abs(shares.sum() - 1)))
        earned = reward * jnp.exp(-problem.discount_rate * time)
        tallies = jnp.stack([earned, jnp.maximum(breach - _LIMIT_SLACK, 0) / end])
        return jnp.where(jnp.abs(joint).max() < _RUNAWAY, jnp.append(motion, tallies), 0.0)

    start = jnp.append(problem.initial_state, jnp.zeros(2))
    atol = tolerance * jnp.append(1e-3 * state_size(problem), jnp.array([1e-6, 1e6]))
    joints, fine = integrate(field, start, marks[order], rtol=tolerance, atol=atol, adjoint=adjoint)
    fine = fine & (jnp.abs(joints).max() < _RUNAWAY)
    joints = joints[jnp.argsort(order)[1 : 2 + len(times)]]
    states = joints[:, :-2]
    shares = jax.vmap(shares_at)(jnp.append(end, times), states)
    npv = joints[0, -2] + closing_reward(problem, end, states[0], shares[0])
    status = Status.where(jnp.all(joints[:, -1] == 0), Status.converged, Status.infeasible_policy)
    status = Status.where(fine & jnp.isfinite(npv), status, Status.integration_failed)
    return ControlTrajectory(times, states[1:], shares[1:], jnp.where(fine, npv, jnp.nan), status)

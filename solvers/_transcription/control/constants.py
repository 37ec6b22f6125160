"""Take a large constant out of the rewards. It changes no control, but would set the tolerance."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxalloc._control.problem import ControlProblem, closing_reward, rates, state_size
from jaxalloc._control.values import feasible_controls, generic_point
from jaxalloc._core.host import xp
from jaxalloc._core.numerics import discounted_length
from jaxalloc.solvers._runtime.compiling import kernel

# A constant is large if it is worth so many times what the state and the controls can change.
_LARGE = 30
# That change is read at so many points, each up to the second part of a unit from a generic one.
_POINTS = 8
_SPREAD = 0.5


def without_constants(problem: ControlProblem) -> tuple[ControlProblem, float]:
    """The problem less any large constants in its rewards, and what those add to its NPV."""
    if problem.horizon_bounds is not None:
        return problem, 0.0  # With a free horizon, a constant is the price of time.
    running, closing = _rewards_nearby(problem)
    rate, end = problem.discount_rate, problem._end()
    duration = 1 / rate if problem.horizon is None else discounted_length(rate, end)
    change = duration * np.ptp(running, axis=1).max() + np.ptp(closing)
    worth = xp.zeros(())
    if abs(duration * running.mean()) > _LARGE * change:
        problem = _less(problem, "reward", running.mean())
        worth += duration * running.mean()
    if abs(closing.mean()) > _LARGE * change:
        problem = _less(problem, "terminal_reward", closing.mean() * xp.exp(rate * end))
        worth += closing.mean()
    return problem, float(worth)


@kernel
def _rewards_nearby(
    problem: ControlProblem,
) -> tuple[Float[Array, "times points"], Float[Array, " points"]]:
    """The reward at some times and points, and any discounted terminal reward at those points."""
    state, controls = generic_point(problem)
    low, high = problem._limits()

    def spread(unit: Array) -> Array:
        phases = np.arange(_POINTS * len(unit)).reshape(_POINTS, -1) ** 2
        return _SPREAD * unit * np.cos(phases)

    # Both stay on their side of zero, where a root or a logarithm has its edge.
    states = state + spread(jnp.minimum(state_size(problem), 2 * _SPREAD * jnp.abs(state)))
    unit = jnp.where(jnp.isfinite(high - low), high - low, 1.0)
    chosen = feasible_controls(problem, controls + _SPREAD * spread(unit))
    times = jnp.linspace(0, problem._end(1.0), _POINTS, endpoint=False)
    at_points = jax.vmap(rates, (None, None, 0, 0))
    _, running = jax.vmap(at_points, (None, 0, None, None))(problem, times, states, chosen)
    closing = jax.vmap(closing_reward, (None, None, 0, 0))(problem, problem._end(), states, chosen)
    return running, closing * (problem.horizon is not None)


def _less(problem: ControlProblem, field: str, constant: Array) -> ControlProblem:
    lowered = jax.tree_util.Partial(_lowered, getattr(problem, field), constant)
    return eqx.tree_at(lambda one: getattr(one, field), problem, lowered)


def _lowered(reward: Callable[..., Array], constant: Array, *arguments: Any) -> Array:
    return reward(*arguments) - constant

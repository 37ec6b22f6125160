"""A control problem with the user's own dynamics."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxalloc._checks import (
    Condition,
    as_function,
    as_numbers,
    is_traced,
    require,
    require_float64,
    sum_conditions,
)
from jaxalloc._errors import FieldError
from jaxalloc._interface import CUT_OFF, AbstractProblem
from jaxalloc._problem import Numbers
from jaxalloc._status import Status
from jaxalloc._trajectory import ControlTrajectory


class ControlProblem(AbstractProblem):
    """Maximise ∫ e^(−δt) reward dt + e^(−δT) terminal_reward, over shares that sum to 1.

    A pytree, like `Problem`. Put the numbers that you will vary or differentiate in `parameters`:
    new values then compile nothing, whereas a new function does.

    Args:
        dynamics: `(time, state, shares, parameters) -> d state / dt`, in JAX.
        initial_state: the state now, a vector of any length.
        controls: how many shares there are. A control between 0 and 1 is the first of two.
        reward: `(time, state, shares, parameters) ->` reward per unit of time, undiscounted.
        terminal_reward: `(state, parameters) ->` reward at the horizon.
        horizon: T; without one, time is endless.
        discount_rate: δ; it must be above zero unless there is a horizon.
        min_share: the least share, one number for all controls or one each.
        max_share: the largest, likewise.
        parameters: any pytree of numbers, such as a dict or a `Problem`.
    """

    dynamics: Callable[..., Array]
    initial_state: Float[Array, " states"]
    controls: int = eqx.field(static=True)
    reward: Callable[..., Array] | None
    terminal_reward: Callable[..., Array] | None
    horizon: Float[Array, ""] | None
    discount_rate: Float[Array, ""]
    min_share: Float[Array, " controls"]
    max_share: Float[Array, " controls"]
    parameters: Any

    def __init__(
        self,
        *,
        dynamics: Callable[..., Array],
        initial_state: Numbers,
        controls: int,
        reward: Callable[..., Array] | None = None,
        terminal_reward: Callable[..., Array] | None = None,
        horizon: ArrayLike | None = None,
        discount_rate: ArrayLike = 0.0,
        min_share: Numbers = 0.0,
        max_share: Numbers = 1.0,
        parameters: Any = None,
    ) -> None:
        require_float64()
        if not isinstance(controls, int | np.integer) or controls < 1:
            raise FieldError("controls", f"is {controls!r}; give the number of shares, from 1.")
        if reward is None and terminal_reward is None:
            raise FieldError("reward", "is missing. Give a reward, a terminal_reward or both.")
        if horizon is not None and not is_traced(horizon) and np.all(horizon == np.inf):
            horizon = None
        if horizon is None and terminal_reward is not None:
            raise FieldError("terminal_reward", "needs a horizon. Give one, or leave it out.")
        self.controls = int(controls)
        self.dynamics = as_function("dynamics", dynamics)  # type: ignore[assignment]
        self.reward = as_function("reward", reward)
        self.terminal_reward = as_function("terminal_reward", terminal_reward)
        state = as_numbers("initial_state", initial_state)
        if state.ndim > 1 or not state.size:
            raise FieldError("initial_state", f"has shape {state.shape}; give a flat list.")
        values = {
            "initial_state": state.reshape(-1),
            "horizon": None if horizon is None else _shaped("horizon", horizon, ()),
            "discount_rate": _shaped("discount_rate", discount_rate, ()),
            "min_share": _shaped("min_share", min_share, (self.controls,)),
            "max_share": _shaped("max_share", max_share, (self.controls,)),
        }
        require(_conditions(values), values)
        for field, value in values.items():
            setattr(self, field, jax.device_put(value))
        self.parameters = jax.tree.map(_parameter, parameters)
        _check_shapes(self)

    def _conditions(self) -> Iterator[Condition]:
        return _conditions(vars(self))

    def _extensions(self) -> list[str]:
        return ["general dynamics"]

    def _limits(self) -> tuple[Array, Array]:
        return self.min_share, self.max_share

    def _end(self, span: float = CUT_OFF) -> Array:
        return span / self.discount_rate if self.horizon is None else self.horizon

    @property
    def _grading(self) -> int:
        return 3 if self.horizon is None else 1

    # The integrated state is the user's, and then the discounted reward.

    def _start(self) -> tuple[Array, Array]:
        return jnp.append(self.initial_state, 0.0), jnp.append(1e-3 * state_size(self), 1e-6)

    def _observe(self, integrated: Array) -> Array:
        return integrated[:-1]

    def _field(self, time: Array, integrated: Array, controls: Array) -> Array:
        motion, reward = rates(self, time, integrated[:-1], controls)
        return jnp.append(motion, reward * jnp.exp(-self.discount_rate * time))

    def _trajectory(self, times: Array, integrated: Array, controls: Array, status: Status) -> Any:
        npv = integrated[0, -1] + closing_reward(self, self._end(), integrated[0, :-1], controls[0])
        status = Status.where(jnp.isfinite(npv), status, Status.integration_failed)
        return ControlTrajectory(times, integrated[1:, :-1], controls[1:], npv, status)


def rates(problem: ControlProblem, time: Array, state: Array, shares: Array) -> tuple[Array, Array]:
    """How fast the state moves, and the undiscounted reward per unit of time."""
    arguments = (time, state, shares, problem.parameters)
    reward = 0.0 if problem.reward is None else problem.reward(*arguments)
    return jnp.asarray(problem.dynamics(*arguments), float), jnp.asarray(reward, float)


def closing_reward(problem: ControlProblem, end: Array, state: Array, shares: Array) -> Array:
    """The discounted terminal reward; in endless time, the last reward rate held for ever."""
    discount = jnp.exp(-problem.discount_rate * end)
    if problem.horizon is None:
        return discount * rates(problem, end, state, shares)[1] / problem.discount_rate
    if problem.terminal_reward is None:
        return jnp.zeros(())
    return discount * problem.terminal_reward(state, problem.parameters)


def state_size(problem: ControlProblem) -> Float[Array, " states"]:
    """A typical magnitude of each state, for absolute tolerances."""
    size = jnp.abs(jax.lax.stop_gradient(problem.initial_state))
    return jnp.where(size > 0, size, jnp.where(size.max() > 0, size.max(), 1.0))


def _conditions(values: Mapping[str, Any]) -> Iterator[Condition]:
    floor, cap, rate, horizon = (
        values[key] for key in ("min_share", "max_share", "discount_rate", "horizon")
    )
    yield "initial_state", abs(values["initial_state"]) < np.inf, "give finite numbers"
    yield "discount_rate", (rate >= 0) & (rate < np.inf), "it must be finite, and zero or more"
    if horizon is None:
        yield "discount_rate", rate > 0, "raise it, or give a horizon"
    else:
        yield "horizon", horizon > 0, "it must be above zero"
    yield "min_share", floor >= 0, "it must be zero or more"
    yield "max_share", cap <= 1, "it must be 1 or less"
    yield "min_share", floor <= cap, "it must not be above max_share"
    yield from sum_conditions(floor.sum(), cap.sum(), "min_share", "max_share")


def _shaped(field: str, given: Any, shape: tuple[int, ...]) -> Any:
    value = as_numbers(field, given)
    if value.shape not in ((), shape):
        wanted = f"one number, or {shape[0]}" if shape else "one number"
        raise FieldError(field, f"has shape {value.shape}; give {wanted}.")
    return value + np.zeros(shape)


def _parameter(leaf: Any) -> Array:
    if isinstance(leaf, jax.Array | np.ndarray) and not np.issubdtype(leaf.dtype, np.floating):
        return jnp.asarray(leaf)
    value = as_numbers("parameters", leaf)
    if not is_traced(value) and np.isnan(value).any():
        raise FieldError("parameters", "holds NaN; give numbers.")
    return jnp.asarray(value, float)


def _check_shapes(problem: ControlProblem) -> None:
    state = problem.initial_state
    arguments = (problem, jnp.zeros(()), state, problem.min_share)
    motion, reward = jax.eval_shape(rates, *arguments)
    if motion.shape != state.shape:
        cause = f"returns shape {motion.shape}; return one rate a state, shape {state.shape}."
        raise FieldError("dynamics", cause)
    if reward.shape:
        raise FieldError("reward", f"returns shape {reward.shape}; return one number.")
    if shape := jax.eval_shape(closing_reward, *arguments).shape:
        raise FieldError("terminal_reward", f"returns shape {shape}; return one number.")

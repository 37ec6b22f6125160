"""A control problem with the user's own dynamics."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxalloc._errors import FieldError
from jaxalloc._problem import CUT_OFF, Numbers
from jaxalloc._problem_checks import as_numbers, is_traced, require_float64

_SUM_SLACK = 1e-12


class ControlProblem(eqx.Module):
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
        self.dynamics = _function("dynamics", dynamics)
        self.reward = None if reward is None else _function("reward", reward)
        self.terminal_reward = terminal_reward and _function("terminal_reward", terminal_reward)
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
        for field, passed, cause in _verdicts(**values):
            if not is_traced(passed) and not passed:
                raise FieldError(field, f"is {np.asarray(values[field]).tolist()}; {cause}.")
        for field, value in values.items():
            setattr(self, field, jax.device_put(value))
        self.parameters = jax.tree.map(_parameter, parameters)
        _check_shapes(self)

    def replace(self, **changes: Any) -> "ControlProblem":
        """A checked copy with some arguments changed."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return ControlProblem(**(fields | changes))


def rates(problem: ControlProblem, time: Array, state: Array, shares: Array) -> tuple[Array, Array]:
    """How fast the state moves, and the undiscounted reward per unit of time."""
    arguments = (time, state, shares, problem.parameters)
    reward = 0.0 if problem.reward is None else problem.reward(*arguments)
    return jnp.asarray(problem.dynamics(*arguments), float), jnp.asarray(reward, float)


def end_time(problem: ControlProblem, span: float = CUT_OFF) -> Float[Array, ""]:
    """The horizon, or `span`/δ where there is none."""
    return span / problem.discount_rate if problem.horizon is None else problem.horizon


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


def is_valid_control(problem: ControlProblem) -> Bool[Array, ""]:
    """The checks on values, as an array that can be traced."""
    limits = (problem.min_share, problem.max_share)
    verdicts = _verdicts(problem.initial_state, problem.horizon, problem.discount_rate, *limits)
    return jnp.array([passed for _, passed, _ in verdicts]).all()


def _verdicts(
    initial_state: Any, horizon: Any, discount_rate: Any, min_share: Any, max_share: Any
) -> list[tuple[str, Any, str]]:
    sane_rate = (discount_rate >= 0) & (discount_rate < np.inf)
    return [
        ("initial_state", (abs(initial_state) < np.inf).all(), "give finite numbers"),
        ("horizon", horizon is None or horizon > 0, "it must be above zero"),
        ("discount_rate", sane_rate, "it must be finite, and zero or more"),
        ("discount_rate", horizon is not None or discount_rate > 0, "raise it, or give a horizon"),
        ("min_share", (min_share >= 0).all(), "it must be zero or more"),
        ("max_share", (max_share <= 1).all(), "it must be 1 or less"),
        ("min_share", (min_share <= max_share).all(), "it must not be above max_share"),
        ("min_share", min_share.sum() <= 1 + _SUM_SLACK, "lower the floors to a sum of 1 or less"),
        ("max_share", max_share.sum() >= 1 - _SUM_SLACK, "raise the caps to a sum of 1 or more"),
    ]


def _shaped(field: str, given: Any, shape: tuple[int, ...]) -> Any:
    value = as_numbers(field, given)
    if value.shape not in ((), shape):
        wanted = f"one number, or {shape[0]}" if shape else "one number"
        raise FieldError(field, f"has shape {value.shape}; give {wanted}.")
    return value + np.zeros(shape)


def _function(field: str, function: Any) -> Any:
    if not callable(function):
        raise FieldError(field, f"is {function!r:.60}; it must be a function.")
    # A bare function is a leaf that `jax.jit` refuses.
    return jax.tree_util.Partial(function) if jax.tree_util.all_leaves([function]) else function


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

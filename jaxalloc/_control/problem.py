"""A control problem with the user's own dynamics."""

from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxalloc._core.checks import (
    Condition,
    as_function,
    as_numbers,
    is_traced,
    require,
    require_float64,
    sum_conditions,
)
from jaxalloc._core.derivatives import warning_of_nan_gradient
from jaxalloc._core.errors import FieldError
from jaxalloc._core.interface import CUT_OFF, AbstractProblem
from jaxalloc._core.static import unwrap_static, wrap_static
from jaxalloc._core.status import Status
from jaxalloc._core.trajectory import ControlTrajectory
from jaxalloc._creators.problem import Numbers

# Absolute errors of integration, as multiples of the relative tolerance: a state's, in units of
# its typical size, and the reward's, which starts from zero and has no known size.
STATE_ERROR = 1e-3
REWARD_ERROR = 1e-6
# An infinite limit switches an inequality off. Its value is raised to this, which stays finite.
_FAR_INSIDE = -1e100


class ControlProblem(AbstractProblem):
    """Maximise ∫ e^(−δt) reward dt + e^(−δT) terminal_reward, over shares or bounded controls.

    A pytree, like `Problem`. Put the numbers that you will vary or differentiate in `parameters`:
    new values then compile nothing, whereas a new function does.

    Args:
        dynamics: `(time, state, controls, parameters) -> d state / dt`, in JAX.
        initial_state: the state now, a vector of any length.
        controls: how many there are. Without `control_bounds` they are shares that sum to 1.
        reward: `(time, state, controls, parameters) ->` reward per unit of time, undiscounted.
        terminal_reward: `(state, parameters) ->` reward at the horizon.
        horizon: T; without one, time is endless.
        discount_rate: δ; it must be above zero unless there is a horizon.
        min_share: the least share, one number for all controls or one each.
        max_share: the largest, likewise.
        parameters: any pytree of numbers or equinox modules, such as a dict or a network.
        control_bounds: `(low, high)`, each one number or one a control; a side may be infinite.
        path_inequality: `(time, state, controls, parameters) ->` values to keep at or below 0.
        terminal_equality: `(state, parameters) ->` values that must be 0 at the horizon.
        terminal_inequality: likewise, values that must be at or below 0 there.
        horizon_bounds: `(low, high)`. The horizon is then free, and `horizon` is the first guess.
        control_guess: the controls to start from, as numbers or a function of time.
        state_guess: the states to start from, likewise. By default they follow from the controls.
        state_bounds: `(low, high)`, each one number or one a state; a side may be infinite. Unlike
            a `path_inequality` they hold at every iterate, so they can guard a root or a logarithm.
        breakpoints: the times at which the functions may jump. Each becomes a node of the mesh.
        diffusion: `(time, state, controls, parameters) ->` a matrix σ of states × noises. The state
            then follows d state = dynamics dt + σ dW, in Itô's sense. Use `simulate` and `search`.
        initial_bounds: `(low, high)`. The solver then chooses the initial state, and
            `initial_state` is its first guess. Equal sides fix a state.
        boundary_equality: `(first state, last state, parameters) ->` values that must be 0.
        path_equality: `(time, state, controls, parameters) ->` values to keep at 0.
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
    control_bounds: tuple[Float[Array, " controls"], Float[Array, " controls"]] | None
    path_inequality: Callable[..., Array] | None
    terminal_equality: Callable[..., Array] | None
    terminal_inequality: Callable[..., Array] | None
    horizon_bounds: tuple[Float[Array, ""], Float[Array, ""]] | None
    control_guess: Float[Array, " controls"] | Callable[..., Array] | None
    state_guess: Float[Array, " states"] | Callable[..., Array] | None
    state_bounds: tuple[Float[Array, " states"], Float[Array, " states"]] | None
    breakpoints: Float[Array, " breakpoints"]
    diffusion: Callable[..., Array] | None
    initial_bounds: tuple[Float[Array, " states"], Float[Array, " states"]] | None
    boundary_equality: Callable[..., Array] | None
    path_equality: Callable[..., Array] | None

    def __init__(
        self,
        *,
        dynamics: Callable[..., Array],
        initial_state: Numbers,
        controls: int | None = None,
        reward: Callable[..., Array] | None = None,
        terminal_reward: Callable[..., Array] | None = None,
        horizon: ArrayLike | None = None,
        discount_rate: ArrayLike = 0.0,
        min_share: Numbers = 0.0,
        max_share: Numbers = 1.0,
        parameters: Any = None,
        control_bounds: tuple[Numbers, Numbers] | None = None,
        path_inequality: Callable[..., Array] | None = None,
        terminal_equality: Callable[..., Array] | None = None,
        terminal_inequality: Callable[..., Array] | None = None,
        horizon_bounds: tuple[ArrayLike, ArrayLike] | None = None,
        control_guess: Numbers | Callable[..., Array] | None = None,
        state_guess: Numbers | Callable[..., Array] | None = None,
        state_bounds: tuple[Numbers, Numbers] | None = None,
        breakpoints: Numbers | None = None,
        diffusion: Callable[..., Array] | None = None,
        initial_bounds: tuple[Numbers, Numbers] | None = None,
        boundary_equality: Callable[..., Array] | None = None,
        path_equality: Callable[..., Array] | None = None,
    ) -> None:
        require_float64()
        if controls is None and control_bounds is not None:
            controls = max(side.size for side in _pair("control_bounds", control_bounds))
        if not isinstance(controls, int | np.integer) or controls < 1:
            raise FieldError("controls", f"is {controls!r}; give the number of shares or controls.")
        if reward is None and terminal_reward is None:
            raise FieldError("reward", "is missing. Give a reward, a terminal_reward or both.")
        horizon = None if horizon is None else as_numbers("horizon", horizon)
        if not is_traced(horizon) and np.all(horizon == np.inf):
            horizon = None
        at_the_end = {
            "terminal_reward": terminal_reward,
            "terminal_equality": terminal_equality,
            "terminal_inequality": terminal_inequality,
            "boundary_equality": boundary_equality,
        }
        for field, given in (at_the_end | {"horizon_bounds": horizon_bounds}).items():
            if horizon is None and given is not None:
                raise FieldError(field, "needs a horizon. Give one, or leave it out.")
        self.controls = int(controls)
        self.dynamics = as_function("dynamics", dynamics)  # type: ignore[assignment]
        on_the_way = {
            "reward": reward,
            "path_inequality": path_inequality,
            "path_equality": path_equality,
            "diffusion": diffusion,
        }
        for field, function in (at_the_end | on_the_way).items():
            setattr(self, field, as_function(field, function))
        state = as_numbers("initial_state", initial_state)
        if state.ndim > 1 or not state.size:
            raise FieldError("initial_state", f"has shape {state.shape}; give a flat list.")
        values = {
            "initial_state": state.reshape(-1),
            "horizon": None if horizon is None else _shaped("horizon", horizon, ()),
            "discount_rate": _shaped("discount_rate", discount_rate, ()),
            "min_share": _shaped("min_share", min_share, (self.controls,)),
            "max_share": _shaped("max_share", max_share, (self.controls,)),
            "control_bounds": _bounds("control_bounds", control_bounds, (self.controls,)),
            "horizon_bounds": _bounds("horizon_bounds", horizon_bounds, ()),
            "state_bounds": _bounds("state_bounds", state_bounds, (state.size,)),
            "initial_bounds": _bounds("initial_bounds", initial_bounds, (state.size,)),
            "breakpoints": _times("breakpoints", breakpoints),
        }
        for field, guess, size in (
            ("control_guess", control_guess, self.controls),
            ("state_guess", state_guess, state.size),
        ):
            if callable(guess) or guess is None:
                setattr(self, field, as_function(field, guess))
            else:
                values[field] = _shaped(field, guess, (size,))
        require(_conditions(values), values)
        for field, value in values.items():
            setattr(self, field, jax.device_put(value))
        self.parameters = jax.tree.map(_parameter, wrap_static(parameters))
        _check_shapes(self)

    if not TYPE_CHECKING:
        # Equinox builds a module for each call of a method, which took a fifth of a warm solve.
        __getattribute__ = object.__getattribute__

    def _conditions(self) -> Iterator[Condition]:
        return _conditions(vars(self))

    def _extensions(self) -> list[str]:
        return ["general dynamics"]

    def _limits(self) -> tuple[Array, Array]:
        return self.control_bounds or (self.min_share, self.max_share)

    def _breach(self, controls: Array) -> Float[Array, ""]:
        if self.control_bounds is None:
            return super()._breach(controls)
        outside = jnp.abs(controls - jnp.clip(controls, *self._limits()))
        return (outside / (1 + abs(controls))).max()

    def _end(self, span: float = CUT_OFF) -> Array:
        return span / self.discount_rate if self.horizon is None else self.horizon

    @property
    def _grading(self) -> int:
        return 3 if self.horizon is None else 1

    def _jumps(self) -> Array:
        return self.breakpoints

    @property
    def _parameters(self) -> Any:
        """The parameters as the user's functions take them."""
        return unwrap_static(self.parameters)

    # The integrated state is the user's, and then the discounted reward.

    def _start(self) -> tuple[Array, Array]:
        scales = jnp.append(STATE_ERROR * state_size(self), REWARD_ERROR)
        return jnp.append(self.initial_state, 0.0), scales

    def _observe(self, integrated: Array) -> Array:
        return integrated[:-1]

    def _field(self, time: Array, integrated: Array, controls: Array) -> Array:
        motion, reward = rates(self, time, integrated[:-1], controls)
        return jnp.append(motion, reward * jnp.exp(-self.discount_rate * time))

    def _trajectory(self, times: Array, integrated: Array, controls: Array, status: Status) -> Any:
        states, earned = integrated[:, :-1], integrated[:, -1]
        npv = earned[0] + closing_reward(self, self._end(), states[0], controls[0])
        status = Status.where(jnp.isfinite(npv), status, Status.integration_failed)
        return ControlTrajectory(
            times=times, states=states[1:], shares=controls[1:], npv=npv, status=status
        )


def rates(problem: ControlProblem, time: Array, state: Array, shares: Array) -> tuple[Array, Array]:
    """How fast the state moves, and the undiscounted reward per unit of time."""
    arguments = (time, _within_bounds(problem, state), shares, problem._parameters)
    reward = 0.0 if problem.reward is None else problem.reward(*arguments)
    return jnp.asarray(problem.dynamics(*arguments), float), jnp.asarray(reward, float)


def diffusion_matrix(problem: ControlProblem, time: Array, state: Array, controls: Array) -> Array:
    """σ, of states × noises."""
    arguments = (time, state, controls, problem._parameters)
    return jnp.asarray(problem.diffusion(*arguments), float)  # type: ignore[misc]


def closing_reward(problem: ControlProblem, end: Array, state: Array, shares: Array) -> Array:
    """The discounted terminal reward; in endless time, the last reward rate held for ever."""
    discount = jnp.exp(-problem.discount_rate * end)
    if problem.horizon is None:
        return discount * rates(problem, end, state, shares)[1] / problem.discount_rate
    if problem.terminal_reward is None:
        return jnp.zeros(())
    return discount * problem.terminal_reward(_within_bounds(problem, state), problem._parameters)


def path_values(problem: ControlProblem, time: Array, state: Array, controls: Array) -> Array:
    """The path inequalities as a vector, and then any state bounds: the lows, and the highs."""
    inside = _within_bounds(problem, state)
    values = _vector(problem.path_inequality, time, inside, controls, problem._parameters)
    if problem.state_bounds is None:
        return values
    low, high = problem.state_bounds
    outside = jnp.maximum(jnp.concatenate([low - state, state - high]), _FAR_INSIDE)
    return jnp.concatenate([values, outside])


def path_misses(problem: ControlProblem, time: Array, state: Array, controls: Array) -> Array:
    """The path equalities as a vector."""
    inside = _within_bounds(problem, state)
    return _vector(problem.path_equality, time, inside, controls, problem._parameters)


def terminal_values(problem: ControlProblem, first: Array, last: Array) -> tuple[Array, ...]:
    """The terminal equalities and inequalities, and the boundary equalities, as vectors."""
    last, parameters = _within_bounds(problem, last), problem._parameters
    return (
        _vector(problem.terminal_equality, last, parameters),
        _vector(problem.terminal_inequality, last, parameters),
        _vector(problem.boundary_equality, first, last, parameters),
    )


def warning_of_lost_gradient(problem: ControlProblem) -> ControlProblem:
    """The same problem, which warns if the gradient in any of its numbers comes out as NaN."""
    return warning_of_nan_gradient(
        problem,
        "The gradient is NaN. Somewhere the problem's functions have no finite slope, as a root "
        "has none at 0. That counts in a branch of `jnp.where` that is not taken, too. Keep the "
        "argument clear of it, as in jnp.sqrt(jnp.maximum(x, 1e-12)).",
    )


def starting_at(problem: ControlProblem, state: Array) -> ControlProblem:
    """The problem with another initial state, which is not checked."""
    return eqx.tree_at(lambda one: one.initial_state, problem, state)


def is_constrained(problem: ControlProblem) -> bool:
    """Whether there is a path, terminal or boundary constraint, or a bound on the state."""
    at_the_end = (problem.terminal_equality, problem.terminal_inequality, problem.boundary_equality)
    on_the_way = (problem.path_inequality, problem.path_equality, problem.state_bounds)
    return any(given is not None for given in at_the_end + on_the_way)


def is_plain(problem: ControlProblem) -> bool:
    """Whether the controls are shares, with no other constraint, and both ends are fixed."""
    bounds = problem.control_bounds or problem.horizon_bounds or problem.initial_bounds
    return bounds is None and not is_constrained(problem)


def _within_bounds(problem: ControlProblem, state: Array) -> Array:
    """The state as the user's functions see it. An integrator's trial step may be out of bounds."""
    if problem.state_bounds is None:
        return state
    low, high = problem.state_bounds
    # Unlike `clip`, this keeps the whole derivative of a state that lies on its bound.
    return jnp.where(state < low, low, jnp.where(state > high, high, state))


def _vector(function: Callable[..., Array] | None, *arguments: Any) -> Array:
    if function is None:
        return jnp.zeros(0)
    return jnp.maximum(jnp.asarray(function(*arguments), float).reshape(-1), _FAR_INSIDE)


def state_size(problem: ControlProblem) -> Float[Array, " states"]:
    """A typical magnitude of each state, for absolute tolerances."""
    size = jnp.abs(jax.lax.stop_gradient(problem.initial_state))
    return jnp.where(size > 0, size, jnp.where(size.max() > 0, size.max(), 1.0))


def _conditions(values: Mapping[str, Any]) -> Iterator[Condition]:
    floor, cap = values["min_share"], values["max_share"]
    rate = values["discount_rate"]
    horizon = values["horizon"]
    yield "initial_state", abs(values["initial_state"]) < np.inf, "give finite numbers"
    yield "discount_rate", (rate >= 0) & (rate < np.inf), "it must be finite, and zero or more"
    if horizon is None:
        yield "discount_rate", rate > 0, "raise it, or give a horizon"
    else:
        yield "horizon", horizon > 0, "it must be above zero"
    if values["horizon_bounds"] is not None:
        low, high = values["horizon_bounds"]
        yield "horizon_bounds", (low >= 0) & (low < high), "gives no range; make 0 ≤ low < high"
        yield "horizon", (low <= horizon) & (horizon <= high), "guess within horizon_bounds"
    for field in ("control_guess", "state_guess"):
        if (guess := values.get(field)) is not None and not callable(guess):
            yield field, abs(guess) < np.inf, "give finite numbers"
    times = values["breakpoints"]
    yield "breakpoints", (times >= 0) & (times < np.inf), "give finite times, zero or more"
    if values["state_bounds"] is not None:
        low, high = values["state_bounds"]
        yield "state_bounds", low < high, "gives a state no range; make each low < its high"
        is_inside = (low <= values["initial_state"]) & (values["initial_state"] <= high)
        yield "initial_state", is_inside, "start within state_bounds"
    if values["initial_bounds"] is not None:
        low, high = values["initial_bounds"]
        yield "initial_bounds", low <= high, "gives a state no value; make each low ≤ its high"
        is_inside = (low <= values["initial_state"]) & (values["initial_state"] <= high)
        yield "initial_state", is_inside, "guess within initial_bounds"
    if values["control_bounds"] is not None:
        low, high = values["control_bounds"]
        ordered = (low <= high) & (low < np.inf) & (high > -np.inf)
        yield "control_bounds", ordered, "gives a control no value; make each low ≤ its high"
        yield "min_share", floor == 0, "it limits shares, so put it in control_bounds"
        yield "max_share", cap == 1, "it limits shares, so put it in control_bounds"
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


def _times(field: str, given: Any) -> Any:
    times = as_numbers(field, () if given is None else given)
    if times.ndim > 1:
        raise FieldError(field, f"has shape {times.shape}; give a flat list of times.")
    return times.reshape(-1)


def _pair(field: str, given: Any) -> list[Any]:
    if not np.iterable(given) or len(list(given)) != 2:
        raise FieldError(field, f"is {given!r:.60}; give a pair, (low, high).")
    if any(side is None for side in given):
        raise FieldError(field, "holds None; write an open side as -inf or inf.")
    return [as_numbers(field, side) for side in given]


def _bounds(field: str, given: Any, shape: tuple[int, ...]) -> Any:
    if given is None:
        return None
    return tuple(_shaped(field, side, shape) for side in _pair(field, given))


def _parameter(leaf: Any) -> Array:
    if isinstance(leaf, jax.Array | np.ndarray) and not jnp.issubdtype(leaf.dtype, np.floating):
        return jnp.asarray(leaf)
    value = as_numbers("parameters", leaf)
    if not is_traced(value) and np.isnan(value).any():
        raise FieldError("parameters", "holds NaN; give numbers.")
    return jnp.asarray(value, float)


def _as_array(function: Callable[..., Any], *arguments: Any) -> Array:
    return jnp.asarray(function(*arguments), float)


def _check_shapes(problem: ControlProblem) -> None:
    state = problem.initial_state
    arguments = (problem, jnp.zeros(()), state, problem.min_share)
    motion, reward = jax.eval_shape(rates, *arguments)
    if motion.shape != state.shape:
        cause = f"returns shape {motion.shape}; return one rate a state, shape {state.shape}."
        raise FieldError("dynamics", cause)
    if reward.shape:
        raise FieldError("reward", f"returns shape {reward.shape}; return one number.")
    if problem.diffusion is not None:
        shape = jax.eval_shape(diffusion_matrix, *arguments).shape
        if len(shape) != 2 or shape[0] != len(state):
            cause = f"returns shape {shape}; return a matrix of {len(state)} states × noises."
            raise FieldError("diffusion", cause)
    for noun, size in (("control", problem.controls), ("state", len(state))):
        if callable(guess := getattr(problem, f"{noun}_guess")):
            shape = jax.eval_shape(_as_array, guess, arguments[1]).shape
            if shape not in ((), (size,)):
                cause = f"returns shape {shape}; return one value a {noun}."
                raise FieldError(f"{noun}_guess", cause)
    if shape := jax.eval_shape(closing_reward, *arguments).shape:
        raise FieldError("terminal_reward", f"returns shape {shape}; return one number.")

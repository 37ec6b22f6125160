"""Round off the thresholds and the kinks in a problem's dynamics and rewards.

The user's program is run anew, operation by operation. Wherever one *switches* on a value g that
comes from the state or the controls, it is given a width w, and with  r = √(g² + w²)

    g > 0  becomes  (1 + g/r) / 2,        |g|  becomes  r,        max(g, 0)  becomes  (g + r) / 2.

See Chen and Mangasarian, "A class of smoothing functions for nonlinear and mixed complementarity
problems", Computational Optimization and Applications 5 (1996). A width of 0 changes nothing.

A switch that jumps may also be *shifted*, which puts g − shift in the place of g.
"""

from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Var
from jaxtyping import Array, Bool, Float

from jaxalloc._control.problem import ControlProblem
from jaxalloc._core.jaxprs import CALLS, inner_programs, is_float

_COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_KINKS = {"max": 1, "min": -1}
# These carry a truth that is a number between 0 and 1 as they would any float.
_CARRIERS = {"add", "sub", "mul", "neg", "reduce_sum"} | {
    "broadcast_in_dim", "concatenate", "reshape", "slice", "squeeze", "transpose",
}  # fmt: skip
_LOGIC: dict[str, Callable[..., Array]] = {
    "and": lambda this, other: this * other,
    "or": lambda this, other: this + other - this * other,
    "not": lambda this: 1 - this,
}


class Rounding(NamedTuple):
    """The width and the shift of each switch of one function, in the order that they run."""

    widths: Float[Array, " switches"]
    shifts: Float[Array, " switches"]


class Readings(NamedTuple):
    """g of each switch of one function, and whether that switch is a jump or a kink."""

    g: Float[Array, " switches"]
    is_jump: Bool[Array, " switches"]


# By the name of each function that has any switch.
Roundings = dict[str, Rounding]


class _Value(NamedTuple):
    """A value, whether it comes from the state or the controls, and a smooth truth or count."""

    plain: Any
    is_varied: bool = False
    smooth: Array | None = None

    def as_float(self) -> Array:
        return jnp.asarray(self.plain, float) if self.smooth is None else self.smooth


class _SmoothRun:
    """One run of a program, which takes the readings of its switches."""

    def __init__(self, rounding: Rounding | None) -> None:
        self.rounding = rounding
        self.readings: list[Readings] = []

    def call(self, function: Callable[..., Any], arguments: tuple) -> Array:
        """A function of (time, state, controls, parameters), or of (state, parameters)."""
        *point, parameters = arguments
        closed = jax.make_jaxpr(lambda *point: jnp.asarray(function(*point, parameters), float))(
            *point
        )
        is_varied = [False, True, True][-len(point) :]
        (result,) = self._run(closed.jaxpr, closed.consts, list(map(_Value, point, is_varied)))
        return result.plain

    def _run(self, program: Jaxpr, consts: Sequence, inputs: list[_Value]) -> list[_Value]:
        known = dict(
            zip([*program.constvars, *program.invars], [*map(_Value, consts), *inputs], strict=True)
        )

        def read(name: Any) -> _Value:
            return known[name] if isinstance(name, Var) else _Value(name.val)

        for step in program.eqns:
            known.update(
                zip(step.outvars, self._step(step, list(map(read, step.invars))), strict=True)
            )
        return list(map(read, program.outvars))

    def _step(self, step: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        is_varied = any(one.is_varied for one in inputs)
        if is_varied and _is_opened(step):
            inner = step.params.get("jaxpr") or step.params["call_jaxpr"]
            return self._run(inner.jaxpr, inner.consts, inputs)
        if step.primitive.name == "cond" and _is_choice_of_floats(step, inputs[0]):
            return self._both_branches(step, inputs[0].as_float(), inputs[1:])
        plain = _plainly(step, [one.plain for one in inputs])
        if not is_varied or len(plain) > 1:
            return [_Value(one, is_varied) for one in plain]
        smooth = self._smoothly(step, inputs, plain[0])
        if smooth is not None and is_float(step.outvars[0]):
            return [_Value(smooth.astype(plain[0].dtype), True)]
        return [_Value(plain[0], True, smooth)]

    def _both_branches(self, step: JaxprEqn, truth: Array, inputs: list[_Value]) -> list[_Value]:
        results = (self._run(one.jaxpr, one.consts, inputs) for one in step.params["branches"])
        pairs = zip(*results, strict=True)
        return [_Value(_mixed(truth, no.plain, yes.plain), True) for no, yes in pairs]

    def _smoothly(self, step: JaxprEqn, inputs: list[_Value], plain: Array) -> Array | None:
        """The smooth result of an operation, or `None` if its plain one stands."""
        name, first, last = step.primitive.name, inputs[0].plain, inputs[-1].plain
        if is_float(step.invars[0]):
            if name in _COMPARISONS:
                side = _COMPARISONS[name]
                return self._switch(first - last, plain, lambda g, r: (1 + side * g / r) / 2, True)
            if name in _KINKS:
                half = _KINKS[name] / 2
                return self._switch(first - last, plain, lambda g, r: plain + half * (r - abs(g)))
            if name == "abs":
                return self._switch(first, plain, lambda g, r: r)
            if name == "sign":
                return self._switch(first, plain, lambda g, r: g / r, True)
        if all(one.smooth is None for one in inputs):
            return None
        floats = [one.as_float() for one in inputs]
        if name == "select_n" and len(inputs) == 3:
            return _mixed(*floats)
        if name in _LOGIC:
            return _LOGIC[name](*floats)
        if name == "convert_element_type":
            return floats[0]
        return step.primitive.bind(*floats, **step.params) if name in _CARRIERS else None

    def _switch(
        self, g: Array, plain: Array, rounded: Callable[..., Array], is_jump: bool = False
    ) -> Array:
        is_finite = jnp.isfinite(g)
        g = jnp.where(is_finite, g, 0.0)
        before = sum(len(one.g) for one in self.readings)
        self.readings.append(Readings(g.ravel(), jnp.full(g.size, is_jump)))
        if self.rounding is None:
            return plain.astype(float)
        width, shift = (one[before : before + g.size].reshape(g.shape) for one in self.rounding)
        root = jnp.sqrt((g - shift) ** 2 + jnp.where(width > 0, width, 1.0) ** 2)
        return jnp.where(is_finite & (width > 0), rounded(g - shift, root), plain)


def smoothed(problem: ControlProblem, roundings: Roundings) -> ControlProblem:
    """The problem with its switches rounded off."""
    for field, rounding in roundings.items():
        function = jax.tree_util.Partial(_call_smoothly, getattr(problem, field), rounding)
        problem = eqx.tree_at(attrgetter(field), problem, function)
    return problem


def read_switches(
    problem: ControlProblem, time: Array, state: Array, controls: Array
) -> dict[str, Readings]:
    """The readings at one point, for each function that has any switch."""
    on_the_way = (time, state, controls, problem._parameters)
    arguments = {"dynamics": on_the_way, "reward": on_the_way, "terminal_reward": on_the_way[1::2]}
    found = {}
    for field, given in arguments.items():
        run = _SmoothRun(rounding=None)
        if (function := getattr(problem, field)) is not None:
            run.call(function, given)
        if run.readings:
            found[field] = jax.tree.map(lambda *parts: jnp.concatenate(parts), *run.readings)
    return found


def _call_smoothly(function: Callable[..., Any], rounding: Rounding, *arguments: Any) -> Array:
    return _SmoothRun(rounding).call(function, arguments)


def _mixed(truth: Array, if_false: Array, if_true: Array) -> Array:
    """Two branches in the parts of a smooth truth. The one that is not taken may have no value."""
    if_true = jnp.where(jnp.isfinite(if_true), if_true, if_false)
    if_false = jnp.where(jnp.isfinite(if_false), if_false, if_true)
    return (1 - truth) * if_false + truth * if_true


def _is_choice_of_floats(step: JaxprEqn, choice: _Value) -> bool:
    """Whether a `cond` has a smooth truth, and two branches whose results can be mixed."""
    has_two = len(step.params["branches"]) == 2
    return choice.smooth is not None and has_two and all(map(is_float, step.outvars))


def _plainly(step: JaxprEqn, inputs: list[Any]) -> list[Array]:
    """Run one operation as it is."""
    parameters = step.primitive.get_bind_params(step.params)
    # Some versions of JAX return a call's inner functions apart, to go before the arguments.
    inner, parameters = parameters if isinstance(parameters, tuple) else ((), parameters)
    results = step.primitive.bind(*inner, *inputs, **parameters)
    return results if step.primitive.multiple_results else [results]


def _is_opened(step: JaxprEqn) -> bool:
    """Whether to look inside a call. One with its own derivative is smooth, unless it is a ReLU."""
    if step.primitive.name != "custom_jvp_call":
        return step.primitive.name in CALLS
    (inner,) = inner_programs(step)
    while len(inner.eqns) == 1 and inner.eqns[0].primitive.name in CALLS:
        (inner,) = inner_programs(inner.eqns[0])
    return [one.primitive.name for one in inner.eqns] == ["max"]

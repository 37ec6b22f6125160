"""Round off the thresholds and the kinks in a problem's dynamics and rewards.

The user's program is run anew, operation by operation. Wherever one *switches* on a value g that
comes from the state or the controls, it is given a width w, and with  r = √(g² + w²)

    g > 0  becomes  (1 + g/r) / 2,        |g|  becomes  r,        max(g, 0)  becomes  (g + r) / 2.

See Chen and Mangasarian, "A class of smoothing functions for nonlinear and mixed complementarity
problems", Computational Optimization and Applications 5 (1996). A width of 0 changes nothing.
"""

from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Var
from jaxtyping import Array, Float

from jaxalloc._control import ControlProblem
from jaxalloc._jaxprs import CALLS, inner_programs, is_float

# For each smoothed function, the width of each of its switches in the order that they run.
Widths = dict[str, Float[Array, " switches"]]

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


class _Value(NamedTuple):
    """A value, whether it comes from the state or the controls, and a smooth truth or count."""

    plain: Any
    is_varied: bool = False
    smooth: Array | None = None

    def as_float(self) -> Array:
        return jnp.asarray(self.plain, float) if self.smooth is None else self.smooth


class _Run:
    """One run of a program, which notes the largest |g| of each switch."""

    def __init__(self, widths: Array | None) -> None:
        self.widths = widths
        self.distances: list[Array] = []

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
        plain = _plainly(step, [one.plain for one in inputs])
        if not is_varied or len(plain) > 1:
            return [_Value(one, is_varied) for one in plain]
        smooth = self._smoothly(step, inputs, plain[0])
        if smooth is not None and is_float(step.outvars[0]):
            return [_Value(smooth.astype(plain[0].dtype), True)]
        return [_Value(plain[0], True, smooth)]

    def _smoothly(self, step: JaxprEqn, inputs: list[_Value], plain: Array) -> Array | None:
        """The smooth result of an operation, or `None` if its plain one stands."""
        name, first, last = step.primitive.name, inputs[0].plain, inputs[-1].plain
        if is_float(step.invars[0]):
            if name in _COMPARISONS:
                return self._switch(
                    first - last, plain, lambda g, r: (1 + _COMPARISONS[name] * g / r) / 2
                )
            if name in _KINKS:
                return self._switch(
                    first - last, plain, lambda g, r: plain + _KINKS[name] * (r - abs(g)) / 2
                )
            if name in ("abs", "sign"):
                return self._switch(first, plain, lambda g, r: r if name == "abs" else g / r)
        if all(one.smooth is None for one in inputs):
            return None
        floats = [one.as_float() for one in inputs]
        if name == "select_n" and len(inputs) == 3:
            truth, if_false, if_true = floats
            # A branch that is not taken may have no value.
            if_false, if_true = (jnp.where(jnp.isfinite(one), one, plain) for one in floats[1:])
            return (1 - truth) * if_false + truth * if_true
        if name in _LOGIC:
            return _LOGIC[name](*floats)
        if name == "convert_element_type":
            return floats[0]
        return step.primitive.bind(*floats, **step.params) if name in _CARRIERS else None

    def _switch(self, g: Array, plain: Array, rounded: Callable[[Array, Array], Array]) -> Array:
        is_finite = jnp.isfinite(g)
        g = jnp.where(is_finite, g, 0.0)
        width = 0.0 if self.widths is None else self.widths[len(self.distances)]
        self.distances.append(jnp.abs(g).max(initial=0.0))
        root = jnp.sqrt(g**2 + jnp.where(width > 0, width, 1.0) ** 2)
        return jnp.where(is_finite & (width > 0), rounded(g, root), plain)


def smoothed(problem: ControlProblem, widths: Widths) -> ControlProblem:
    """The problem with its switches rounded off."""
    for field, of_field in widths.items():
        function = jax.tree_util.Partial(_call_smoothly, getattr(problem, field), of_field)
        problem = eqx.tree_at(attrgetter(field), problem, function)
    return problem


def distances_to_switches(
    problem: ControlProblem, time: Array, state: Array, controls: Array
) -> Widths:
    """|g| of each switch at one point, for each function that has any."""
    on_the_way = (time, state, controls, problem._parameters)
    arguments = {"dynamics": on_the_way, "reward": on_the_way, "terminal_reward": on_the_way[1::2]}
    found = {}
    for field, given in arguments.items():
        run = _Run(widths=None)
        if (function := getattr(problem, field)) is not None:
            run.call(function, given)
        if run.distances:
            found[field] = jnp.stack(run.distances)
    return found


def _call_smoothly(function: Callable[..., Any], widths: Array, *arguments: Any) -> Array:
    return _Run(widths).call(function, arguments)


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

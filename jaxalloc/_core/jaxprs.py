"""Read what a user's function does from its traced program."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var

# The operations whose result jumps in a float argument, other than a conversion to integers.
_JUMPING = {"lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "rem", "argmax", "argmin"}
# These run an inner program on their own arguments.
CALLS = ("jit", "pjit", "custom_jvp_call")


def uses_first_argument(program: Jaxpr) -> bool:
    """Whether anything is computed from the first argument."""
    used = [*program.outvars, *(value for step in program.eqns for value in step.invars)]
    return any(value is program.invars[0] for value in used)


def may_jump(program: Jaxpr, is_varied: Sequence[bool]) -> bool:
    """Whether an operation that jumps is applied to anything computed from the varied arguments."""
    varied = {value for value, flag in zip(program.invars, is_varied, strict=True) if flag}
    for step in program.eqns:
        flags = [isinstance(value, Var) and value in varied for value in step.invars]
        if not any(flags):
            continue
        if _jumps(step):
            return True
        for inner in inner_programs(step):
            is_call = step.primitive.name in CALLS
            if may_jump(inner, flags if is_call else [True] * len(inner.invars)):
                return True
        varied.update(step.outvars)
    return False


def inner_programs(step: JaxprEqn) -> Iterator[Jaxpr]:
    """The programs that an operation runs, such as a loop's body."""
    for parameter in step.params.values():
        for one in parameter if isinstance(parameter, tuple) else (parameter,):
            if isinstance(one, Jaxpr | ClosedJaxpr):
                yield one if isinstance(one, Jaxpr) else one.jaxpr


def is_float(value: Any) -> bool:
    """Whether a program's variable holds floats."""
    return jnp.issubdtype(value.aval.dtype, jnp.floating)


def _jumps(step: JaxprEqn) -> bool:
    if step.primitive.name == "convert_element_type":
        return is_float(step.invars[0]) and not is_float(step.outvars[0])
    return step.primitive.name in _JUMPING

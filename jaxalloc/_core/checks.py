"""Check the arguments of any problem: at once if they are concrete, and else in its status."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxalloc._core.errors import FieldError, InputError
from jaxalloc._core.static import callable_pytree

# A field, where its values are sound, and the remedy where they are not.
Condition = tuple[str, Any, str]

# Shares such as ten times 0.1 miss 1 by rounding alone.
_SUM_SLACK = 1e-12


class PrecisionError(InputError, RuntimeError):
    """JAX is set to single precision."""


def require_float64() -> None:
    """Refuse to run in single precision."""
    if not jax.config.read("jax_enable_x64"):
        raise PrecisionError(
            "jaxalloc needs 64-bit floats. Put this line before you make any array, and keep it:"
            '\n    jax.config.update("jax_enable_x64", True)'
        )


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is abstract, so that Python cannot look at its value."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_staged(*trees: Any) -> bool:
    """Whether results from these would be abstract: inside `jit` they are, even from constants."""
    return is_traced(*trees) or is_traced(jax.device_put(0.0))


def as_numbers(field: str, value: Any) -> Any:
    """A float64 NumPy array, or a JAX one if the value is traced."""
    try:
        return np.asarray(value, float)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(value, float)
    except (TypeError, ValueError, OverflowError):
        raise FieldError(field, f"is {value!r:.60}; it must be made of numbers.") from None


def as_function(field: str, function: Any) -> Callable[..., Any] | None:
    """A function or a module as a pytree that `jax.jit` takes."""
    if function is not None and not callable(function):
        raise FieldError(field, f"is {function!r:.60}; it must be a function.")
    return None if function is None else callable_pytree(function)


def sum_conditions(floors: Any, caps: Any, lower: str, upper: str) -> Iterable[Condition]:
    """That shares can sum to 1, given the sums of their limits and the fields that set those."""
    for field, total, holds, remedy in (
        (lower, floors, floors <= 1 + _SUM_SLACK, "lower the floors to a sum of 1 or less"),
        (upper, caps, caps >= 1 - _SUM_SLACK, "raise the caps to a sum of 1 or more"),
    ):
        shown = "" if is_traced(total) else f"{total:.12g}"
        verb = "sums" if field.endswith("share") else "gives shares that sum"
        yield field, holds, f"{verb} to {shown} over all; {remedy}"


def require(
    conditions: Iterable[Condition], values: Mapping[str, Any], names: Sequence[str] | None = None
) -> None:
    """Raise `InputError` for the first concrete condition that fails.

    `names`, even if empty, says that a list has one value a creator. A remedy that begins with
    "gives" or "sums" stands without the value.
    """
    for field, passed, remedy in conditions:
        if is_traced(passed) or np.all(passed):
            continue
        first, shape = int(np.argmin(passed)), np.shape(passed)
        if not remedy.startswith(("gives", "sums")):
            # Under `grad` a value is traced, and yet known.
            given = values[field]
            given = jax.lax.stop_gradient(given) if is_traced(given) else given
            value = np.broadcast_to(given, shape or np.shape(given)).flat[first]
            remedy = f"{'holds' if len(shape) == 2 else 'is'} {value:.12g}; {remedy}"
        if names is None or len(shape) != 1:
            raise FieldError(field, f"{remedy}.")
        raise FieldError(field, f"{remedy}.", first, names[first] if names else "")

"""What makes the values of a problem valid, for concrete and for traced arrays."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxalloc._errors import FieldError, InputError, suggestion
from jaxalloc._limits import LIMITS, NEUTRAL, member_limits

# Shares such as ten times 0.1 miss 1 by rounding alone.
_SUM_SLACK = 1e-12

_POSITIVE = (lambda value: value > 0, "it must be above zero")
_NOT_NEGATIVE = (lambda value: value >= 0, "it must be zero or more")
_SHARE = (lambda value: (value >= 0) & (value <= 1), "it must lie between 0 and 1")
_RULES: dict[str, tuple[Callable[[Any], Any], str]] = {
    "capability": _POSITIVE,
    "capacity": _POSITIVE,
    "followers": _NOT_NEGATIVE,
    "traffic": _POSITIVE,
    "conversion": _NOT_NEGATIVE,
    "word_of_mouth": _NOT_NEGATIVE,
    "fee": _NOT_NEGATIVE,
    "discount_rate": (
        lambda value: value > 0,
        "it must be above zero, or revenue has no finite sum. 10 % a year is 0.00026 a day",
    ),
    "count": (lambda value: (value >= 1) & (value % 1 == 0), "it must be a whole number from 1"),
    "churn": _NOT_NEGATIVE,
    "min_share": _SHARE,
    "max_share": _SHARE,
    "usual_traffic": _NOT_NEGATIVE,
    "min_ratio": _NOT_NEGATIVE,
    "max_ratio": _NOT_NEGATIVE,
    "horizon": _POSITIVE,
    "lift": _NOT_NEGATIVE,
}


def require_float64() -> None:
    """Refuse to run in single precision."""
    if not jax.config.read("jax_enable_x64"):
        raise RuntimeError(
            "jaxalloc needs 64-bit floats. Put this line before you make any array:\n"
            '    jax.config.update("jax_enable_x64", True)'
        )


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is abstract, so that Python cannot look at its value."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def as_numbers(field: str, value: Any) -> Any:
    """A float64 NumPy array, or a JAX one if the value is traced."""
    try:
        return np.asarray(value, float)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(value, float)
    except (TypeError, ValueError, OverflowError):
        raise FieldError(field, f"is {value!r:.60}; it must be made of numbers.") from None


def checked_fields(given: Mapping[str, Any], per_creator: Sequence[str]) -> dict[str, Any]:
    """The arguments of `Problem` as it stores them; raises `InputError` on the first bad one."""
    require_float64()
    given = dict(given)
    if given["conversion"] is None and given["growth"] is not None:
        given["conversion"] = 0.0
    values = {}
    for field in _RULES:
        if given[field] is None and field not in (*NEUTRAL, "usual_traffic"):
            raise FieldError(field, "is missing. Give it a value.")
        if given[field] is not None:
            values[field] = as_numbers(field, given[field])
    size = _common_size(values, per_creator)
    names = _checked_names(given["names"], size)
    for field in ("capability", "capacity", "followers"):
        if values[field].ndim == 0:
            values[field] = values[field].repeat(size)
    for field, neutral in NEUTRAL.items():
        if isinstance(values.get(field), np.ndarray) and np.all(values[field] == neutral):
            del values[field]
    concrete = {field: value for field, value in values.items() if not is_traced(value)}
    _check_values(concrete, names)
    for field in values.keys() & {"min_ratio", "max_ratio", "lift"}:
        if "usual_traffic" not in values:
            remedy = "Give each creator's usual_traffic, or calibrate again, which records it."
            raise FieldError(field, f"is relative to usual_traffic, which is missing. {remedy}")
    limits = {key: values[key] for key in ("count", "usual_traffic", *LIMITS) if key in values}
    if not is_traced(limits):
        _check_limits(limits, size, names)
    if "traffic" in concrete and values["traffic"].ndim == 2:
        values["traffic"] = _checked_profile(values["traffic"])
    if given["types"] not in ("one_by_one", "even"):
        hint = suggestion(str(given["types"]), ["one_by_one", "even"])
        raise FieldError("types", f"is {given['types']!r}. {hint}")
    stored = {field: jax.device_put(values.get(field)) for field in _RULES}
    return stored | {"growth": _as_pytree(given["growth"]), "types": given["types"], "names": names}


def is_valid(problem: Any) -> Bool[Array, ""]:
    """The checks on single values, as an array that can be traced."""
    values = {field: getattr(problem, field) for field in _RULES}
    present = {field: value for field, value in values.items() if value is not None}
    return jnp.stack([jnp.all(passed) for _, passed, _ in _verdicts(present)]).all()


def _verdicts(values: Mapping[str, Any]) -> Iterator[tuple[str, Any, str]]:
    """Each rule's field, where it holds, and the remedy where it does not."""
    for field, value in values.items():
        if field != "max_ratio":  # Infinity there leaves one creator without a cap.
            yield field, abs(value) < np.inf, "give a finite number"
        holds, remedy = _NOT_NEGATIVE if value.ndim == 2 else _RULES[field]
        yield field, holds(value), remedy
    for lower, upper in (
        ("followers", "capacity"),
        ("min_share", "max_share"),
        ("min_ratio", "max_ratio"),
    ):
        if lower in values and upper in values:
            remedy = f"that is above {upper}. Raise {upper} or lower {lower}"
            yield lower, values[lower] <= values[upper], remedy


def _check_values(values: Mapping[str, np.ndarray], names: Sequence[str] | None) -> None:
    for field, passed, remedy in _verdicts(values):
        if not passed.all():
            first = int(np.argmin(passed))
            value = np.broadcast_to(values[field], passed.shape).flat[first]
            verb = "holds" if passed.ndim == 2 else "is"
            creator = first if passed.ndim == 1 else None
            name = names[first] if names and passed.ndim == 1 else ""
            raise FieldError(field, f"{verb} {value:.12g}; {remedy}.", creator, name)


def _common_size(values: Mapping[str, Any], per_creator: Sequence[str]) -> int:
    sizes = {}
    for field, value in values.items():
        if field in per_creator and value.ndim == 1:
            sizes[field] = len(value)
        elif field == "traffic" and value.ndim:
            if value.ndim != 2 or value.shape[1] != 2 or not len(value):
                raise FieldError(field, "must be one number, or rows such as [[0, 4], [0.5, 10]].")
        elif value.ndim:
            wanted = "one number, or one a creator" if field in per_creator else "one number"
            raise FieldError(field, f"has shape {value.shape}; give {wanted}. Batch with jax.vmap.")
    if len(set(sizes.values())) > 1:
        found = ", ".join(f"{field} has {size}" for field, size in sizes.items())
        raise InputError(f"The lists differ in length: {found}. Give one value a creator.")
    if 0 in sizes.values():
        raise InputError("There are no creators. Add at least one.")
    return max(sizes.values(), default=1)


def _checked_names(given: Sequence[str] | None, size: int) -> tuple[str, ...] | None:
    if given is None:
        return None
    names = tuple(map(str, given))
    if len(names) != size:
        raise InputError(f"There are {len(names)} names for {size} creators. Give one each.")
    if len(set(names)) < size:
        name = next(name for name, uses in Counter(names).items() if uses > 1)
        second = names.index(name, names.index(name) + 1)
        raise FieldError("name", f"{name!r} is repeated. Give each creator its own.", second)
    return names


def _check_limits(values: Mapping[str, np.ndarray], size: int, names: Sequence[str] | None) -> None:
    """Refuse limits that no allocation can meet."""
    if "usual_traffic" in values and not values["usual_traffic"].any():
        raise FieldError("usual_traffic", "is zero for every creator. Give some a value above it.")
    floor, cap = member_limits(values, size)
    lower, upper = ([key for key in LIMITS[side::2] if key in values] for side in (0, 1))
    if (floor > cap).any():
        first = int(np.argmax(floor > cap))
        cause = (
            f"gives a least share of {floor[first]:.6g}, but {' with '.join(upper)} a largest of "
            f"{cap[first]:.6g}. Widen one of them."
        )
        raise FieldError(" with ".join(lower), cause, first, names[first] if names else "")
    floors, caps = (np.sum(values.get("count", 1.0) * limit) for limit in (floor, cap))
    for fields, total, clashes, remedy in (
        (lower, floors, floors > 1 + _SUM_SLACK, "Lower the floors to a sum of 1 or less."),
        (upper, caps, caps < 1 - _SUM_SLACK, "Raise the caps to a sum of 1 or more."),
    ):
        if clashes:
            verb = "sums" if fields[-1].endswith("share") else "gives shares that sum"
            cause = f"{verb} to {total:.12g} over the creators, but all the traffic is 1. {remedy}"
            raise FieldError(" with ".join(fields), cause)


def _checked_profile(profile: np.ndarray) -> np.ndarray:
    starts, rates = profile.T
    if starts[0] != 0 or np.any(np.diff(starts) <= 0):
        cause = f"has the from-times {starts.tolist()}; they must start at 0 and rise."
        raise FieldError("traffic", cause)
    if not rates.any():
        raise FieldError("traffic", "is zero throughout. Give some stretch a rate above zero.")
    return np.asarray(rates[0]) if np.all(rates == rates[0]) else profile


def _as_pytree(growth: Callable[..., Array] | None) -> Callable[..., Array] | None:
    if growth is not None and not callable(growth):
        raise FieldError("growth", "must be a function growth(followers, creator).")
    # A bare function is a leaf that `jax.jit` refuses.
    is_leaf = growth is not None and jax.tree_util.all_leaves([growth])
    return jax.tree_util.Partial(growth) if is_leaf else growth  # type: ignore[arg-type]

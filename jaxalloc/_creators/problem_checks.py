"""What makes the arguments of a `Problem` sound."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxalloc._core.checks import (
    Condition,
    as_function,
    as_numbers,
    is_traced,
    require,
    require_float64,
)
from jaxalloc._core.errors import FieldError, InputError, suggestion
from jaxalloc._creators.response import MOST_DIMINISHING_RETURNS
from jaxalloc._limits.categories import Categories, as_categories, category_ratios
from jaxalloc._limits.feasibility import limit_conditions
from jaxalloc._limits.limits import CATEGORY_LIMITS, JOINT_LIMITS, LIMITS, NEUTRAL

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
    "min_traffic": _NOT_NEGATIVE,
    "min_category_ratio": _NOT_NEGATIVE,
    "max_category_ratio": _NOT_NEGATIVE,
    "max_moved": (_SHARE[0], "it is a part of all traffic, from 0 to 1, such as 0.05"),
    "horizon": _POSITIVE,
    "lift": _NOT_NEGATIVE,
    "diminishing_returns": (
        lambda value: (value >= 0) & (value <= MOST_DIMINISHING_RETURNS),
        f"it must lie between 0 and {MOST_DIMINISHING_RETURNS:g}; rankers show about 0.4 to 1.3",
    ),
}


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
        if given[field] is not None and field not in CATEGORY_LIMITS:
            values[field] = as_numbers(field, given[field])
    size = _common_size(values, per_creator)
    names = _checked_names(given["names"], size)
    categories = None if given["category"] is None else as_categories(given["category"], size)
    values |= _category_limits(given, categories)
    for field in ("capability", "capacity", "followers"):
        if values[field].ndim == 0:
            values[field] = values[field].repeat(size)
    for field, neutral in NEUTRAL.items():
        if isinstance(values.get(field), np.ndarray) and np.all(values[field] == neutral):
            del values[field]
    relative = {"min_ratio", "max_ratio", "lift", "diminishing_returns", *JOINT_LIMITS}
    for field in sorted(values.keys() & relative):
        if "usual_traffic" not in values:
            remedy = "Give each creator's usual_traffic, or calibrate again, which records it."
            raise FieldError(field, f"is relative to usual_traffic, which is missing. {remedy}")
    require(conditions(values | {"category": categories}, size), values, names or ())
    if not is_traced(values["traffic"]) and values["traffic"].ndim == 2:
        values["traffic"] = _checked_profile(values["traffic"])
    if given["types"] not in ("one_by_one", "even"):
        hint = suggestion(str(given["types"]), ["one_by_one", "even"])
        raise FieldError("types", f"is {given['types']!r}. {hint}")
    stored = {field: jax.device_put(values.get(field)) for field in _RULES if field != "count"}
    with jax.ensure_compile_time_eval():  # Transcription needs it as a size, under `jit` too.
        stored["count"] = jax.device_put(values.get("count"))
    return stored | {
        "growth": as_function("growth", given["growth"]),
        "types": given["types"],
        "names": names,
        "category": categories,
    }


def _category_limits(given: Mapping[str, Any], categories: Categories | None) -> dict[str, Any]:
    fields = [field for field in CATEGORY_LIMITS if given[field] is not None]
    if not fields:
        return {}
    if categories is None:
        raise FieldError(fields[0], "needs each creator's category, which is missing. Give them.")
    return {
        field: category_ratios(field, given[field], categories, NEUTRAL[field]) for field in fields
    }


def conditions(fields: Mapping[str, Any], size: int) -> Iterator[Condition]:
    """What makes the values of some fields sound, in the order in which they are checked."""
    values = {field: fields[field] for field in _RULES if fields.get(field) is not None}
    for field, value in values.items():
        if field in CATEGORY_LIMITS:
            # Their values are not one a creator, so no creator's place is given with a fault.
            is_sound = (value >= 0) & ((value < np.inf) | (field == "max_category_ratio"))
            yield field, is_sound.all(), "gives a negative or endless ratio; give one such as 0.9"
            continue
        if field != "max_ratio":  # Infinity there leaves one creator without a cap.
            yield field, abs(value) < np.inf, "give a finite number"
        holds, remedy = _NOT_NEGATIVE if value.ndim == 2 else _RULES[field]
        yield field, holds(value), remedy
    for lower, upper in (("followers", "capacity"), LIMITS[:2], LIMITS[2:]):
        if lower in values and upper in values:
            remedy = f"that is above {upper}. Raise {upper} or lower {lower}"
            yield lower, values[lower] <= values[upper], remedy
    if "usual_traffic" in values:
        remedy = "gives no creator any traffic; give some a value above zero"
        yield "usual_traffic", (values["usual_traffic"] > 0).any(), remedy
    yield from limit_conditions(values | {"category": fields.get("category")}, size)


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


def _checked_profile(profile: np.ndarray) -> np.ndarray:
    starts, rates = profile.T
    if starts[0] != 0 or np.any(np.diff(starts) <= 0):
        cause = f"has the from-times {starts.tolist()}; they must start at 0 and rise."
        raise FieldError("traffic", cause)
    if not rates.any():
        raise FieldError("traffic", "is zero throughout. Give some stretch a rate above zero.")
    return np.asarray(rates[0]) if np.all(rates == rates[0]) else profile

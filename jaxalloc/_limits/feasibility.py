"""Whether any shares can meet a problem's limits and, if not, the least change that would do."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxalloc._core.checks import Condition, is_traced, sum_conditions
from jaxalloc._limits.limits import (
    ALL_LIMITS,
    CATEGORY_LIMITS,
    Limits,
    least_traffic,
    limits_of,
    member_limits,
)

# Sums over a million creators miss by this much through rounding alone.
_SLACK = 1e-12


def limit_conditions(values: Mapping[str, Any], size: int) -> Iterator[Condition]:
    """That some shares meet all limits. `values` holds the fields that are present."""
    if not values.keys() & set(ALL_LIMITS):
        return
    if "min_traffic" in values:
        remedy = "gives a promise that no share can keep while traffic is zero; drop one of the two"
        yield "min_traffic", least_traffic(values["traffic"]) > 0, remedy
    lower, upper = (
        " with ".join(key for key in keys if key in values)
        for keys in (("min_share", "min_ratio", "min_traffic"), ("max_share", "max_ratio"))
    )
    floor, cap = member_limits(values, size)
    remedy = f"gives a floor above the cap of {upper or 'all traffic'}; widen one of them"
    yield lower, floor <= cap, remedy
    sums = ((values.get("count", 1.0) * limit).sum() for limit in (floor, cap))
    yield from sum_conditions(*sums, lower, upper)  # type: ignore[call-arg]

    limits = limits_of(values, size)
    if not limits.is_joint:
        return
    if is_traced(limits):
        yield "max_moved", limits.shortfall() <= _SLACK, "gives limits that clash"
        return
    if limits.category is not None:
        yield from _category_conditions(limits, values["category"].names, lower, upper)
    if limits.max_moved is not None:
        needed = float(limits.least_moved())
        causes = _causes_of_moving(values, size, needed)
        remedy = (
            f"is too little for {causes}, which must move {needed:.6g} of the traffic. Raise it to "
            "that, or ease the other"
        )
        yield "max_moved", needed <= limits.max_moved + _SLACK, f"gives a budget that {remedy}"


def _category_conditions(
    limits: Limits, names: tuple[str, ...], lower: str, upper: str
) -> Iterator[Condition]:
    usual, floors, caps = (
        np.asarray(limits.totals(shares)) for shares in (limits.usual, limits.floor, limits.cap)
    )
    own_floor, own_cap = np.asarray(limits.category_floor), np.asarray(limits.category_cap)
    low, high = CATEGORY_LIMITS
    for field, excess, needed, other in (
        (high, own_floor - own_cap, own_floor, low),
        (high, floors - own_cap, floors, f"its creators' {lower}"),
        (low, own_floor - caps, caps, f"its creators' {upper}"),
    ):
        worst = int(excess.argmax())
        ratio = needed[worst] / (usual[worst] or 1.0)
        remedy = (
            f"gives the category {names[worst]!r:.60} a limit that clashes with {other}. "
            f"{'Raise' if field == high else 'Lower'} it to {ratio:.6g}, or ease the other"
        )
        yield field, excess[worst] <= _SLACK, remedy
    least, most = limits.category_range()
    yield from sum_conditions(
        least.sum(),
        most.sum(),
        " with ".join(filter(None, [low, lower])),
        " with ".join(filter(None, [high, upper])),
    )


def _causes_of_moving(values: Mapping[str, Any], size: int, needed: float) -> str:
    """The limits without which less traffic would have to move, in words."""
    if needed <= values["max_moved"] + _SLACK:
        return ""
    others = [key for key in ALL_LIMITS if key in values and key != "max_moved"]
    causes = [
        key
        for key in others
        if limits_of({**values, key: None}, size).least_moved() < needed - _SLACK
    ]
    return " with ".join(causes or others)

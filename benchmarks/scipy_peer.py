"""The optimal NPV of a base problem by SciPy's adaptive quadrature, in plain floats."""

import math
from collections.abc import Callable, Sequence

from scipy.integrate import quad

_QUAD = {"epsabs": 0.0, "epsrel": 1e-10, "limit": 200}


def optimal_npv(
    capability: Sequence[float],
    capacity: Sequence[float],
    followers: Sequence[float],
    traffic: float,
    conversion: float,
    word_of_mouth: float,
    fee: float,
    discount_rate: float,
) -> float:
    """For creators who are short of capacity, with conversion and word of mouth above zero."""
    kappa, discount = fee / discount_rate, discount_rate / traffic
    rows = [tuple(map(float, row)) for row in zip(capability, capacity, followers, strict=True)]
    creators = [_creator(*row, conversion, word_of_mouth, kappa, discount) for row in rows]

    def reached(level: float) -> float:
        spent = sum(exposure(level) for index, exposure in creators if index > level)
        return -math.expm1(-discount * spent)

    floor = max(row[0] for row in rows)
    marks = sorted({floor, *(index for index, _ in creators if index > floor)})
    area = sum(quad(reached, *span, **_QUAD)[0] for span in zip(marks, marks[1:], strict=False))
    return kappa * sum(row[0] * row[2] for row in rows) + (floor + area) / discount


def _creator(
    capability: float,
    capacity: float,
    followers: float,
    conversion: float,
    spread: float,
    kappa: float,
    discount: float,
) -> tuple[float, Callable[[float], float]]:
    """The index, and the exposure at which the marginal value has fallen to a level."""
    direct, fill = conversion * capability, followers / capacity
    speed, odds = direct + spread, (1 - fill) / (direct + spread * fill)

    def value(exposure: float) -> float:
        now = odds * math.exp(-speed * exposure / capacity)
        room = speed * now / (1 + spread * now)
        return capability * (1 + kappa * (speed - spread * room) * room)

    def exposure(level: float) -> float:
        growth = (level / capability - 1) / kappa
        room = 2 * growth / (speed + math.sqrt(max(speed**2 - 4 * spread * growth, 0)))
        return max(capacity / speed * math.log(odds * (speed - spread * room) / room), 0)

    index, before = value(0), 0.0
    while 2 * spread * fill < spread - direct and index - before > 1e-12 * index:
        end = exposure(index)
        earned = quad(lambda x: math.exp(-discount * x) * value(x), 0, end, **_QUAD)[0]
        index, before = discount * earned / -math.expm1(-discount * end), index
    return index, exposure

"""Amounts and estimates as the terminal and the report write them."""

from collections.abc import Callable
from typing import Any

from jaxalloc._core.words import WHOLE_FROM, number, whole

# Estimates are given to this many figures, since their intervals are far wider than the next.
_FIGURES = 3
_LARGE = ((1e12, "tn"), (1e9, "bn"), (1e6, "M"))
# A percentage within this of 0 or 100 differs from it by rounding alone.
_ROUNDING = 1e-7
# Python writes a smaller number with an exponent. What more decimals would show is rounding.
_SMALLEST_PLAIN = 1e-4
_MOST_DECIMALS = 9
SPACE = "\N{NO-BREAK SPACE}"


def share(fraction: float) -> str:
    """A percentage that rounds neither a little to nothing nor most to all."""
    percent = 100 * fraction
    if _ROUNDING < percent < 0.05:
        return f"<{SPACE}0.1{SPACE}%"
    digits = 2 if 99.95 <= percent < 100 - _ROUNDING else 1
    return f"{round(percent, digits) + 0.0:,.{digits}f}{SPACE}%"


def signed_share(fraction: float) -> str:
    """A change as a percentage with its sign."""
    return f"{round(100 * fraction, 1) + 0.0:+,.1f}{SPACE}%".replace("-", "\N{MINUS SIGN}")


def amount(value: float, digits: int = 4) -> str:
    """A number short enough for a phone's column."""
    for size, word in _LARGE:
        if abs(value) >= size:
            return f"{number(value / size, digits)}{SPACE}{word}"
    return decimal(value, digits)


def decimal(value: float, digits: int) -> str:
    """A number that has no exponent, however small it is."""
    if not abs(value) < _SMALLEST_PLAIN:
        return number(value, digits)
    fixed = f"{float(f'{value:.{digits}g}'):.{_MOST_DECIMALS}f}".rstrip("0").rstrip(".")
    return "0" if fixed == "-0" else fixed


def counted(value: float, largest: float) -> str:
    """Views or followers: whole, unless even the `largest` of their kind is a small number."""
    return whole(value) if largest >= WHOLE_FROM else decimal(value, 4)


def rounded(value: float) -> str:
    """An estimate of followers, to as many figures as mean anything."""
    return whole(float(f"{value:.{_FIGURES}g}"))


def with_range(estimate: Any, unit: str = "", words: Callable[[float], str] = rounded) -> str:
    """An estimate's value, its unit, and its 95 % interval if it has one."""
    figure = f"{words(estimate.value)} {unit}".rstrip()
    if words(estimate.low) == words(estimate.high):
        return figure
    return f"{figure} (95 % interval: {words(estimate.low)} to {words(estimate.high)})"


def span(estimate: Any) -> str:
    """The ends of an interval of followers."""
    return f"{rounded(estimate.low)} to {rounded(estimate.high)}"

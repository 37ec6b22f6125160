"""Numbers and names as people read them."""

import math
import re

# Views or followers that reach this many are counted one by one.
WHOLE_FROM = 100
# Controls, line separators, what overrides the direction of writing, and halves of a pair.
UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def number(value: float | None, digits: int = 6) -> str:
    """A number for people: thousands marked, and no exponent in the everyday range."""
    if value is None or not math.isfinite(value):
        return "–"
    if 10 ** (digits - 1) <= abs(value) < 1e15:
        return f"{value:,.0f}"
    return f"{value + 0.0:,.{digits}g}"


def whole(value: float | None) -> str:
    """A count of views or followers."""
    return f"{round(value):,}" if value is not None and math.isfinite(value) else "–"


def plural(count: int, noun: str) -> str:
    """A count with its noun, such as "1 creator" or "1,200 creators"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def printable(text: str) -> str:
    """Users' text with control characters spelt out, so that it cannot steer a display."""
    return UNPRINTABLE.sub(lambda found: found[0].encode("unicode_escape").decode(), text)

"""A statement of the paper, and what became of it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Claim:
    """Where the paper says what, what was computed, and the verdict."""

    place: str
    statement: str
    computed: str
    verdict: str


def judged(place: str, statement: str, computed: str, holds: Any, mended: Any = False) -> Claim:
    """Confirmed if the statement `holds`; corrected if instead the one computed is `mended`."""
    verdict = "confirmed" if holds else "corrected" if mended else "not reproducible"
    return Claim(place, statement, computed, verdict)


def listed(values: Iterable[Any], digits: int = 5) -> str:
    """A few numbers in brackets."""
    return f"({', '.join(f'{float(value):.{digits}g}' for value in values)})"


def percent_range(values: Any) -> str:
    """The least and the greatest of some fractions."""
    return f"{100 * values.min():.1f}–{100 * values.max():.1f} %"


def tally(passed: Any, things: str) -> str:
    """How many of some trials passed."""
    return f"{int(passed.sum()):,} of {passed.size:,} {things}"

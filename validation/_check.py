"""The outcome of a validation."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, SupportsFloat

from jaxalloc._core.display import Tabular

if TYPE_CHECKING:
    import polars as pl


@dataclass(frozen=True)
class Check:
    """One comparison, which has `passed` if `found` is off by no more than `allowed`."""

    name: str
    expected: float
    found: float
    allowed: float
    passed: bool


class Validation(Tabular):
    """The `checks` made, and `notes` on any way in which they stand in for the problem given."""

    checks: list[Check]
    notes: list[str]

    @property
    def passed(self) -> bool:
        """Whether every check passed."""
        return all(check.passed for check in self.checks)

    def to_frame(self) -> "pl.DataFrame":
        """One row a check: name, expected, found, allowed and passed."""
        import polars as pl

        return pl.DataFrame(self.checks)

    def _headline(self) -> str:
        return f"{sum(check.passed for check in self.checks)} of {len(self.checks)} checks passed"


def close(
    name: str, expected: SupportsFloat, found: SupportsFloat, allowed: SupportsFloat
) -> Check:
    """A check that two numbers agree. NaN fails."""
    expected, found, allowed = float(expected), float(found), float(allowed)
    return Check(name, expected, found, allowed, abs(found - expected) <= allowed)


def at_most(name: str, limit: SupportsFloat, found: SupportsFloat, allowed: SupportsFloat) -> Check:
    """A check that a number does not exceed a limit. NaN fails."""
    limit, found, allowed = float(limit), float(found), float(allowed)
    return Check(name, limit, found, allowed, found <= limit + allowed)

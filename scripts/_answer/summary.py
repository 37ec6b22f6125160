"""What a plan comes to, as one record. The terminal and the report both render it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from jaxalloc.scripts._answer.amounts import rounded, signed_share, with_range

if TYPE_CHECKING:
    from jaxalloc.solvers import Estimate, Measurement


@dataclass(frozen=True)
class Answer:
    """The answer to one question, the sentences that back it, and whether it is good news."""

    lead: str
    lines: tuple[str, ...] = ()
    tone: Literal["plain", "good", "open", "bad"] = "plain"


WHY_VIEWS_MOVE = "Views go from the creators who win the least with them to those who win the most."
NOTHING_EXTRA = Answer("Nothing extra", ("Followers and revenue grow as usual.",))
NO_ENGAGEMENT = "The cost in engagement is unknown: that needs a ranker's log which has it."
NO_MONEY = "The effect on money is unknown: the data have no revenue."


@dataclass(frozen=True)
class Extra:
    """What a plan adds to one outcome.

    Attributes:
        name: the outcome, such as "followers".
        estimate: over usual traffic. Its ends are equal if it has no interval.
        usual: the outcome with no plan, where that is known.
        words: writes an amount of it.
    """

    name: str
    estimate: "Measurement | Estimate"
    usual: float | None = None
    words: Callable[[float], str] = rounded

    @property
    def count(self) -> str:
        """The amount with its sign."""
        return self._signed(self.estimate.value)

    @property
    def percent(self) -> str:
        """The same as a part of the usual outcome; empty if that is unknown."""
        if self.usual is None or not self.usual > 0:
            return ""
        return signed_share(self.estimate.value / self.usual)

    @property
    def interval(self) -> str:
        """The ends of the 95 % interval; empty if there is none."""
        low, high = map(self._signed, (self.estimate.low, self.estimate.high))
        return "" if low == high else f"{low} to {high}"

    def in_a_sentence(self, unit: str) -> str:
        """The amount, a unit and the interval."""
        return with_range(self.estimate, unit, self.words)

    def _signed(self, value: float) -> str:
        size = self.words(abs(value))
        return size if size == "0" else ("+" if value > 0 else "\N{MINUS SIGN}") + size


@dataclass(frozen=True)
class Summary:
    """The four answers that a decision needs.

    Attributes:
        action: what to do.
        extras: what that should win and cost.
        promise: what to know of those figures. Its lead stands in for them if there are none.
        so_far: whether past plans have worked.
        warnings: what is wrong.
    """

    action: Answer
    extras: tuple[Extra, ...]
    promise: Answer
    so_far: Answer
    warnings: tuple[str, ...]

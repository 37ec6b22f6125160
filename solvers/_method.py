"""Choose the solver."""

from typing import NamedTuple

from jaxalloc._errors import InputError, suggestion
from jaxalloc._problem import Problem, departures

_METHODS = ("auto", "index", "transcription")


class Choice(NamedTuple):
    """The solver taken, and why."""

    method: str
    reason: str


def choose_method(problem: object, method: str) -> Choice:
    """Take the index solver where it is exact, and refuse it elsewhere."""
    if method not in _METHODS:
        raise InputError(f"There is no method {method!r}. {suggestion(str(method), _METHODS)}")
    if method == "transcription":
        return Choice(method, "it was asked for")
    obstacles = departures(problem) if isinstance(problem, Problem) else ["general dynamics"]
    if not obstacles:
        why = "idle creators stand still, traffic is constant and time is endless, so it is exact"
        return Choice("index", why)
    reason = f"the index policy is not exact with {' and '.join(obstacles)}"
    if method == "index":
        raise InputError(f"The index method is refused: {reason}. Use auto or transcription.")
    return Choice("transcription", reason)


def check_tolerance(tolerance: float | None) -> None:
    """Refuse a senseless tolerance, whichever solver is taken."""
    if tolerance is not None and not 0 < tolerance < 1:
        raise InputError(f"tolerance is {tolerance}; it must lie between 0 and 1, such as 1e-6.")

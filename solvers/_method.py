"""Turn the `method` of `solve` and `plan` into an algorithm."""

from typing import NamedTuple

from jaxalloc._core.errors import InputError, suggestion
from jaxalloc._core.interface import AbstractProblem
from jaxalloc.solvers._algorithm import AbstractAlgorithm
from jaxalloc.solvers._index.algorithm import GittinsIndex, obstacle, require_base_model
from jaxalloc.solvers._transcription.algorithm import Transcription

_NAMES = ("auto", "index", "transcription", "optax")


class Choice(NamedTuple):
    """The algorithm taken, and why."""

    algorithm: AbstractAlgorithm
    reason: str


def choose(
    problem: AbstractProblem,
    method: str | AbstractAlgorithm = "auto",
    tolerance: float | None = None,
) -> Choice:
    """An object is taken as it is. By name, "auto" is the index solver wherever that is exact."""
    if isinstance(method, AbstractAlgorithm):
        if tolerance is not None:
            raise InputError(
                "An algorithm holds its own settings: write Transcription(tolerance=...)."
            )
        return Choice(method, "it was asked for")
    if method not in _NAMES:
        hint = f"{suggestion(str(method), _NAMES)} Or give an object, such as Transcription()."
        raise InputError(f"There is no method {method!r:.60}. {hint}")
    if method == "optax":
        from jaxalloc.solvers._transcription.descent import DEFAULT_OPTIMISER  # Loads optax.

        return Choice(Transcription(tolerance, DEFAULT_OPTIMISER), "it was asked for")
    numeric = Transcription(tolerance)  # Refuses a senseless tolerance, whichever is taken.
    if method == "transcription":
        return Choice(numeric, "it was asked for")
    if method == "auto" and (reason := obstacle(problem)):
        return Choice(numeric, reason)
    require_base_model(problem)
    why = "idle creators stand still, traffic is constant and time is endless, so it is exact"
    return Choice(GittinsIndex(), why)

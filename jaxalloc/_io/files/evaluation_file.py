"""What a trial measured, as `evaluate` returns and stores it."""

import os
from dataclasses import dataclass

from jaxalloc._errors import InputError
from jaxalloc._io.files.record import built
from jaxalloc._io.files.stored_json import read_object, require_finite

_REMEDY = "Give the file that `jaxalloc evaluate --out evaluation.json` wrote."


@dataclass(frozen=True)
class Measurement:
    """A value and its 95 % interval."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Contrast:
    """The creators whom the plan `raised` or `lowered`, as a multiple of those held out from that.

    Attributes:
        change: which of the two.
        planned: the multiple of traffic that the plan asked for, on average.
        traffic, followers: the multiples found, of traffic and of followers won.
    """

    change: str
    planned: float
    traffic: Measurement
    followers: Measurement


@dataclass(frozen=True)
class Period:
    """One trial's days in the history, and how many creators were measured in each group."""

    plan: str
    start: str
    end: str
    planned: int
    held_out: int


@dataclass(frozen=True)
class Evaluation:
    """What one trial, or several together, measured.

    Attributes:
        delivered: the fraction of the planned change in traffic that took place.
        lift: the followers that a moved view won, as a fraction of a usual view's; `None`
            if too little traffic was moved to tell.
        gain: the followers won over usual traffic.
        promised: those that the plan promised, for the same creators and days.
        revenue_gain: the extra advertising revenue, and all future fees of the extra followers;
            `None` where revenue is unknown.
        promised_revenue: what the plan promised of that.
        contrasts: the comparison behind these, for each direction with enough creators.
        periods: one for each trial.
        readings: how the history was understood.
        warnings: what was left out or assumed.
    """

    delivered: Measurement
    lift: Measurement | None
    gain: Measurement
    promised: float
    revenue_gain: Measurement | None
    promised_revenue: float | None
    contrasts: tuple[Contrast, ...]
    periods: tuple[Period, ...]
    readings: tuple[str, ...]
    warnings: tuple[str, ...]


def read_evaluation(path: str | os.PathLike[str]) -> Evaluation:
    """A stored evaluation."""
    document = read_object(path, 1, _REMEDY)
    if isinstance(lift := document.get("lift"), dict) and lift.get("value") is None:
        del document["lift"]
    try:
        require_finite(document, "evaluation")
        return built(Evaluation, document, "evaluation")
    except ValueError as error:
        raise InputError(f"{path}: {error}. {_REMEDY}") from None

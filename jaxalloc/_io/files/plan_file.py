"""A past plan, as it is stored and read back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from jaxalloc._core.errors import InputError
from jaxalloc._io.files.decode import decode
from jaxalloc._io.files.stored_json import read_object, require_finite
from jaxalloc._io.history.moments import moment_text, parse_moment
from jaxalloc._io.tables.identity import Directory
from jaxalloc._results.trial import Measurement

# Plans of version 1 are plain, and those of version 2 have a holdout.
PLAN_VERSION = 3
# The arms of a plan's random test, from the lowest ratio to the highest. Arm 0 is usual traffic.
ARMS = (-2, -1, 0, 1, 2)
# The sums and squares of larger figures could overflow.
LARGEST = 1e100

_AMOUNTS = ("usual_traffic", "traffic", "followers", "usual_won", "usual_lost", "rate_error")
# The keys that a row may lack.
_OPTIONAL = ("id", "boost")
_REMEDY = (
    "Restore it from a backup. If you move it out of the folder, its period counts as unplanned."
)


@dataclass(frozen=True)
class StoredPlan:
    """What is read back of a plan.

    Attributes:
        start: when it begins, in days since 1970.
        days: the length of its period.
        limits: the least and the largest ratio, for creators without their own.
        random_ratios: the ratio of each of the `ARMS`.
        promised: the extra followers that it promised.
        predicted: those that it expected before it allowed for what earlier promises had won.
        has_holdout: whether it kept some creators at their usual traffic, for `evaluate`.
        replaces: the names of the misdated files whose place it takes.
        rows: name, id, boost and arm (each of the last three null if it has none), the followers,
            the traffic and followers expected in the period, and the relative standard error of
            each creator's forecast of followers per view.
    """

    path: Path
    start: float
    days: float
    limits: tuple[float, float]
    random_ratios: tuple[float, ...]
    promised: Measurement
    predicted: float
    has_holdout: bool
    replaces: tuple[str, ...]
    rows: pl.DataFrame

    @property
    def has_boosts(self) -> bool:
        """Whether it was made from a log, and gave boosts."""
        return not self.rows["boost"].has_nulls()

    def places_in(self, creators: Directory) -> np.ndarray:
        """The number of each row's creator, or −1."""
        return creators.find(self.rows["name"], self.rows["id"])


def read_plan(path: Path) -> StoredPlan:
    """Read and check a plan of the folder."""
    document = read_object(path, PLAN_VERSION, _REMEDY)
    try:
        # The rows are many, and have checks of their own.
        require_finite(document | {"creators": None}, "the plan")
        start = parse_moment(_entry(document, "from"), "from")
        days = parse_moment(_entry(document, "until"), "until") - start
        if days <= 0:
            raise ValueError("until is not after from")
        if not path.name.startswith(f"plan-{in_a_name(start)}."):
            raise ValueError(f"from is {moment_text(start)}, which is not the date in its name")
        low, high = _ratios(document, "limits", 2)
        promised = promised_by(document)
        return StoredPlan(
            path=path,
            start=start,
            days=days,
            limits=(low, high),
            random_ratios=_ratios(document, "random_ratios", len(ARMS)),
            promised=promised,
            predicted=decode(float, document.get("predicted", promised.value), "predicted"),
            has_holdout="trial" in document,
            replaces=decode(tuple[str, ...], document.get("replaces", []), "replaces"),
            rows=_rows(_entry(document, "creators")),
        )
    except (ValueError, OverflowError, InputError) as error:
        raise InputError(f"{path}: {str(error).rstrip('.')}. {_REMEDY}") from None


def promised_by(document: Mapping[str, Any]) -> Measurement:
    """The extra followers that a plan of the folder promised."""
    return decode(Measurement, _entry(document, "extra_followers"), "extra_followers")


def promises(predicted: np.ndarray, promised: Measurement) -> np.ndarray:
    """Each creator's part of a plan's promise, in proportion to what was predicted for it."""
    total = predicted.sum()
    return predicted * promised.value / total if total * promised.value > 0 else predicted


def in_a_name(moment: float) -> str:
    """A date, and any time of day, in characters that every file system allows."""
    return moment_text(moment).replace(":", "-")


def is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) <= LARGEST


def is_amount(value: Any) -> bool:
    return is_number(value) and value >= 0


def checked_rows(
    rows: Any, checks: Mapping[str, Callable[[Any], bool]], types: Mapping[str, Any]
) -> pl.DataFrame:
    """A stored plan's creators: name, id, and the keys that `checks` has.

    Those hold floats, unless `types` says otherwise.
    """
    if not rows or not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
        raise ValueError("creators is not a list of rows")
    names: set[str] = set()
    checks = {
        "name": lambda name: isinstance(name, str) and name not in names,
        "id": lambda own: own is None or isinstance(own, str),
        **checks,
    }
    for number, row in enumerate(rows, 1):
        for key, is_sound in checks.items():
            if key not in row and key not in _OPTIONAL:
                raise ValueError(f"in row {number} of creators, {key} is missing")
            if not is_sound(row.get(key)):
                raise ValueError(f"in row {number} of creators, {key} cannot be {row[key]!r:.60}")
        names.add(row["name"])
    types = {"name": pl.String, "id": pl.String, **types}
    return pl.DataFrame(
        [
            pl.Series(key, [row.get(key) for row in rows], types.get(key, pl.Float64))
            for key in checks
        ]
    )


def _entry(document: Mapping[str, Any], key: str) -> Any:
    if key not in document:
        raise ValueError(f"{key} is missing")
    return document[key]


def _ratios(document: Mapping[str, Any], key: str, count: int) -> tuple[float, ...]:
    values = _entry(document, key)
    if not (isinstance(values, list) and len(values) == count and all(map(is_amount, values))):
        raise ValueError(f"{key} is not a list of {count} ratios")
    return tuple(map(float, values))


def _rows(rows: Any) -> pl.DataFrame:
    checks = dict.fromkeys(_AMOUNTS, is_amount) | {
        "arm": lambda arm: arm is None or (type(arm) is int and arm in ARMS),
        "boost": lambda boost: boost is None or is_number(boost),
    }
    table = checked_rows(rows, checks, {"arm": pl.Int64})
    if not table["usual_traffic"].sum():
        raise ValueError("no creator has usual_traffic")
    return table

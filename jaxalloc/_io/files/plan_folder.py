"""The folder of past plans, which is all that `replan` remembers.

No file in it is ever changed or removed. Each appears whole or not at all, and only under a name
that is still free, so a kill or a second run at the same time loses nothing. A plan that is made
again for the same date, and differs, gets the next revision, and the highest revision counts.
"""

import json
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxalloc._errors import InputError
from jaxalloc._io.files.atomic import write_new_text
from jaxalloc._io.files.decode import decode
from jaxalloc._io.files.stored_json import read_object, require_finite
from jaxalloc._io.history.moments import moment_text, parse_moment
from jaxalloc._results.trial import Measurement

# Plans of version 1 are plain, and those of version 2 have a holdout.
PLAN_VERSION = 3
_OUTCOME_VERSION = 1
# The arms of a plan's random test, from the lowest ratio to the highest. Arm 0 is usual traffic.
ARMS = (-2, -1, 0, 1, 2)

_PLAN_NAME = re.compile(r"plan-(?P<date>[\dT-]+)(\.revision-(?P<revision>\d+))?\.json")
_AMOUNTS = ("usual_traffic", "traffic", "usual_won", "usual_lost", "rate_error")
_LARGEST = 1e100
_PLAN_REMEDY = (
    "Restore it from a backup. If you move it out of the folder, its period counts as unplanned."
)
_OUTCOME_REMEDY = "Delete it: it is written again from any history that covers its dates."


@dataclass(frozen=True)
class StoredPlan:
    """What is read back of a plan.

    Attributes:
        start: when it begins, in days since 1970.
        days: the length of its period.
        limits: the least and the largest ratio, for creators without their own.
        random_ratios: the ratio of each of the `ARMS`.
        promised: the extra followers that it promised.
        rows: name, arm (null unless random), the traffic and followers expected in the period, and
            the relative standard error of each creator's forecast of followers per view.
    """

    path: Path
    start: float
    days: float
    limits: tuple[float, float]
    random_ratios: tuple[float, ...]
    promised: Measurement
    rows: pl.DataFrame


class Outcome(NamedTuple):
    """For each of a plan's rows: its views, its followers won, and the step they are rounded to."""

    views: np.ndarray
    won: np.ndarray
    step: np.ndarray


class PlanFolder:
    """A folder of plans, which need not exist until the first is stored."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{path}: is not a folder. Give a folder in which to keep the plans.")

    def check_not_its_own(self, output: Path | None) -> None:
        """Refuse an output file that would take the place of a stored one, or pass for one."""
        is_inside = output is not None and output.resolve().parent == self.path.resolve()
        if output and is_inside and re.fullmatch(r"(plan|outcome)-.*\.json", output.name):
            raise InputError(
                f"{output}: is named like the folder's own files. Choose another name."
            )

    def plans(self) -> list[StoredPlan]:
        """The plan that counts for each date, in order of time."""
        latest = {date: path for (date, _), path in sorted(self._plan_files().items())}
        return sorted(map(_read_plan, latest.values()), key=lambda plan: plan.start)

    def store_plan(self, start: float, document: Mapping[str, Any]) -> tuple[Path, Path | None]:
        """Store a plan, unless it is there already. Returns its file, and any that it replaces."""
        date = _in_a_name(start)
        text = _readable({"format_version": PLAN_VERSION} | dict(document))
        while True:
            revisions = {
                one: path for (own, one), path in self._plan_files().items() if own == date
            }
            last = revisions.get(max(revisions, default=0))
            if last is not None and _holds(last, text):
                return last, None
            suffix = f".revision-{max(revisions) + 1}" if revisions else ""
            path = self.path / f"plan-{date}{suffix}.json"
            if self._write_new(path, text):
                return path, last

    def outcome(self, plan: StoredPlan, start: float, end: float) -> Outcome | None:
        """What an earlier run stored of a plan between two times, if anything."""
        path = self._outcome_path(plan, start, end)
        if not path.exists():
            return None
        rows = read_object(path, _OUTCOME_VERSION, _OUTCOME_REMEDY).get("creators")
        try:
            names = [row["name"] for row in rows]  # type: ignore[union-attr]
            columns = [[row[key] for row in rows] for key in Outcome._fields]  # type: ignore[union-attr]
            values = np.array(columns, float)
            if names != plan.rows["name"].to_list() or (np.abs(values) > _LARGEST).any():
                raise ValueError
        except (KeyError, TypeError, ValueError, OverflowError):
            raise InputError(
                f"{path}: does not hold a row of numbers for each creator of {plan.path.name}. "
                f"{_OUTCOME_REMEDY}"
            ) from None
        return Outcome(*values)

    def store_outcome(self, plan: StoredPlan, start: float, end: float, outcome: Outcome) -> None:
        """Keep what followed a plan, for when the export no longer reaches back to it."""
        path = self._outcome_path(plan, start, end)
        if path.exists():
            return
        rows = plan.rows.select("name").with_columns(**outcome._asdict()).fill_nan(None)
        document = {
            "format_version": _OUTCOME_VERSION,
            "plan": plan.path.name,
            "from": moment_text(start),
            "until": moment_text(end),
            "creators": rows.to_dicts(),
        }
        self._write_new(path, _readable(document))

    def _outcome_path(self, plan: StoredPlan, start: float, end: float) -> Path:
        of_plan = plan.path.name.removeprefix("plan-").removesuffix(".json")
        return self.path / f"outcome-{of_plan}.{_in_a_name(start)}.{_in_a_name(end)}.json"

    def _plan_files(self) -> dict[tuple[str, int], Path]:
        """The plans' files, by date and revision."""
        try:
            paths = list(self.path.iterdir()) if self.path.exists() else []
        except OSError as error:
            raise InputError(f"{self.path}: cannot be read ({error.strerror}).") from None
        found = ((_PLAN_NAME.fullmatch(path.name), path) for path in paths)
        return {(name["date"], int(name["revision"] or 1)): path for name, path in found if name}

    def _write_new(self, path: Path, text: str) -> bool:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"{self.path}: cannot be made a folder ({error.strerror}). Choose another name."
            ) from None
        return write_new_text(path, text)


def _in_a_name(moment: float) -> str:
    """A date, and any time of day, in characters that every file system allows."""
    return moment_text(moment).replace(":", "-")


def _readable(document: Mapping[str, Any]) -> str:
    """JSON with a line for each key, and one for each creator."""
    lines = [
        f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)},"
        for key, value in document.items()
        if key != "creators"
    ]
    rows = ",\n".join(f"  {json.dumps(row, allow_nan=False)}" for row in document["creators"])
    return "\n".join(["{", *lines, ' "creators": [', rows, " ]", "}", ""])


def _holds(path: Path, text: str) -> bool:
    """Whether a file has this text, with any line ends."""
    try:
        return path.read_text("utf-8") == text
    except (OSError, ValueError):
        return False


def _read_plan(path: Path) -> StoredPlan:
    document = read_object(path, PLAN_VERSION, _PLAN_REMEDY)
    try:
        require_finite(document, "the plan")
        start = parse_moment(_entry(document, "from"), "from")
        days = parse_moment(_entry(document, "until"), "until") - start
        if days <= 0:
            raise ValueError("until is not after from")
        if not path.name.startswith(f"plan-{_in_a_name(start)}."):
            raise ValueError(f"from is {moment_text(start)}, which is not the date in its name")
        low, high = _ratios(document, "limits", 2)
        return StoredPlan(
            path=path,
            start=start,
            days=days,
            limits=(low, high),
            random_ratios=_ratios(document, "random_ratios", len(ARMS)),
            promised=decode(Measurement, _entry(document, "extra_followers"), "extra_followers"),
            rows=_rows(_entry(document, "creators")),
        )
    except (ValueError, OverflowError, InputError) as error:
        raise InputError(f"{path}: {str(error).rstrip('.')}. {_PLAN_REMEDY}") from None


def _entry(document: Mapping[str, Any], key: str) -> Any:
    if key not in document:
        raise ValueError(f"{key} is missing")
    return document[key]


def _is_amount(value: Any) -> bool:
    return type(value) in (int, float) and 0 <= value <= _LARGEST


def _ratios(document: Mapping[str, Any], key: str, count: int) -> tuple[float, ...]:
    values = _entry(document, key)
    if not (isinstance(values, list) and len(values) == count and all(map(_is_amount, values))):
        raise ValueError(f"{key} is not a list of {count} ratios")
    return tuple(map(float, values))


def _rows(rows: Any) -> pl.DataFrame:
    if not rows or not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
        raise ValueError("creators is not a list of rows")
    names: set[str] = set()
    checks = dict.fromkeys(_AMOUNTS, _is_amount) | {
        "name": lambda name: isinstance(name, str) and name not in names,
        "arm": lambda arm: arm is None or (type(arm) is int and arm in ARMS),
    }
    for number, row in enumerate(rows, 1):
        for key, is_sound in checks.items():
            if key not in row or not is_sound(row[key]):
                found = f"cannot be {row[key]!r:.60}" if key in row else "is missing"
                raise ValueError(f"in row {number} of creators, {key} {found}")
        names.add(row["name"])
    if not any(row["usual_traffic"] for row in rows):
        raise ValueError("no creator has usual_traffic")
    types = dict.fromkeys(_AMOUNTS, pl.Float64) | {"name": pl.String, "arm": pl.Int64}
    return pl.DataFrame([pl.Series(key, [row[key] for row in rows], types[key]) for key in checks])

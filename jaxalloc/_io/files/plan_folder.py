"""The folder of past plans, which is all that `replan` remembers.

No file in it is ever changed or removed. Each appears whole or not at all, and only under a name
that is still free, so a kill or a second run at the same time loses nothing. A plan that is made
again for the same date, and differs, gets the next revision, and the highest revision counts.
So does an outcome. A plan that was misdated, or a day of the log that is restated, is named by the
file that replaces it.
"""

import json
import os
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxalloc._core.errors import InputError
from jaxalloc._io.atomic import write_new
from jaxalloc._io.files.day_file import LogDay, open_day
from jaxalloc._io.files.plan_file import LARGEST, PLAN_VERSION, StoredPlan, in_a_name, read_plan
from jaxalloc._io.files.stored_json import read_object
from jaxalloc._io.history.moments import moment_text

_OUTCOME_VERSION = 1
_REVISION = r"(\.revision-(?P<revision>\d+))?"
_PLAN_NAME = re.compile(rf"(?P<stem>plan-[\dT-]+){_REVISION}\.json")
_OUTCOME_NAME = re.compile(
    rf"(?P<stem>outcome-(?P<plan>[\dT-]+(\.revision-\d+)?)\.[\dT-]+\.[\dT-]+){_REVISION}\.json"
)
_DAY_NAME = re.compile(r"(?P<stem>log-[\d-]+\.[\da-f]+)(?P<revision>)\.parquet")
_OUTCOME_REMEDY = "Delete it: it is written again from any history that covers its dates."


class Outcome(NamedTuple):
    """For each of a plan's rows: its views, its followers won, and the step they are rounded to."""

    views: np.ndarray
    won: np.ndarray
    step: np.ndarray


class Contents(NamedTuple):
    """What counts in a folder.

    Attributes:
        plans: the one for each date, in order of time.
        days: those of the ranker's log.
        replaced: the names of the files that plans have replaced.
        lost: the names of plans that are gone, though their outcomes are there.
    """

    plans: list[StoredPlan]
    days: list[LogDay]
    replaced: set[str]
    lost: list[str]


class PlanFolder:
    """A folder of plans, which need not exist until the first is stored."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{path}: is not a folder. Give a folder in which to keep the plans.")

    def check_not_its_own(self, output: Path | None) -> None:
        """Refuse an output file that would take the place of a stored one, or pass for one."""
        is_inside = output is not None and output.resolve().parent == self.path.resolve()
        if (
            output
            and is_inside
            and re.fullmatch(r"(plan|outcome)-.*\.json|log-.*\.parquet", output.name)
        ):
            raise InputError(
                f"{output}: is named like the folder's own files. Choose another name."
            )

    def contents(self) -> Contents:
        """Read the plans, and the headers of the log's days."""
        plan_files = self._files(_PLAN_NAME)
        plans = [read_plan(_latest(revisions)) for revisions in plan_files.values()]
        replaced = {name for plan in plans for name in plan.replaces}
        days = [open_day(_latest(revisions)) for revisions in self._files(_DAY_NAME).values()]
        unwanted = replaced | {name for day in days for name in day.header.replaces}
        present = {path.name for revisions in plan_files.values() for path in revisions.values()}
        outcomes = (_OUTCOME_NAME.fullmatch(f"{stem}.json") for stem in self._files(_OUTCOME_NAME))
        measured = {f"plan-{name['plan']}.json" for name in outcomes if name}
        return Contents(
            plans=sorted(
                (plan for plan in plans if plan.path.name not in unwanted),
                key=lambda plan: plan.start,
            ),
            days=[day for day in days if day.name not in unwanted],
            replaced=replaced,
            lost=sorted(measured - present),
        )

    def store_plan(
        self, start: float, document: Mapping[str, Any], replaced: Collection[str] = ()
    ) -> tuple[Path, Path | None]:
        """Store a plan, unless it is there already. Returns its file, and any that it revises."""
        document = {"format_version": PLAN_VERSION} | dict(document)
        path, revised = self._revise(_PLAN_NAME, f"plan-{in_a_name(start)}", document, replaced)
        return path, None if revised is None or revised.name in replaced else revised

    def store_day(self, day: LogDay) -> None:
        """Keep the sums of a day of the log."""
        self._write_new(self.path / day.name, day.as_bytes())

    def outcome(self, plan: StoredPlan, start: float, end: float) -> Outcome | None:
        """What earlier runs last stored of a plan between two times, if anything."""
        revisions = self._files(_OUTCOME_NAME).get(_outcome_stem(plan, start, end))
        if revisions is None:
            return None
        path = _latest(revisions)
        rows = read_object(path, _OUTCOME_VERSION, _OUTCOME_REMEDY).get("creators")
        try:
            names = [row["name"] for row in rows]  # type: ignore[union-attr]
            columns = [[row[key] for row in rows] for key in Outcome._fields]  # type: ignore[union-attr]
            values = np.array(columns, float)
            if names != plan.rows["name"].to_list() or (np.abs(values) > LARGEST).any():
                raise ValueError
        except (KeyError, TypeError, ValueError, OverflowError):
            raise InputError(
                f"{path}: does not hold a row of numbers for each creator of {plan.path.name}. "
                f"{_OUTCOME_REMEDY}"
            ) from None
        return Outcome(*values)

    def store_outcome(self, plan: StoredPlan, start: float, end: float, outcome: Outcome) -> None:
        """Keep what followed a plan, for when the export no longer reaches back to it."""
        rows = plan.rows.select("name").with_columns(**outcome._asdict()).fill_nan(None)
        document = {
            "format_version": _OUTCOME_VERSION,
            "plan": plan.path.name,
            "from": moment_text(start),
            "until": moment_text(end),
            "creators": rows.to_dicts(),
        }
        self._revise(_OUTCOME_NAME, _outcome_stem(plan, start, end), document)

    def _revise(
        self,
        pattern: re.Pattern[str],
        stem: str,
        document: Mapping[str, Any],
        replaced: Collection[str] = (),
    ) -> tuple[Path, Path | None]:
        """Store a document as a stem's next revision, unless the last one holds it and counts."""
        text = _readable(document)
        while True:
            revisions = self._files(pattern).get(stem, {})
            last = _latest(revisions) if revisions else None
            if last is not None and last.name not in replaced and _holds(last, text):
                return last, None
            suffix = f".revision-{max(revisions) + 1}" if revisions else ""
            path = self.path / f"{stem}{suffix}.json"
            if self._write_new(path, text.encode("utf-8", "surrogateescape")):
                return path, last

    def _files(self, pattern: re.Pattern[str]) -> dict[str, dict[int, Path]]:
        """The files of one kind, by stem and then by revision."""
        try:
            paths = sorted(self.path.iterdir()) if self.path.exists() else []
        except OSError as error:
            raise InputError(f"{self.path}: cannot be read ({error.strerror}).") from None
        found: dict[str, dict[int, Path]] = {}
        for path in paths:
            if name := pattern.fullmatch(path.name):
                found.setdefault(name["stem"], {})[int(name["revision"] or 1)] = path
        return found

    def _write_new(self, path: Path, content: bytes) -> bool:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"{self.path}: cannot be made a folder ({error.strerror}). Choose another name."
            ) from None
        return write_new(path, content)


def _latest(revisions: Mapping[int, Path]) -> Path:
    return revisions[max(revisions)]


def _outcome_stem(plan: StoredPlan, start: float, end: float) -> str:
    of_plan = plan.path.name.removeprefix("plan-").removesuffix(".json")
    return f"outcome-{of_plan}.{in_a_name(start)}.{in_a_name(end)}"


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

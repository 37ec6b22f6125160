"""A plan with a holdout, as it is stored until its period has run."""

import json
import os
from dataclasses import asdict, dataclass, field
from typing import Any

import polars as pl

from jaxalloc._errors import InputError
from jaxalloc._io.files.atomic import write_text
from jaxalloc._io.files.record import built
from jaxalloc._io.files.stored_json import read_object, require_finite
from jaxalloc._io.history.moments import parse_moment

FORMAT_VERSION = 2
GROUPS = ("plan", "holdout")
_AMOUNTS = ("traffic", "usual_traffic", "followers", "usual_won", "usual_lost", "capability")
_NUMBERS = (*_AMOUNTS, "proposed_traffic", "promised", "curvature", "follower_value")
_REMEDY = "Give the file that `jaxalloc plan --holdout 0.3 --out plan.json` wrote."


@dataclass(frozen=True)
class Design:
    """How a trial was drawn, and what to expect of it.

    Attributes:
        holdout: the chance that a creator had of keeping its usual traffic.
        seed: of that draw.
        start: the date from which the period runs, if it is known.
        days: the period's length.
        detectable_lift: the least lift that four such trials in five would tell from zero;
            `None` if the plan changes nothing.
        cost: the revenue that the period gives up for the holdout, future fees included.
        cost_in_followers: the followers that it gives up.
        has_revenue: whether revenue per view is known, and not just assumed.
        warnings: what limits the trial.
    """

    holdout: float
    seed: int
    start: str | None
    days: float
    detectable_lift: float | None
    cost: float
    cost_in_followers: float
    has_revenue: bool
    warnings: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Trial:
    """A plan in which a random group of creators keeps its usual traffic.

    Attributes:
        design: how it was drawn, what it can detect and what it costs.
    """

    design: Design
    _rows: pl.DataFrame = field(repr=False)
    _source: str = field(default="the trial", repr=False)

    def to_frame(self) -> pl.DataFrame:
        """One row a creator, with its `group` and `traffic`; docs/file-formats.md has the rest."""
        return self._rows

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the JSON file that `evaluate` reads."""
        document = {
            "format_version": FORMAT_VERSION,
            "trial": asdict(self.design),
            "creators": self._rows.to_dicts(),
        }
        write_text(path, json.dumps(document, allow_nan=False) + "\n")


def read_trial(path: str | os.PathLike[str]) -> Trial:
    """The trial in a stored plan."""
    document, source = read_object(path, FORMAT_VERSION, _REMEDY), os.fspath(path)
    if "trial" not in document:
        raise InputError(
            f"{source}: is not a plan with a holdout, so there is no group to compare with. "
            "Make the next plan with --holdout 0.3."
        )
    try:
        require_finite(document["trial"], "trial")
        design = built(Design, document["trial"], "trial")
        if not (0 < design.holdout < 1 and design.days > 0):
            raise ValueError("trial.holdout or trial.days is out of range")
        if design.start is not None:
            parse_moment(design.start, "trial.start")
        rows = _checked_rows(document.get("creators"))
    except (ValueError, OverflowError, InputError) as error:
        raise InputError(f"{source}: {str(error).rstrip('.')}. {_REMEDY}") from None
    return Trial(design, rows, source)


def _checked_rows(rows: Any) -> pl.DataFrame:
    if not rows or not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
        raise ValueError("creators is not a list of rows")
    seen = set()
    for number, row in enumerate(rows, 1):
        for key in ("name", "group", *_NUMBERS):
            if key not in row or not _is_sound(key, row) or (key == "name" and row[key] in seen):
                found = f"cannot be {row[key]!r:.60}" if key in row else "is missing"
                raise ValueError(f"in row {number} of creators, {key} {found}")
        seen.add(row["name"])
    words = {key: [row[key] for row in rows] for key in ("name", "group")}
    numbers = {key: pl.Series([row[key] for row in rows], dtype=pl.Float64) for key in _NUMBERS}
    return pl.DataFrame(words | numbers)


def _is_sound(key: str, row: dict[str, Any]) -> bool:
    value = row[key]
    if key in ("name", "group"):
        return isinstance(value, str) if key == "name" else value in GROUPS
    if key == "proposed_traffic" and (value is None or not row["usual_traffic"]):
        return value is None and row["group"] == "plan"
    most = 0.99 if key == "curvature" else 1e100
    least = 0 if key in (*_AMOUNTS, "proposed_traffic") else -most
    return type(value) in (int, float) and least <= value <= most

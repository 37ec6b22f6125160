"""A plan with a holdout, as it is stored until its period has run."""

import json
import os
from dataclasses import asdict
from typing import Any

import polars as pl

from jaxalloc._errors import InputError
from jaxalloc._io.files.atomic import write_text
from jaxalloc._io.files.decode import decode
from jaxalloc._io.files.plan_folder import PLAN_VERSION
from jaxalloc._io.files.stored_json import read_object, require_finite
from jaxalloc._io.history.moments import parse_moment
from jaxalloc._results.trial import Design

FORMAT_VERSION = 2
GROUPS = ("plan", "holdout")
_AMOUNTS = ("traffic", "usual_traffic", "followers", "usual_won", "usual_lost", "capability")
_NUMBERS = (*_AMOUNTS, "proposed_traffic", "promised", "curvature", "follower_value")
_REMEDY = "Give the file that `jaxalloc plan --holdout 0.3 --out plan.json` wrote."


def write_trial_file(design: Design, rows: pl.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a trial's design and its row for each creator."""
    document = {
        "format_version": FORMAT_VERSION,
        "trial": asdict(design),
        "creators": rows.to_dicts(),
    }
    write_text(path, json.dumps(document, allow_nan=False) + "\n")


def read_trial_file(path: str | os.PathLike[str]) -> tuple[Design, pl.DataFrame]:
    """The design and the rows of a stored plan with a holdout."""
    document, source = read_object(path, PLAN_VERSION, _REMEDY), os.fspath(path)
    if "trial" not in document:
        raise InputError(
            f"{source}: is not a plan with a holdout, so there is no group to compare with. "
            "Make the next plan with --holdout 0.3."
        )
    try:
        require_finite(document["trial"], "trial")
        design = decode(Design, document["trial"], "trial")
        if not (0 < design.holdout < 1 and design.days > 0):
            raise ValueError("trial.holdout or trial.days is out of range")
        if design.start is not None:
            parse_moment(design.start, "trial.start")
        rows = _checked_rows(document.get("creators"))
    except (ValueError, OverflowError, InputError) as error:
        raise InputError(f"{source}: {str(error).rstrip('.')}. {_REMEDY}") from None
    return design, rows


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

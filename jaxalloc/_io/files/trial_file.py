"""A plan with a holdout, as it is stored until its period has run."""

import json
import os
from dataclasses import asdict
from typing import Any

import polars as pl

from jaxalloc._core.errors import InputError
from jaxalloc._io.atomic import write_text
from jaxalloc._io.files.decode import decode
from jaxalloc._io.files.plan_file import (
    PLAN_VERSION,
    checked_rows,
    is_amount,
    is_number,
    promised_by,
    promises,
)
from jaxalloc._io.files.stored_json import read_object, require_finite
from jaxalloc._io.history.moments import parse_moment
from jaxalloc._results.trial import Design

FORMAT_VERSION = 2
GROUPS = ("plan", "holdout")
_AMOUNTS = ("traffic", "usual_traffic", "followers", "usual_won", "usual_lost", "capability")
_MOST_CURVATURE = 0.99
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
        if "random_ratios" in document:
            rows = rows.with_columns(
                promised=promises(rows["promised"].to_numpy(), promised_by(document))
            )
    except (ValueError, OverflowError, InputError) as error:
        raise InputError(f"{source}: {str(error).rstrip('.')}. {_REMEDY}") from None
    return design, rows


def _checked_rows(rows: Any) -> pl.DataFrame:
    checks = dict.fromkeys(_AMOUNTS, is_amount) | {
        "group": lambda group: group in GROUPS,
        "proposed_traffic": lambda traffic: traffic is None or is_amount(traffic),
        "promised": is_number,
        "curvature": lambda curvature: is_number(curvature) and abs(curvature) <= _MOST_CURVATURE,
        "follower_value": is_number,
    }
    table = checked_rows(rows, checks, {"group": pl.String})
    # Only a creator with usual traffic can be in the draw, and only one in the draw be held out.
    is_drawn = table["proposed_traffic"].is_not_null()
    is_odd = (is_drawn & (table["usual_traffic"] == 0)) | (~is_drawn & (table["group"] != "plan"))
    if is_odd.any():
        number = is_odd.arg_true()[0]
        proposed = rows[number]["proposed_traffic"]
        raise ValueError(f"in row {number + 1} of creators, proposed_traffic cannot be {proposed}")
    return table

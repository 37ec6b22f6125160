"""Write a problem file."""

import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from jaxalloc._core.errors import InputError
from jaxalloc._creators.problem import PER_CREATOR, Problem
from jaxalloc._io.atomic import write_text
from jaxalloc._io.files.edits import stamped
from jaxalloc._io.files.problem_file import PLATFORM_NUMBERS, ProblemFile
from jaxalloc._io.files.record import record_to_toml
from jaxalloc._io.tables.text import as_utf8, read_bytes
from jaxalloc._limits.limits import CATEGORY_LIMITS, JOINT_LIMITS

_MARKS = {
    "assumed": "assumed",
    "borrowed": "borrowed from the other creators",
    "undetermined": "a placeholder: the data cannot tell",
}


def save_problem(problem: Problem, path: str | os.PathLike[str]) -> None:
    """Write a TOML file from which `load_problem` gives the same problem, to the last digit."""
    write_problem_file(ProblemFile(problem), path)


def write_problem_file(
    content: ProblemFile,
    path: str | os.PathLike[str],
    own_basis: Mapping[str, Sequence[str]] | None = None,
) -> None:
    """Write a problem with its unit of time and the record of its calibration.

    A comment marks each value that was not fitted; `own_basis` says that creator by creator.
    """
    problem, record = content.problem, content.calibration
    if problem.growth is not None:
        raise InputError(f"{path}: a file cannot hold your own growth law. Keep it in Python.")
    fields = ("traffic", *PLATFORM_NUMBERS, *PER_CREATOR, *CATEGORY_LIMITS)
    values = {
        field: np.asarray(value).tolist()
        for field in fields
        if (value := getattr(problem, field)) is not None
    }
    own, of_categories = (
        {field: values.pop(field) for field in group if isinstance(values.get(field), list)}
        for group in (PER_CREATOR, CATEGORY_LIMITS)
    )
    if problem.category is not None:
        own["category"] = problem.category.tolist()
    top: dict[str, Any] = {
        "format_version": _lowest_version(content),
        "time_unit": content.time_unit,
    }
    top |= values | {"types": None if problem.types == "one_by_one" else problem.types}
    basis = record.basis if record else {}
    parts = [_line(key, value, basis.get(key)) for key, value in top.items() if value is not None]
    if problem.category is not None and of_categories:
        for name, *ratios in zip(problem.category.names, *of_categories.values(), strict=True):
            block = {"name": name} | dict(zip(of_categories, ratios, strict=True))
            parts += ["\n[[categories]]\n", *(_line(*entry, None) for entry in block.items())]
    columns = ({"name": problem.names} if problem.names else {}) | own
    bases = [(own_basis or {}).get(key) or [basis.get(key, "")] * problem.size for key in columns]
    for entry, row in enumerate(zip(*columns.values(), strict=True)):
        parts += ["\n[[creators]]\n", *map(_line, columns, row, (words[entry] for words in bases))]
    if record:
        parts += ["\n# Written by `jaxalloc calibrate`. The problem above stands without it.\n"]
        written = tomli_w.dumps({"calibration": record_to_toml(record)})
        # A list of numbers goes on one line.
        parts += [re.sub(r"\[\n( +[-\d].*,\n)+ *\]", lambda it: " ".join(it[0].split()), written)]
    text = "".join(parts)
    write_text(path, stamped(text) if record else text)


def write_with_lift(content: ProblemFile, lift: float, note: str, path: Path) -> None:
    """Copy a problem file with another lift. Its comments and its table of creators stay."""
    source = content.sources[0]
    text = as_utf8(read_bytes(source), str(source), None, "Save it as UTF-8.").decode()
    edited = f"lift = {lift!r}  # {note}\n" + re.sub(r"(?m)^[ \t]*lift[ \t]*=.*\n?", "", text)
    finds_table = len(content.sources) == 1 or source.parent.samefile(path.parent)
    with suppress(tomllib.TOMLDecodeError):
        if finds_table and tomllib.loads(edited) == tomllib.loads(text) | {"lift": lift}:
            return write_text(path, edited)
    write_problem_file(replace(content, problem=content.problem.replace(lift=lift)), path)


def _lowest_version(content: ProblemFile) -> int:
    """The lowest format version that can hold a problem, so that earlier releases still open it."""
    problem, record = content.problem, content.calibration
    has_new_record = record is not None and record.has_revenue is not None
    new_fields = ("diminishing_returns", "min_traffic", "category", *JOINT_LIMITS)
    if has_new_record or any(getattr(problem, field) is not None for field in new_fields):
        return 3
    return 1 if problem.usual_traffic is None else 2


def _line(key: str, value: Any, basis: str | None) -> str:
    written = tomli_w.dumps({key: value}) if isinstance(value, str) else f"{key} = {value!r}\n"
    mark = _MARKS.get((basis or "").partition(":")[0])
    return f"{written[:-1]}  # {mark}\n" if mark else written

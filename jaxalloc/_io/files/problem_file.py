"""Read a problem file."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxalloc._core.errors import FieldError, InputError
from jaxalloc._creators.problem import PER_CREATOR, Problem
from jaxalloc._io.files.category_limits import read_category_limits
from jaxalloc._io.files.record import record_from_toml
from jaxalloc._io.files.toml import check_keys, number, read_toml, text
from jaxalloc._io.tables.options import IN_PROBLEM_FILE, Part, TableOptions
from jaxalloc._limits.limits import CATEGORY_LIMITS, NEUTRAL
from jaxalloc._results.calibration import CalibrationRecord

FORMAT_VERSION = 3

_REQUIRED = ("traffic", "discount_rate", "fee")
PLATFORM_NUMBERS = ("discount_rate", "fee", "horizon", "lift", "diminishing_returns", "max_moved")
_NUMBERS = (*PLATFORM_NUMBERS, *PER_CREATOR)
_KEYS = (
    *("traffic", *_NUMBERS, *CATEGORY_LIMITS, "categories"),
    *("types", "creators", "time_unit", "format_version", "calibration"),
)
_DEFAULTS = NEUTRAL | {"word_of_mouth": 0.0}

# The arguments of `Problem` that the creators give, and the place of a creator by number.
_Creators = tuple[dict[str, Any], Callable[[int], str]]


@dataclass(frozen=True)
class ProblemFile:
    """A problem, the word for its unit of time, and the record of its calibration.

    `sources` are the files it was read from, which no output may replace.
    """

    problem: Problem
    time_unit: str | None = None
    calibration: CalibrationRecord | None = None
    sources: tuple[Path, ...] = ()


def load_problem(path: str | os.PathLike[str]) -> Problem:
    """The problem in a TOML file. Raises `InputError` with the place and remedy of any fault."""
    return read_problem_file(path).problem


def read_problem_file(
    path: str | os.PathLike[str], columns: dict[str, Any] | None = None
) -> ProblemFile:
    """All that a problem file holds. The `columns` of a table that it names may be at hand."""
    document, source = _read_document(path), os.fspath(path)
    shared = _shared_numbers(document, source)
    table, sources = _table_named(document, source), [Path(path)]
    if table is None:
        own, place = _from_blocks(document.get("creators"), source, _defaults(shared))
    else:
        sources.append(table[0])
        if columns is None:
            own, place = _from_table(*table, _defaults(shared), None)
        else:
            own, place = columns, lambda entry: f"{sources[-1]}, creator {entry + 1}"
    for key in _REQUIRED:
        if key not in document:
            raise InputError(f"{source}: {key} is missing. Add a line `{key} = ...` at the top.")
    fields: dict[str, Any] = shared | own | {"traffic": _traffic(document["traffic"], source)}
    fields |= read_category_limits(document, source).for_problem(fields.get("category"))
    if "types" in document:
        fields["types"] = text(document["types"], "types", source)
    try:
        problem = Problem(**fields)
    except FieldError as error:
        in_creator = error.creator is not None and error.field in (*own, "name")
        where = place(error.creator or 0) if in_creator else source
        raise InputError(f"{where}: {error.field} {error.cause}") from None
    unit, record = document.get("time_unit"), document.get("calibration")
    return ProblemFile(
        problem,
        None if unit is None else text(unit, "time_unit", source),
        None if record is None else record_from_toml(record, source),
        tuple(sources),
    )


def read_part_of_table(
    path: str | os.PathLike[str], part: Part
) -> tuple[Path, dict[str, Any]] | None:
    """The table that a problem file names, and one part of its columns; `None` if it has none."""
    document, source = _read_document(path), os.fspath(path)
    table = _table_named(document, source)
    if table is None:
        return None
    columns, _ = _from_table(*table, _defaults(_shared_numbers(document, source)), part)
    return table[0], columns


def _read_document(path: str | os.PathLike[str]) -> dict[str, Any]:
    document, source = read_toml(path), os.fspath(path)
    _check_version(document.get("format_version", FORMAT_VERSION), source)
    check_keys(document, _KEYS, source)
    return document


def _shared_numbers(document: dict[str, Any], source: str) -> dict[str, float]:
    return {key: number(document[key], key, source) for key in _NUMBERS if key in document}


def _defaults(shared: Mapping[str, float]) -> dict[str, float]:
    """The values of a creator who gives none of its own."""
    return _DEFAULTS | {key: shared[key] for key in PER_CREATOR if key in shared}


def _check_version(version: Any, source: str) -> None:
    if type(version) is not int or version < 1:
        raise InputError(f"{source}: format_version is {version!r:.60}; give {FORMAT_VERSION}.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{source}: has format_version {version}, and this jaxalloc reads up to "
            f"{FORMAT_VERSION}. Upgrade jaxalloc."
        )


def _traffic(value: Any, source: str) -> float | list[list[float]]:
    if not isinstance(value, list):
        return number(value, "traffic", source)
    if not all(isinstance(row, list) and len(row) == 2 for row in value):
        raise InputError(
            f"{source}: traffic must be one number, or rows of from-time and rate such as "
            "[[0, 4], [0.5, 10]]."
        )
    return [[number(entry, "traffic", source) for entry in row] for row in value]


def _from_blocks(blocks: Any, source: str, defaults: Mapping[str, float]) -> _Creators:
    if not blocks or not isinstance(blocks, list) or not all(isinstance(b, dict) for b in blocks):
        raise InputError(
            f"{source}: has no creators. Add a [[creators]] block for each, with double brackets, "
            'or a line creators = "creators.csv".'
        )

    def place(entry: int) -> str:
        name = f" ({blocks[entry]['name']!r:.60})" if "name" in blocks[entry] else ""
        return f"{source}, [[creators]] block {entry + 1}{name}"

    # Usual traffic may be absent, but not for some creators only.
    optional = {*defaults, "usual_traffic"}
    used = [key for key in PER_CREATOR if key not in optional or any(key in b for b in blocks)]
    fields: dict[str, Any] = {key: [] for key in used}
    names = []
    for entry, block in enumerate(blocks):
        where = place(entry)
        for key in block.keys() & set(_KEYS) - set(PER_CREATOR):
            raise InputError(f"{where}: {key} is the platform's. Move it above the first block.")
        check_keys(block, ("name", "category", *PER_CREATOR), where)
        for key in used:
            if key not in block and key not in defaults:
                remedy = "Add it here, or at the top of the file for all creators."
                raise InputError(f"{where}: {key} is missing. {remedy}")
            fields[key].append(number(block.get(key, defaults.get(key)), key, where))
        name = block.get("name", f"creator {entry + 1}")
        names.append(str(name) if type(name) is int else text(name, "name", where))
    if any("category" in block for block in blocks):
        fields["category"] = [
            text(block.get("category", ""), "category", place(entry))
            for entry, block in enumerate(blocks)
        ]
    # With every value at the top, only the names say how many creators there are.
    if any("name" in block for block in blocks) or not used:
        fields["names"] = names
        fields.setdefault("followers", [defaults.get("followers")] * len(blocks))
    return fields, place


def _table_named(document: dict[str, Any], source: str) -> tuple[Path, TableOptions] | None:
    given = document.get("creators")
    given = {"file": given} if isinstance(given, str) else given
    if not isinstance(given, dict) or "file" not in given:
        return None
    check_keys(given, ("file", "encoding", "decimal", "sheet"), f"{source}, creators")
    settings = {key: text(value, key, f"{source}, creators") for key, value in given.items()}
    path = Path(source).parent / settings.pop("file").replace("\\", "/")
    return path, TableOptions(**settings, style=IN_PROBLEM_FILE)


def _from_table(
    path: Path, options: TableOptions, defaults: Mapping[str, float], part: Part | None
) -> _Creators:
    # Imported here: a file of blocks need not wait for polars to load.
    from jaxalloc._io.files.creators_table import read_creators

    fields, table = read_creators(path, options, defaults, part)
    if "followers" not in fields:
        fields["followers"] = [defaults["followers"]] * len(table)
    return fields, lambda entry: f"{table.source}, row {table.rows[entry]}"

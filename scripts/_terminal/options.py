"""The arguments that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxalloc import InputError
from jaxalloc._core.errors import FieldError

if TYPE_CHECKING:
    from jaxalloc._io.files.problem_file import ProblemFile


class Method(StrEnum):
    auto = "auto"
    index_ = "index"
    transcription = "transcription"
    optax = "optax"


class Types(StrEnum):
    one_by_one = "one_by_one"
    even = "even"


ProblemPath = Annotated[Path, typer.Argument(metavar="PROBLEM", help="A problem file (TOML).")]
MethodOption = Annotated[
    Method, typer.Option(help="auto takes the exact index solver wherever it is exact.")
]
Tolerance = Annotated[
    float | None,
    typer.Option(help="The part of the gain that transcription may miss, such as 1e-4."),
]
TypesOption = Annotated[
    Types | None,
    typer.Option(help="Launch a type's members one by one (optimal), or split evenly."),
]
MinRatio = Annotated[
    float | None, typer.Option(help="Give each creator at least this times its usual traffic.")
]
MaxRatio = Annotated[
    float | None, typer.Option(help="Give each creator at most this times its usual traffic.")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of tables.")]
Out = Annotated[
    Path | None,
    typer.Option(help="Write the whole table (.csv, .tsv, .parquet) or the whole result (.json)."),
]
Details = Annotated[
    bool,
    typer.Option("--details", help="Add every note, the rules' prices and the tests of the fit."),
]
Top = Annotated[int, typer.Option(min=1, help="How many rows of a long table to show.")]


def open_problem(
    path: Path,
    types: Types | None = None,
    min_ratio: float | None = None,
    max_ratio: float | None = None,
    opened: "ProblemFile | None" = None,
) -> "ProblemFile":
    """Read a problem file, unless it is `opened`. The options replace the file's own values."""
    import dataclasses

    from jaxalloc._io.files.problem_file import read_problem_file

    opened = opened or read_problem_file(path)
    given = {"types": types and types.value, "min_ratio": min_ratio, "max_ratio": max_ratio}
    changes = {field: value for field, value in given.items() if value is not None}
    if not changes:
        return opened
    _warn_of_own_limits(opened, changes)
    try:
        return dataclasses.replace(opened, problem=opened.problem.replace(**changes))
    except FieldError as error:
        words = str(error)
        for field in changes:
            words = words.replace(field, f"--{field.replace('_', '-')}")
        raise InputError(f"{path}: {words}") from None


def _warn_of_own_limits(opened: "ProblemFile", changes: dict[str, Any]) -> None:
    """Say where a flag replaces values that differ from creator to creator, as contracts do."""
    import numpy as np

    from jaxalloc.scripts._terminal.output import warn

    for field in sorted(changes.keys() & {"min_ratio", "max_ratio"}):
        values = np.asarray(getattr(opened.problem, field))
        if not values.ndim:
            continue
        distinct, uses = np.unique(values, return_counts=True)
        is_replaced = values != changes[field]
        # The value that most creators have is the general one.
        if uses.max() > len(values) / 2:
            is_replaced &= values != distinct[uses.argmax()]
        if is_replaced.any():
            first = int(is_replaced.argmax())
            warn(
                f"--{field.replace('_', '-')} {changes[field]:g} replaces the own {field} of "
                f"{is_replaced.sum():,} creator(s), such as {values[first]:g} for "
                f"{opened.problem.labels[first]!r}. To keep those, set the limit in the file."
            )

"""The arguments that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from jaxalloc._io.files.problem_file import ProblemFile


class Method(StrEnum):
    auto = "auto"
    index_ = "index"
    transcription = "transcription"


class Types(StrEnum):
    one_by_one = "one_by_one"
    even = "even"


ProblemPath = Annotated[Path, typer.Argument(metavar="PROBLEM", help="A problem file (TOML).")]
MethodOption = Annotated[
    Method, typer.Option(help="auto takes the exact index solver wherever it is exact.")
]
Tolerance = Annotated[
    float | None, typer.Option(help="The shortfall that transcription aims for, such as 1e-7.")
]
TypesOption = Annotated[
    Types | None,
    typer.Option(help="Launch a type's members one by one (optimal), or split evenly."),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of tables.")]
Out = Annotated[
    Path | None,
    typer.Option(help="Write the whole table (.csv, .tsv, .parquet) or the whole result (.json)."),
]
Top = Annotated[int, typer.Option(min=1, help="How many rows of a long table to show.")]


def open_problem(path: Path, types: Types | None = None) -> "ProblemFile":
    """Read a problem file, with the reading of types that the user asked for."""
    import dataclasses

    from jaxalloc._io.files.problem_file import read_problem_file
    from jaxalloc._problem import unchecked

    opened = read_problem_file(path)
    if types is None:
        return opened
    return dataclasses.replace(opened, problem=unchecked(opened.problem, types=types.value))

"""`jaxalloc init`."""

from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from jaxalloc import InputError
from jaxalloc._io.atomic import write_text
from jaxalloc.scripts._terminal import output


def init(
    path: Annotated[Path, typer.Argument(metavar="[PROBLEM]", help="The file to write.")] = Path(
        "problem.toml"
    ),
    force: Annotated[bool, typer.Option("--force", help="Replace it if it exists.")] = False,
) -> None:
    """Write a commented problem file to start from."""
    output.check_output(path, (".toml",))
    if path.exists() and not force:
        raise InputError(f"{path}: exists already. Give another name, or --force to replace it.")
    write_text(path, files("jaxalloc.scripts").joinpath("starter.toml").read_text("utf-8"))
    output.say(f"Wrote {path}. Edit it, and then run: jaxalloc plan {path} --period 7", stderr=True)

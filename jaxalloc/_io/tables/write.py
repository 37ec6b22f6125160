"""Write a table."""

import os
from pathlib import Path

import polars as pl

from jaxalloc._errors import InputError
from jaxalloc._io.files.atomic import atomic_path, check_writable

_SEPARATORS = {".csv": ",", ".tsv": "\t"}


def check_table_path(path: str | os.PathLike[str]) -> None:
    """Refuse a path that `write_table` would, so that a command can do so before its long work."""
    if Path(path).suffix.lower() not in (*_SEPARATORS, ".parquet"):
        raise InputError(f"{path}: a table is written as .csv, .tsv or .parquet. End the name so.")
    check_writable(path)


def write_table(frame: pl.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write CSV, TSV or Parquet, by the suffix, whole or not at all."""
    check_table_path(path)
    separator = _SEPARATORS.get(Path(path).suffix.lower())
    with atomic_path(path) as draft, draft.open("wb") as file:
        if separator is None:
            frame.write_parquet(file)
        else:
            # An apostrophe keeps a spreadsheet from running text; the reader takes it off again.
            inert = pl.col(pl.String).str.replace(r"^('*[=+\-@\t\r])", "'$1")
            frame.with_columns(inert).write_csv(file, separator=separator)

"""Write a table."""

import io
import os
from pathlib import Path

import polars as pl

from jaxalloc._core.errors import InputError
from jaxalloc._io.atomic import atomic_path, check_writable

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
            # Polars would turn a full disk into an error of its own, without the cause.
            content = io.BytesIO()
            frame.write_parquet(content)
            file.write(content.getbuffer())
        else:
            cells = frame.with_columns(_as_cell(pl.col(pl.String)))
            cells.write_csv(file, separator=separator, quote_style="never")


def _as_cell(text: pl.Expr) -> pl.Expr:
    """Text that a spreadsheet takes for one cell and does not run, whatever its separator."""
    # The reader takes the apostrophe off again.
    inert = text.str.replace(r"^('*[=+\-@\t\r])", "'$1")
    quoted = inert.str.replace_all('"', '""', literal=True).str.replace(r"(?s)^(.*)$", '"$1"')
    return pl.when(text.str.contains(r'[,;\t"\r\n]|^$')).then(quoted).otherwise(inert)

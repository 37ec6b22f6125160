"""Read a table of any length piece by piece, so that only one piece is held at a time."""

import os
from collections.abc import Callable, Container, Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import polars as pl

from jaxalloc._core.errors import InputError
from jaxalloc._io.tables.allowance import Allowance
from jaxalloc._io.tables.delimited import read_delimited
from jaxalloc._io.tables.headings import HEAD_ROWS, heading_key
from jaxalloc._io.tables.options import TableOptions
from jaxalloc._io.tables.parquet import PARQUET_MARK, parquet_pieces
from jaxalloc._io.tables.read import read_table
from jaxalloc._io.tables.table import Table, tidy_table
from jaxalloc._io.tables.text import as_utf8, marked_encoding

# A piece has about so many rows, or bytes of text. Either takes a few hundred megabytes to read.
_ROWS = 1_000_000
_BYTES = 2**26
_PLAIN_SUFFIXES = (".csv", ".tsv", ".tab", ".txt")


def read_pieces(
    source: Any, known: Container[str], options: TableOptions, warn: Callable[[str], None]
) -> Iterator[Table]:
    """A table's rows in order. A long table keeps only the columns with `known` headings.

    Polars frames, Parquet and plain text come in pieces, and anything else whole.
    """
    if isinstance(source, pl.DataFrame) and len(source):
        for start in range(0, len(source), _ROWS):
            piece = source.slice(start, _ROWS)
            yield tidy_table("the table", piece.columns, piece, start + 1, options)
        return
    path = Path(source) if isinstance(source, str | os.PathLike) else None
    try:
        head = _head(path) if path and path.is_file() else b""
        if path and head.startswith(PARQUET_MARK):
            yield from parquet_pieces(path, _ROWS, known, options)
        elif path and _is_long_text(path, head):
            yield from _text_pieces(path, known, options)
        else:
            yield read_table(source, known, options, warn)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(200)


def _is_long_text(path: Path, head: bytes) -> bool:
    """Whether a file is long, and can be cut at its line ends."""
    is_wide = b"\0" in head or "utf-8" not in (marked_encoding(head) or "utf-8")
    return path.stat().st_size > _BYTES and path.suffix.lower() in _PLAIN_SUFFIXES and not is_wide


def _text_pieces(path: Path, known: Container[str], options: TableOptions) -> Iterator[Table]:
    source = os.fspath(path)

    def decoded(data: bytes) -> bytes:
        # Each piece could guess another code page, so none guesses.
        remedy = f"Name its code page, such as {options.spell('encoding', 'cp1252')}."
        return as_utf8(data, source, options.encoding, remedy)

    with path.open("rb") as file:
        lines = list(islice(file, HEAD_ROWS))
        top = read_delimited(decoded(b"".join(lines)), source, known, options, Allowance())[0]
        row = top.rows[0] if len(top) else len(lines) + 1
        header = decoded(b"".join(lines[: row - 1]))
        file.seek(sum(map(len, lines[: row - 1])))
        while data := file.read(_BYTES) + file.readline():
            # A value in quotes may hold line ends.
            is_open = data.count(b'"') % 2
            while is_open and (line := file.readline()):
                data += line
                is_open ^= line.count(b'"') % 2
            piece = _parsed(decoded(data), header, top, row, known)
            row += data.count(b"\n")
            yield piece


def _parsed(data: bytes, header: bytes, top: Table, row: int, known: Container[str]) -> Table:
    """The lines from `row` on. `top` is the table of the file's first lines."""
    wanted = [number for number, text in enumerate(top.headings) if heading_key(text) in known]
    separator = top.separator or ","
    schema = {str(number): pl.String for number in range(len(top.headings))}
    try:
        cells = pl.read_csv(data, has_header=False, separator=separator, schema=schema)
    except pl.exceptions.PolarsError:
        # The slower reader takes odd quotes, and names the row that it cannot take.
        source = f"{top.source}, from row {row:,} on"
        return read_delimited(header + data, source, known, top.options, Allowance())[0]
    headings = [top.headings[number] for number in wanted] or top.headings
    cells = cells[:, wanted] if wanted else cells
    table = tidy_table(top.source, headings, cells, row, top.options, separator=separator)
    return replace(table, path=top.path)

"""Read one part of a table, without reading the others."""

import codecs
import os
from collections.abc import Container
from itertools import islice
from pathlib import Path
from typing import BinaryIO

import polars as pl

from jaxalloc._core.errors import InputError
from jaxalloc._io.tables.allowance import Allowance
from jaxalloc._io.tables.delimited import read_delimited
from jaxalloc._io.tables.headings import HEAD_ROWS, heading_key
from jaxalloc._io.tables.options import Part, TableOptions
from jaxalloc._io.tables.parquet import PARQUET_MARK
from jaxalloc._io.tables.records import is_json
from jaxalloc._io.tables.table import Table, check_size, tidy_table
from jaxalloc._io.tables.text import as_utf8
from jaxalloc._io.tables.totals import total_labels


def read_part(path: Path, known: Container[str], options: TableOptions, part: Part) -> Table:
    """Some rows of a Parquet or text file. Refuses whatever only the whole table could settle."""
    source = f"{path}, part {part.number + 1} of {part.parts}"
    try:
        with path.open("rb") as file:
            if file.peek(4).startswith(PARQUET_MARK):
                table = _parquet_rows(path, source, options, part)
            else:
                table = _text_rows(file, source, known, options, part)
    except (OSError, pl.exceptions.PolarsError):
        raise InputError(f"{source}: cannot be read. Check the file.") from None
    for column, is_label in total_labels(table).items():
        table.refuse(column, is_label, "that may be a total of rows in other parts. Remove it")
    for column, heading in enumerate(table.headings):
        cells = table.column(column)
        if not options.decimal and cells.dtype == pl.String and heading_key(heading) in known:
            remedy = f"name the decimal mark with {options.spell('decimal', 'point', 'comma')}"
            table.refuse(column, cells.str.contains(r"^\P{L}*,\d"), remedy)
    return table


def _parquet_rows(path: Path, source: str, options: TableOptions, part: Part) -> Table:
    rows = pl.scan_parquet(path, glob=False)
    start, end = part.of(rows.select(pl.len()).collect().item())
    check_size(source, end - start)
    allowance = Allowance(path.stat().st_size)
    allowance.spend(source, "cells", (end - start) * len(rows.collect_schema()))
    frame = rows.slice(start, end - start).collect()
    return tidy_table(source, frame.columns, frame, 1, options)


def _text_rows(
    file: BinaryIO, source: str, known: Container[str], options: TableOptions, part: Part
) -> Table:
    """The lines that start within the part's share of the bytes, below the file's header."""
    lines = list(islice(file, HEAD_ROWS))
    head = b"".join(lines)
    if (
        b"\0" in head
        or is_json(head.removeprefix(codecs.BOM_UTF8))
        or head.count(b"\r") > head.count(b"\r\n")
    ):
        raise InputError(f"{source}: its rows cannot be told apart. Save it as Parquet or UTF-8.")

    def parsed(data: bytes) -> Table:
        # Each part could guess another code page, so none guesses.
        remedy = f"Name its code page, such as {options.spell('encoding', 'cp1252')}."
        text = as_utf8(data, source, options.encoding, remedy)
        return read_delimited(text, source, known, options, Allowance(len(data)))[0]

    top = parsed(head)
    if any("\n" in text for text in (*top.titles, *top.headings)):
        raise InputError(f"{source}: has a line break within its header. Remove it.")
    header = b"".join(lines[: top.rows[0] - 1] if len(top) else lines)

    def next_line(offset: int) -> int:
        file.seek(len(header) + offset - 1)
        file.readline()
        return file.tell()

    start, end = map(next_line, part.of(file.seek(0, os.SEEK_END) - len(header)))
    file.seek(start)
    own = file.read(end - start)
    table = parsed(header + own)
    if own.count(b'"') % 2 or table.headings != top.headings:
        raise InputError(f"{source}: may start or end within a value. Save it as Parquet.")
    return table

"""Read CSV, TSV and their kin."""

import csv
import io
import re
from collections.abc import Container
from contextlib import suppress
from itertools import islice

import polars as pl

from jaxalloc._errors import InputError
from jaxalloc._io.tables.blocks import find_blocks
from jaxalloc._io.tables.headings import HEAD_ROWS, find_header, split_line, title_lines
from jaxalloc._io.tables.options import TableOptions
from jaxalloc._io.tables.table import Table, check_size, tidy_table

_SEPARATORS = ",;\t|"


def read_delimited(
    data: bytes, source: str, known: Container[str], options: TableOptions, stacked: bool = False
) -> list[Table]:
    """The table in UTF-8 text, whatever its separator and titles; if `stacked`, each of several."""
    check_size(source, data.count(b"\n") - 1)
    lines = [line.decode() for line in islice(io.BytesIO(data), HEAD_ROWS)] or [""]
    declared = re.fullmatch(r'"?sep=([ -~\t])"?[,;\t]*\n?', lines[0], re.IGNORECASE)
    shown = [""] + lines[1:] if declared else lines
    splits = {
        separator: [split_line(line, separator) for line in shown]
        for separator in (declared[1] if declared else _SEPARATORS)
    }
    separator = max(splits, key=lambda separator: find_header(splits[separator], known)[1])
    if declared:
        data = data[len(lines[0].rstrip("\n").encode()) :]
    if stacked:
        every = pl.Series([data.decode()]).str.split("\n").explode()
        if len(blocks := find_blocks(every, separator, known)) > 1:
            texts = {start: every[start:end].str.join("\n").item() for start, end in blocks}
            return [
                _table(text.encode(), separator, start, source, known, options)
                for start, text in texts.items()
            ]
    return [_table(data, separator, 0, source, known, options)]


def _table(
    data: bytes,
    separator: str,
    above: int,
    source: str,
    known: Container[str],
    options: TableOptions,
) -> Table:
    lines = list(islice(io.BytesIO(data), HEAD_ROWS)) or [b""]
    head = [split_line(line.decode(), separator) for line in lines]
    header, _ = find_header(head, known)
    body = data[sum(map(len, lines[: header + 1])) :]
    width, first_row = len(head[header]), above + header + 2
    cells = _cells(body, separator, width, source, first_row)
    spilt = cells.to_series(width).str.strip_chars().str.len_bytes() > 0
    if spilt.any():
        raise InputError(
            f"{source}, row {first_row + spilt.arg_true()[0]}: has more cells than the header's "
            f"{width}. Put quotes around any value that holds {separator!r}."
        )
    titles = title_lines(head[:header])
    return tidy_table(source, head[header], cells[:, :width], first_row, options, titles, separator)


def _cells(body: bytes, separator: str, width: int, source: str, first_row: int) -> pl.DataFrame:
    """All cells as text, with one spare column that catches rows that are too long."""
    schema = {str(number): pl.String for number in range(width + 1)}
    lines = body.count(b"\n") + (not body.endswith(b"\n"))
    if f'{separator} "'.encode() not in body:
        with suppress(pl.exceptions.PolarsError):
            cells = pl.read_csv(
                separator.join(schema).encode() + b"\n" + body,
                separator=separator,
                infer_schema=False,
                truncate_ragged_lines=True,
            )
            if cells.height == lines:
                return cells
    # Quotes inside a value, after a space or around a line break need the slower, laxer parser.
    reader = csv.reader(io.StringIO(body.decode()), delimiter=separator, skipinitialspace=True)
    rows: list[list[str]] = []
    with suppress(csv.Error):
        rows.extend((row + [""] * (width + 1))[: width + 1] for row in reader)
        swallowed = rows and any(
            cell.endswith("\n") or "\n" in cell and separator in cell for cell in rows[-1]
        )
        if not swallowed:
            return pl.DataFrame(rows, schema=schema, orient="row")
        rows.pop()
    raise InputError(
        f"{source}, row {first_row + len(rows)}: a quotation mark is never closed. "
        "Close it, or remove it."
    )

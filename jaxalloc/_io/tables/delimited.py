"""Read CSV, TSV and their kin."""

import re
from collections.abc import Container
from contextlib import suppress

import polars as pl

from jaxalloc._core.errors import InputError
from jaxalloc._io.tables.allowance import Allowance, check_width
from jaxalloc._io.tables.blocks import find_blocks
from jaxalloc._io.tables.headings import (
    HEAD_ROWS,
    csv_reader,
    find_header,
    split_line,
    title_lines,
)
from jaxalloc._io.tables.options import TableOptions
from jaxalloc._io.tables.table import Table, check_size, tidy_table

_SEPARATORS = ",;\t|"
# The laxer parser makes a Python object of each cell, so it converts about so many at a time.
_CELLS_AT_ONCE = 500_000


def read_delimited(
    data: bytes,
    source: str,
    known: Container[str],
    options: TableOptions,
    allowance: Allowance,
    stacked: bool = False,
) -> list[Table]:
    """The table in UTF-8 text, whatever its separator and titles; if `stacked`, each of several."""
    line_ends = data.count(b"\n")
    check_size(source, line_ends - 1)
    allowance.spend(source, "rows", line_ends)
    lines = pl.Series([data.removesuffix(b"\n").decode()]).str.split("\n").explode()
    if declared := re.fullmatch(r'"?sep=([ -~\t])"?[,;\t]*', lines[0], re.IGNORECASE):
        lines[0] = ""

    def header_score(separator: str) -> tuple:
        head = _records(lines.head(HEAD_ROWS), separator)
        return find_header([split_line(record, separator) for record in head], known)[1]

    separator = (
        declared[1] if declared and declared[1] != '"' else max(_SEPARATORS, key=header_score)
    )
    records = _records(lines, separator)
    blocks = find_blocks(records, separator, known) if stacked else [(0, len(records))]
    allowance.spend(source, "tables", len(blocks))
    return [
        _table(records[start:end], separator, start, source, known, options, allowance)
        for start, end in blocks
    ]


def _records(lines: pl.Series, separator: str) -> pl.Series:
    """The rows as a spreadsheet shows them: lines, joined where a value in quotes spans several."""
    if not (lines.str.count_matches('"', literal=True) % 2 == 1).any():
        return lines
    mark = f"\\x{ord(separator):02x}"
    cell = rf'(?: *"(?:[^"]|"")*" *|[^{mark}\n]*)'
    text = lines.str.join("\n") + "\n"
    return text.str.extract_all(rf"{cell}(?:{mark}{cell})*\n").explode().str.strip_suffix("\n")


def _table(
    records: pl.Series,
    separator: str,
    above: int,
    source: str,
    known: Container[str],
    options: TableOptions,
    allowance: Allowance,
) -> Table:
    head = [split_line(record, separator) for record in records.head(HEAD_ROWS)]
    header, _ = find_header(head, known)
    body = records[header + 1 :]
    width, first_row = len(head[header]), above + header + 2
    check_width(source, width)
    allowance.spend(source, "cells", len(body) * width)
    cells = _cells(body, separator, width, source, first_row)
    spilt = cells.to_series(width).str.strip_chars().str.len_bytes() > 0
    if spilt.any():
        raise InputError(
            f"{source}, row {first_row + spilt.arg_true()[0]}: has more cells than the header's "
            f"{width}. Put quotes around any value that holds {separator!r}."
        )
    return tidy_table(
        source,
        head[header],
        cells[:, :width],
        first_row,
        options,
        titles=title_lines(head[:header]),
        separator=separator,
        rows_above=header,
    )


def _cells(
    body: pl.Series, separator: str, width: int, source: str, first_row: int
) -> pl.DataFrame:
    """All cells as text, with one spare column that catches rows that are too long."""
    schema = {str(number): pl.String for number in range(width + 1)}
    mark = f"\\x{ord(separator):02x}"
    cell = rf'(?:"(?:[^"]|"")*"|[^{mark}"]*)'
    if body.str.contains(rf"^{cell}(?:{mark}{cell})*$").all():
        header = separator.join(f'"{name}"' for name in schema)
        text = "\n".join([header, body.str.join("\n").item(), ""]).encode()
        with suppress(pl.exceptions.PolarsError):
            cells = pl.read_csv(
                text, separator=separator, infer_schema=False, truncate_ragged_lines=True
            )
            if cells.height == len(body):
                return cells

    # Quotes inside a value or after a space need the slower, laxer parser.
    parts, length = [pl.DataFrame(schema=schema)], max(1, _CELLS_AT_ONCE // (width + 1))
    for start in range(0, len(body), length):
        rows = _lax_rows(body[start : start + length], separator, source, first_row + start)
        padded = [row[: width + 1] + [""] * (width + 1 - len(row)) for row in rows]
        parts.append(pl.DataFrame(padded, schema=schema, orient="row"))
    return pl.concat(parts, rechunk=True)


def _lax_rows(records: pl.Series, separator: str, source: str, first_row: int) -> list[list[str]]:
    rows: list[list[str]] = []
    # An open quote runs on into the next record, so the last gets one too.
    with csv_reader([*records, ""], separator) as reader:
        for row in reader:
            if reader.line_num > len(rows) + 1:
                raise InputError(
                    f"{source}, row {first_row + len(rows)}: a quotation mark is never closed. "
                    "Close it, or remove it."
                )
            rows.append(row)
    return rows[:-1]

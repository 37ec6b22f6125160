"""Find the tables on a workbook's sheets. Each cell keeps its type."""

from collections.abc import Container, Iterator
from dataclasses import replace

import polars as pl

from jaxalloc._core.errors import InputError
from jaxalloc._io.tables.account import PassOver
from jaxalloc._io.tables.allowance import Allowance, check_width
from jaxalloc._io.tables.blocks import find_blocks
from jaxalloc._io.tables.cells import joined, numbers_and_texts, text_bytes
from jaxalloc._io.tables.headings import HEAD_ROWS, find_header, title_lines
from jaxalloc._io.tables.options import TableOptions
from jaxalloc._io.tables.table import Table, tidy_table
from jaxalloc._io.tables.workbook.load import Sheet, load_sheets
from jaxalloc._io.tables.workbook.xlsx import UNCALCULATED, prepared


def read_workbook(
    data: bytes,
    source: str,
    known: Container[str],
    options: TableOptions,
    stacked: bool,
    allowance: Allowance,
    pass_over: PassOver,
) -> list[Table]:
    """The tables on each sheet that has any, or on the chosen sheet."""
    tables: list[Table] = []
    for sheet in load_sheets(prepared(data), source, options.sheet, allowance, pass_over):
        if sheet.rows:
            tables += _tables(sheet, known, options, stacked, allowance)
        else:
            pass_over(sheet.source, "an empty sheet")
    if not tables:
        raise InputError(f"{source}: is empty. Save or export it again.")
    return tables


def _tables(
    sheet: Sheet, known: Container[str], options: TableOptions, stacked: bool, allowance: Allowance
) -> Iterator[Table]:
    numbers, texts = _columns(sheet, allowance)
    shown = pl.DataFrame(
        text.fill_null(number.cast(pl.String).str.strip_suffix(".0")).fill_null("")
        for number, text in zip(numbers, texts, strict=True)
    )
    blocks = [(0, len(shown))]
    if stacked:
        line = pl.concat_str(pl.all().str.replace_all(r'["|\r\n]', " "), separator="|")
        blocks = find_blocks(shown.select(line).to_series(), "|", known)
    allowance.spend(sheet.source, "tables", len(blocks))
    for start, end in blocks:
        head = shown[start:end].head(HEAD_ROWS).rows()
        header, _ = find_header(head, known)
        below = start + header + 1
        cells = pl.DataFrame(
            joined(number, text)
            for number, text in zip(numbers[below:end], texts[below:end], strict=True)
        )
        table = tidy_table(
            sheet.source,
            head[header],
            cells,
            sheet.first_row + below,
            options,
            titles=title_lines(head[:header]),
            rows_above=header,
        )
        yield replace(table, sheet=sheet.name, warnings=_uncalculated(table))


def _columns(sheet: Sheet, allowance: Allowance) -> tuple[pl.DataFrame, pl.DataFrame]:
    """A sheet's numbers, and its other cells as text."""
    height, width = len(sheet.rows), len(sheet.rows[0])
    check_width(sheet.source, width)
    allowance.spend(sheet.source, "cells", height * width)
    numbers, texts = {}, {}
    for column in range(width):
        number, text = numbers_and_texts([row[column] for row in sheet.rows])
        allowance.spend(sheet.source, "bytes of text", text_bytes(text))
        numbers[str(column)], texts[str(column)] = number, text
    return pl.DataFrame(numbers), pl.DataFrame(texts)


def _uncalculated(table: Table) -> tuple[str, ...]:
    marks = {
        heading: cells == UNCALCULATED
        for heading, cells in zip(table.headings, table.cells, strict=True)
        if cells.dtype == pl.String
    }
    for heading, mark in marks.items():
        if mark.any():
            count = sum(int(other.sum()) for other in marks.values())
            return (
                f"{table.source}: {count:,} formula(s), such as {heading!r:.40} in row "
                f"{table.rows.filter(mark)[0]}, were never calculated and have no value. Open the "
                "file in a spreadsheet program and save it.",
            )
    return ()

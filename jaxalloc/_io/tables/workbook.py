"""Read spreadsheets."""

import logging
from collections.abc import Container, Iterator
from dataclasses import replace

import fastexcel
import polars as pl

from jaxalloc._errors import InputError, suggestion
from jaxalloc._io.tables.blocks import find_blocks
from jaxalloc._io.tables.headings import HEAD_ROWS, find_header, title_lines
from jaxalloc._io.tables.options import TableOptions
from jaxalloc._io.tables.table import Table, tidy_table

# It would report each empty column, whose type it cannot tell.
logging.getLogger("fastexcel").setLevel(logging.ERROR)


def read_workbook(
    data: bytes, source: str, known: Container[str], options: TableOptions, stacked: bool
) -> list[Table]:
    """The table on each sheet that has one, or on the chosen sheet."""
    try:
        book = fastexcel.read_excel(data)
        names = book.sheet_names
        if options.sheet is not None and options.sheet not in names:
            hint = suggestion(options.sheet, names)
            raise InputError(f"{source}: has no sheet {options.sheet!r}. {hint}")
        tables: list[Table] = []
        for name in filter(lambda name: options.sheet in (None, name), names):
            place = f"{source}, sheet {name!r}" if names[1:] else source
            tables += _sheet(book, name, place, known, options, stacked)
    except fastexcel.FastExcelError:
        raise InputError(
            f"{source}: is not a workbook that can be opened. Save it again as xlsx or CSV, "
            "without a password."
        ) from None
    if not tables:
        raise InputError(f"{source}: is empty. Save or export it again.")
    return tables


def _sheet(
    book: fastexcel.ExcelReader,
    name: str,
    source: str,
    known: Container[str],
    options: TableOptions,
    stacked: bool,
) -> Iterator[Table]:
    most = None if stacked else HEAD_ROWS
    sheet = book.load_sheet(name, header_row=None, skip_rows=0, n_rows=most, dtypes="string")
    if not sheet.height or not sheet.width:
        return
    texts = pl.DataFrame(sheet).fill_null("")
    lines = texts.select(pl.concat_str(pl.all().str.replace_all(r'["|\r\n]', " "), separator="|"))
    for start, end in find_blocks(lines.to_series(), "|", known) if stacked else [(0, HEAD_ROWS)]:
        head = texts[start:end].head(HEAD_ROWS).rows()
        header, _ = find_header(head, known)
        below = start + header + 1
        # Loaded again below the header, so that numbers keep their type and every digit.
        cells = texts.clear()
        if below < sheet.total_height:
            length = end - below if stacked else None
            cells = pl.DataFrame(
                book.load_sheet(
                    name, header_row=None, skip_rows=below, n_rows=length, schema_sample_rows=None
                )
            )
        titles = title_lines(head[:header])
        yield replace(
            tidy_table(source, head[header], cells, below + 1, options, titles), sheet=name
        )

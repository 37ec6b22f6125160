"""Read spreadsheets."""

from collections.abc import Container

import fastexcel
import polars as pl

from jaxalloc._errors import InputError, suggestion
from jaxalloc._io.tables.headings import HEAD_ROWS, find_header, title_lines
from jaxalloc._io.tables.options import TableOptions
from jaxalloc._io.tables.table import Table, tidy_table


def read_workbook(
    data: bytes, source: str, known: Container[str], options: TableOptions
) -> list[Table]:
    """The table on each sheet that has one, or on the chosen sheet."""
    try:
        book = fastexcel.read_excel(data)
        names = book.sheet_names
        if options.sheet is not None and options.sheet not in names:
            hint = suggestion(options.sheet, names)
            raise InputError(f"{source}: has no sheet {options.sheet!r}. {hint}")
        tables = [
            _sheet(book, name, f"{source}, sheet {name!r}" if names[1:] else source, known, options)
            for name in names
            if options.sheet in (None, name)
        ]
    except fastexcel.FastExcelError:
        raise InputError(
            f"{source}: is not a workbook that can be opened. Save it again as xlsx or CSV, "
            "without a password."
        ) from None
    if not any(table is not None for table in tables):
        raise InputError(f"{source}: is empty. Save or export it again.")
    return [table for table in tables if table is not None]


def _sheet(
    book: fastexcel.ExcelReader,
    name: str,
    source: str,
    known: Container[str],
    options: TableOptions,
) -> Table | None:
    top = book.load_sheet(name, header_row=None, skip_rows=0, n_rows=HEAD_ROWS, dtypes="string")
    if not top.height or not top.width:
        return None
    head = pl.DataFrame(top).fill_null("").rows()
    header, _ = find_header(head, known)
    # Loaded again below the header, so that numbers keep their type and every digit.
    body = book.load_sheet(name, header_row=None, skip_rows=header + 1, schema_sample_rows=None)
    titles = (*title_lines(head[:header]), name)
    return tidy_table(source, head[header], pl.DataFrame(body), header + 2, options, titles)

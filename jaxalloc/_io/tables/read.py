"""Open any table: a file by its content, or a frame in memory."""

import io
import logging
import os
import re
from collections.abc import Container, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from jaxalloc._errors import InputError
from jaxalloc._io.tables.archive import Member, unpack
from jaxalloc._io.tables.code_page import likely_code_pages
from jaxalloc._io.tables.delimited import read_delimited
from jaxalloc._io.tables.headings import heading_key
from jaxalloc._io.tables.options import TableOptions
from jaxalloc._io.tables.records import is_json, read_records
from jaxalloc._io.tables.table import Table, check_size, tidy_table
from jaxalloc._io.tables.text import as_utf8, marked_encoding, read_bytes

_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_SUFFIXES = (
    "",
    *[
        ".csv",
        ".tsv",
        ".tab",
        ".txt",
        ".json",
        ".jsonl",
        ".ndjson",
        ".parquet",
        ".xlsx",
        ".xlsm",
        ".xls",
        ".ods",
    ],
)


def read_tables(
    source: Any, known: Container[str], options: TableOptions, stacked: bool = True
) -> list[Table]:
    """The tables in a file, a polars or pandas frame, or a mapping of columns.

    `known` holds the keys of the headings that the caller expects, by which a header is told from
    the lines above it. With `stacked`, a file or sheet may hold one table below another.
    """
    if not isinstance(source, str | os.PathLike):
        frame = _as_frame(source)
        return [tidy_table("the table", frame.columns, frame, 1, options)]
    name, tables = os.fspath(source), []
    try:
        for member in unpack(read_bytes(source), name):
            is_packed = member.source != name
            if is_packed and not (member.data.strip() and member.path.suffix.lower() in _SUFFIXES):
                continue
            try:
                found = _read_member(member, known, options, stacked)
            except InputError:
                # Archives come with notes in prose, which are no tables.
                if not is_packed or member.path.suffix.lower() not in (".txt", ""):
                    raise
                found = [tidy_table(member.source, [], pl.DataFrame(), 1, options)]
            own_name = member.path.name if is_packed else None
            tables += [replace(t, path=member.path, sheet=t.sheet or own_name) for t in found]
    except MemoryError:
        raise InputError(f"{name}: does not fit in memory. Keep fewer rows or columns.") from None
    if not tables:
        raise InputError(f"{name}: holds no table. Give CSV, xlsx, Parquet or JSON records.")
    chosen = [table for table in tables if options.sheet in (table.sheet, table.path.name)]
    return chosen if chosen and options.sheet else tables


def read_table(source: Any, known: Container[str], options: TableOptions) -> Table:
    """The one table of a source: among several, that with most of the expected headings."""
    table = best_table(read_tables(source, known, options, stacked=False), known)
    for note in table.code_page_note:
        logging.getLogger("jaxalloc").warning("%s.", note)
    return table


def best_table(tables: list[Table], known: Container[str]) -> Table:
    """The table with most of the expected headings; refuses a tie."""
    scores = [sum(heading_key(heading) in known for heading in t.headings) for t in tables]
    best = [table for table, score in zip(tables, scores, strict=True) if score == max(scores)]
    if len(best) > 1 and max(scores):
        names = [table.sheet for table in best[:3] if table.sheet]
        choice = best[0].options.spell("sheet", *names)
        remedy = f"Choose with {choice}" if len(set(names)) > 1 else "Keep only one"
        raise InputError(f"{best[0].source}: more than one sheet could be meant. {remedy}.")
    return best[0]


def _read_member(
    member: Member, known: Container[str], options: TableOptions, stacked: bool
) -> list[Table]:
    source, _, data = member
    if data.startswith(b"PAR1"):
        return [_read_parquet(data, source, options)]
    if data.startswith(_WORKBOOK_MARKS):
        from jaxalloc._io.tables.workbook import read_workbook

        return read_workbook(data, source, known, options, stacked)
    remedy = (
        f"Save it as UTF-8, or name its code page: {options.spell('encoding', 'cp1252')} is "
        "Western Windows; others are cp1251, gbk, cp932 and cp949."
    )
    pages: list[str] = []
    try:
        data = as_utf8(data, source, options.encoding, remedy)
    except InputError:
        if (
            options.encoding
            or marked_encoding(data)
            or not (pages := likely_code_pages(data, known))
        ):
            raise
        data = as_utf8(data, source, pages[0], remedy)
    if data.startswith(b"```"):
        data = re.sub(rb"(?m)^```\w*$", b"", data)
    if is_json(data):
        tables = read_records(data, source, options)
    else:
        tables = read_delimited(data, source, known, options, stacked)
    return [replace(table, code_pages=tuple(pages)) for table in tables]


def _read_parquet(data: bytes, source: str, options: TableOptions) -> Table:
    try:
        check_size(source, pl.scan_parquet(io.BytesIO(data)).select(pl.len()).collect().item())
        frame = pl.read_parquet(data)
    except (pl.exceptions.PolarsError, OSError):
        raise InputError(f"{source}: is a damaged Parquet file. Export it again.") from None
    return tidy_table(source, frame.columns, frame, 1, options)


def _as_frame(source: Any) -> pl.DataFrame:
    if isinstance(source, pl.DataFrame | pl.LazyFrame):
        return source.lazy().collect()
    if hasattr(source, "reset_index"):
        source = source.reset_index(
            drop=not any(source.index.names) and source.index.dtype.kind != "M"
        )
        source = source.rename(columns={"index": "date"} if "date" not in source else {})
    elif not isinstance(source, Mapping):
        raise InputError(
            f"A {type(source).__name__} is not a table. Give a file's path, a pandas or polars "
            "frame, or a dict of columns."
        )
    columns = [_as_series(str(name), values) for name, values in source.items()]
    if len({len(column) for column in columns}) > 1:
        found = ", ".join(f"{column.name} has {len(column)}" for column in columns)
        raise InputError(f"The columns differ in length: {found}. Give one value a row.")
    return pl.DataFrame(columns)


def _as_series(name: str, values: Any) -> pl.Series:
    """By way of NumPy, since polars' own conversion from pandas needs pyarrow."""
    array = np.asarray(values)
    if array.ndim != 1:
        raise InputError(f"{name} has shape {array.shape}; give one value a row.")
    if array.dtype.kind == "M":
        return pl.Series(name, array.astype("datetime64[us]"))
    if array.dtype.kind != "O":
        return pl.Series(name, array)
    text = pl.Series(name, array.astype(str))
    return text.replace(["None", "nan", "<NA>", "NaT"], None)

"""Open any table: a file by its content, or a frame in memory."""

import io
import os
from collections.abc import Container, Mapping
from typing import Any

import numpy as np
import polars as pl

from jaxalloc._errors import InputError
from jaxalloc._io.tables.delimited import read_delimited
from jaxalloc._io.tables.headings import heading_key
from jaxalloc._io.tables.options import TableOptions
from jaxalloc._io.tables.table import Table, check_size, tidy_table
from jaxalloc._io.tables.text import read_bytes

_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_tables(source: Any, known: Container[str], options: TableOptions) -> list[Table]:
    """The tables in a file, a polars or pandas frame, or a mapping of columns.

    `known` holds the keys of the headings that the caller expects, by which a header is told from
    the lines above it.
    """
    if not isinstance(source, str | os.PathLike):
        frame = _as_frame(source)
        return [tidy_table("the table", frame.columns, frame, 1, options)]
    data, name = read_bytes(source), os.fspath(source)
    if data.startswith(b"PAR1"):
        return [_read_parquet(data, name, options)]
    if data.startswith(_WORKBOOK_MARKS):
        from jaxalloc._io.tables.workbook import read_workbook

        return read_workbook(data, name, known, options)
    return [read_delimited(data, name, known, options)]


def read_table(source: Any, known: Container[str], options: TableOptions) -> Table:
    """The one table of a source: in a workbook, the sheet with most of the expected headings."""
    tables = read_tables(source, known, options)
    scores = [sum(heading_key(heading) in known for heading in t.headings) for t in tables]
    best = [table for table, score in zip(tables, scores, strict=True) if score == max(scores)]
    if len(best) > 1 and max(scores):
        choice = options.spell("sheet", *(table.titles[-1] for table in best[:3]))
        raise InputError(f"{source}: more than one sheet could be meant. Choose with {choice}.")
    return best[0]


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

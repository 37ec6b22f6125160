"""Read Parquet, and of a file that expands far only the columns that are expected."""

import io
import os
from collections import Counter
from collections.abc import Container, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import polars as pl

from jaxalloc._core.errors import InputError
from jaxalloc._io.tables.allowance import Allowance, check_width
from jaxalloc._io.tables.cells import text_bytes
from jaxalloc._io.tables.headings import heading_key
from jaxalloc._io.tables.options import TableOptions
from jaxalloc._io.tables.parquet_footer import footer_of, unpacked_sizes
from jaxalloc._io.tables.parquet_types import (
    has_offset_zone,
    is_unread,
    readable,
    without_arrow_schema,
)
from jaxalloc._io.tables.table import Table, check_size, listed, tidy_table
from jaxalloc._io.tables.text import read_bytes

PARQUET_MARK = b"PAR1"
_DAMAGE = (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError, ValueError)


def read_parquet(
    data: bytes, source: str, known: Container[str], options: TableOptions, allowance: Allowance
) -> Table:
    """The table in a file's content."""
    with _explained(source):
        footer = footer_of(io.BytesIO(data))
        scan = pl.scan_parquet(
            io.BytesIO(without_arrow_schema(data) if has_offset_zone(footer) else data)
        )
        frame = _affordable(scan, unpacked_sizes(footer), source, known, allowance)
        skipped = [name for name in scan.collect_schema() if name not in frame.schema]
        table = tidy_table(source, frame.columns, frame, 1, options)
    if not skipped:
        return table
    warning = (
        f"{source}: is too large to load whole, so the columns {listed(skipped)} are skipped. "
        "If you need one of them, name it with its option."
    )
    return replace(table, warnings=(warning,))


def parquet_pieces(
    path: Path, length: int, known: Container[str], options: TableOptions
) -> Iterator[Table]:
    """A file's rows, `length` at a time. If it has more, only the expected columns are read."""
    source = os.fspath(path)
    with _explained(source), path.open("rb") as file:
        footer = footer_of(file)
        if has_offset_zone(footer):
            scan = pl.scan_parquet(io.BytesIO(without_arrow_schema(read_bytes(path))))
        else:
            scan = pl.scan_parquet(path, glob=False)
        rows, schema = scan.select(pl.len()).collect().item(), scan.collect_schema()
        expected = [name for name in schema if heading_key(name) in known]
        sizes = unpacked_sizes(footer)
    allowance = Allowance(path.stat().st_size)
    if rows <= length or not expected:
        yield read_parquet(read_bytes(path), source, known, options, allowance)
        return
    allowance.spend(source, "rows", rows)
    allowance.spend(source, "bytes of text", sum(sizes[name] for name in expected))
    for start in range(0, rows, length):
        with _explained(source):
            frame = _collected(
                scan.slice(start, length), expected, min(length, rows - start), known
            )
        allowance.spend(source, "bytes of text", sum(map(text_bytes, frame)))
        yield tidy_table(source, frame.columns, frame, start + 1, options)


@contextmanager
def _explained(source: str) -> Iterator[None]:
    """Turn what the libraries raise into the cause: damage, or something sound that they lack."""
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        if "not yet supported" in str(error).lower() or "not implemented" in str(error).lower():
            raise InputError(
                f"{source}: has a kind of column that cannot be read ({str(error):.120}). Export "
                "only text, numbers and dates."
            ) from None
        raise InputError(f"{source}: is a damaged Parquet file. Export it again.") from None


def _collected(
    scan: pl.LazyFrame, names: list[str], rows: int, known: Container[str]
) -> pl.DataFrame:
    """Some columns, in plain types."""
    schema = scan.collect_schema()
    numbers = {name: number for number, name in enumerate(schema)}
    return scan.select(
        readable(numbers[name], schema[name], rows, heading_key(name) in known).alias(name)
        for name in names
    ).collect()


def _affordable(
    scan: pl.LazyFrame,
    sizes: Counter[str],
    source: str,
    known: Container[str],
    allowance: Allowance,
) -> pl.DataFrame:
    schema = scan.collect_schema()
    check_width(source, len(schema))
    rows = scan.select(pl.len()).collect().item()
    check_size(source, rows)
    allowance.spend(source, "rows", rows)
    allowance.spend(source, "tables", 1)
    stored = {
        name: 0 if is_unread(kind, heading_key(name) in known) else sizes[name]
        for name, kind in schema.items()
    }
    expected = [name for name in schema if heading_key(name) in known]

    has_room = rows * len(schema) <= allowance.left("cells")
    has_room &= sum(stored.values()) <= allowance.left("bytes of text")
    names = list(schema) if has_room or not expected else expected
    allowance.spend(source, "cells", rows * len(names))
    allowance.spend(source, "bytes of text", sum(stored[name] for name in names))
    frame = _collected(scan, names, rows, known)

    # A text that is stored once for many rows is copied for each of them later.
    lengths = {column.name: text_bytes(column) for column in frame}
    if expected and sum(lengths.values()) > allowance.left("bytes of text"):
        frame = pl.DataFrame([frame.get_column(name) for name in expected])
    growth = sum(max(lengths[name] - stored[name], 0) for name in frame.columns)
    allowance.spend(source, "bytes of text", growth)
    return frame

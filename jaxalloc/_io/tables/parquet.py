"""Read Parquet, and of a file that expands far only the columns that are expected."""

import io
from collections import Counter
from collections.abc import Container
from dataclasses import replace

import polars as pl

from jaxalloc._errors import InputError
from jaxalloc._io.tables.allowance import Allowance, check_width
from jaxalloc._io.tables.cells import text_bytes
from jaxalloc._io.tables.headings import heading_key
from jaxalloc._io.tables.options import TableOptions
from jaxalloc._io.tables.parquet_footer import unpacked_sizes
from jaxalloc._io.tables.table import Table, check_size, is_opaque, listed, placeholder, tidy_table

_DAMAGE = (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError, ValueError)


def read_parquet(
    data: bytes, source: str, known: Container[str], options: TableOptions, allowance: Allowance
) -> Table:
    """The table in a file's content."""
    try:
        sizes = unpacked_sizes(data)
        scan = pl.scan_parquet(io.BytesIO(data))
        frame = _affordable(scan, sizes, source, known, allowance)
        skipped = [name for name in scan.collect_schema() if name not in frame.schema]
        table = tidy_table(source, frame.columns, frame, 1, options)
    except InputError:
        raise
    except _DAMAGE:
        raise InputError(f"{source}: is a damaged Parquet file. Export it again.") from None
    if not skipped:
        return table
    warning = (
        f"{source}: is too large to load whole, so the columns {listed(skipped)} are skipped. "
        "If you need one of them, name it with its option."
    )
    return replace(table, warnings=(warning,))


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
    stored = {name: 0 if is_opaque(kind) else sizes[name] for name, kind in schema.items()}
    expected = [name for name in schema if heading_key(name) in known]

    has_room = rows * len(schema) <= allowance.left("cells")
    has_room &= sum(stored.values()) <= allowance.left("bytes of text")
    names = list(schema) if has_room or not expected else expected
    allowance.spend(source, "cells", rows * len(names))
    allowance.spend(source, "bytes of text", sum(stored[name] for name in names))
    # By number, since polars takes a name such as "*" for a pattern.
    numbers = {name: number for number, name in enumerate(schema)}
    frame = scan.select(
        placeholder(schema[name], rows).alias(name)
        if is_opaque(schema[name])
        else pl.nth(numbers[name])
        for name in names
    ).collect()

    # A text that is stored once for many rows is copied for each of them later.
    lengths = {column.name: text_bytes(column) for column in frame}
    if expected and sum(lengths.values()) > allowance.left("bytes of text"):
        frame = pl.DataFrame([frame.get_column(name) for name in expected])
    growth = sum(max(lengths[name] - stored[name], 0) for name in frame.columns)
    allowance.spend(source, "bytes of text", growth)
    return frame

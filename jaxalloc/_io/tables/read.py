"""Open any table: a file by its content, or a frame in memory."""

import logging
import os
import re
from collections.abc import Callable, Container, Iterator
from dataclasses import replace
from itertools import compress
from operator import not_
from typing import Any

from jaxalloc._core.errors import InputError
from jaxalloc._io.tables.account import PassOver
from jaxalloc._io.tables.allowance import Allowance
from jaxalloc._io.tables.archive import Member, unpack
from jaxalloc._io.tables.code_page import likely_code_pages
from jaxalloc._io.tables.delimited import read_delimited
from jaxalloc._io.tables.frames import as_frame
from jaxalloc._io.tables.headings import heading_key
from jaxalloc._io.tables.options import TableOptions
from jaxalloc._io.tables.parquet import PARQUET_MARK, read_parquet
from jaxalloc._io.tables.records import is_json, read_records
from jaxalloc._io.tables.table import Table, tidy_table
from jaxalloc._io.tables.text import as_utf8, marked_encoding, read_bytes
from jaxalloc._io.tables.workbook.read import read_workbook

_LOGGER = logging.getLogger("jaxalloc")
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_TEXT_SUFFIXES = ("", ".txt")
_WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods")
_RECORD_SUFFIXES = (".json", ".jsonl", ".ndjson", ".parquet")
_SUFFIXES = (*_TEXT_SUFFIXES, *_WORKBOOK_SUFFIXES, *_RECORD_SUFFIXES, ".csv", ".tsv", ".tab")


def read_tables(
    source: Any,
    known: Container[str],
    options: TableOptions,
    stacked: bool = True,
    pass_over: PassOver = lambda name, reason: None,
) -> list[Table]:
    """The tables in a file, a polars or pandas frame, or a mapping of columns.

    `known` holds the keys of the headings that the caller expects, by which a header is told from
    the lines above it. With `stacked`, a file or sheet may hold one table below another.
    `pass_over` is told of each sheet and each member of an archive that gives no table.
    """
    if not isinstance(source, str | os.PathLike):
        frame = as_frame(source)
        return [tidy_table("the table", frame.columns, frame, 1, options)]
    name = os.fspath(source)
    try:
        tables = list(_tables_in_file(name, known, options, stacked, pass_over))
    except MemoryError:
        raise InputError(f"{name}: does not fit in memory. Keep fewer rows or columns.") from None
    if not tables:
        raise InputError(f"{name}: holds no table. Give CSV, xlsx, Parquet or JSON records.")
    is_chosen = [options.sheet in (table.sheet, table.path.name) for table in tables]
    if not options.sheet or not any(is_chosen):
        return tables
    for table in compress(tables, map(not_, is_chosen)):
        pass_over(table.source, "not the chosen sheet")
    return list(compress(tables, is_chosen))


def _tables_in_file(
    name: str, known: Container[str], options: TableOptions, stacked: bool, pass_over: PassOver
) -> Iterator[Table]:
    data = read_bytes(name)
    allowance = Allowance(len(data))
    for member in unpack(data, name, allowance, options.encoding, pass_over):
        is_packed, suffix = member.source != name, member.path.suffix.lower()
        if is_packed and suffix not in _SUFFIXES:
            pass_over(member.source, "its suffix is not a table's")
            continue
        if is_packed and not member.data.strip():
            pass_over(member.source, "an empty file")
            continue
        try:
            tables = _read_member(member, known, options, stacked, allowance, pass_over)
        except InputError as error:
            # Archives come with notes in prose, which are no tables.
            if not is_packed or suffix not in _TEXT_SUFFIXES:
                raise
            cause = str(error).removeprefix(member.source).lstrip(",: ").partition(". ")[0]
            pass_over(member.source, f"text that is no table ({cause})")
            continue
        if not tables:
            pass_over(member.source, "it holds no records")
        for table in tables:
            sheet = table.sheet or (member.path.name if is_packed else None)
            yield replace(table, path=member.path, sheet=sheet, allowance=allowance)


def read_table(
    source: Any,
    known: Container[str],
    options: TableOptions,
    warn: Callable[[str], None] = _LOGGER.warning,
) -> Table:
    """The one table of a source: among several, that with most of the expected headings."""
    table = best_table(read_tables(source, known, options, stacked=False), known)
    for warning in [*(f"{note}." for note in table.code_page_note), *table.warnings]:
        warn(warning)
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
    member: Member,
    known: Container[str],
    options: TableOptions,
    stacked: bool,
    allowance: Allowance,
    pass_over: PassOver,
) -> list[Table]:
    source, _, data = member
    if data.startswith(PARQUET_MARK):
        return [read_parquet(data, source, known, options, allowance)]
    if data.startswith(_WORKBOOK_MARKS):
        return read_workbook(data, source, known, options, stacked, allowance, pass_over)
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
        tables = read_records(data, source, known, options, allowance)
    else:
        tables = read_delimited(data, source, known, options, allowance, stacked)
    return [replace(table, code_pages=tuple(pages)) for table in tables]

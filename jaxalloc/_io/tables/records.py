"""Read JSON and JSON Lines."""

import json
import re
from collections.abc import Container, Iterator
from dataclasses import replace
from typing import Any

import polars as pl

from jaxalloc._core.errors import InputError
from jaxalloc._io.tables.allowance import MAX_COLUMNS, Allowance
from jaxalloc._io.tables.cells import typed_column
from jaxalloc._io.tables.headings import heading_key
from jaxalloc._io.tables.options import TableOptions
from jaxalloc._io.tables.table import Table, tidy_table

MAX_NESTING = 20
# A value takes four times the memory in Python that a cell of a table does.
_CELLS_A_VALUE = 4
# Each record gets a copy of the labels around it. Longer text is a description, and no name.
_MOST_LABELS, _LONGEST_LABEL = 30, 200
# These keys say nothing without the one above them.
_VAGUE_KEYS = ("id", "name", "title", "total", "count", "value", "gained", "lost")
_SPACE = re.compile(r"[\s,]*")

_Record = dict[str, Any]


def is_json(data: bytes) -> bool:
    """Whether text opens as JSON does, and not like a title in brackets."""
    return bool(re.match(rb'\s*(\{\s*["}]|\[\s*[\[{"\]])', data[:1000]))


def read_records(
    data: bytes, source: str, known: Container[str], options: TableOptions, allowance: Allowance
) -> list[Table]:
    """A table for each list of records, named by the keys that lead to it."""
    values = sum(map(data.count, (b",", b"[", b"{")))
    allowance.spend(source, "cells", _CELLS_A_VALUE * values)
    collector = _Collector(source, known, allowance)
    try:
        documents = list(_documents(data.decode()))
        collector.collect(documents[0] if len(documents) == 1 else documents, (), {}, 0)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{source}, line {error.lineno}: is not valid JSON ({error.msg}). Export it again."
        ) from None
    except RecursionError:
        raise InputError(
            f"{source}: is nested deeper than the limit of {MAX_NESTING} levels. Save it as a "
            "list of records."
        ) from None
    tables = []
    for keys, records in collector.found.items():
        place = f"{source}, {'.'.join(keys)}" if keys and len(collector.found) > 1 else source
        fields = list({key: None for record in records for key in record})
        # Records that share no keys would make a table of their number squared.
        if len(fields) > MAX_COLUMNS or len(fields) * len(records) > 20 * len(data):
            raise InputError(
                f"{place}: has {len(fields):,} different keys. Save it as a list of records "
                "with the same keys."
            )
        allowance.spend(place, "cells", len(fields) * len(records))
        columns = (typed_column([record.get(key) for record in records]) for key in fields)
        cells = pl.DataFrame({str(number): column for number, column in enumerate(columns)})
        table = tidy_table(place, list(map(_valid, fields)), cells, 1, options, titles=keys)
        tables.append(replace(table, sheet=keys[-1] if keys else None))
    return tables


def _valid(key: str) -> str:
    """Half of a surrogate pair is valid JSON, but not valid text."""
    return key[: 2 * _LONGEST_LABEL].encode(errors="replace").decode()


def _documents(text: str) -> Iterator[Any]:
    # Whole numbers beyond 64 bits are identifiers, or not finite.
    decoder, end = json.JSONDecoder(parse_int=lambda n: int(n) if len(n) < 19 else n), 0
    while (start := _SPACE.match(text, end).end()) < len(text):  # type: ignore[union-attr]
        document, end = decoder.raw_decode(text, start)
        yield document


class _Collector:
    """Sorts the records of a document into `found`, by the keys that lead to them."""

    def __init__(self, source: str, known: Container[str], allowance: Allowance) -> None:
        self.source = source
        self.known = known
        self.allowance = allowance
        self.found: dict[tuple[str, ...], list[_Record]] = {}

    def collect(self, value: Any, keys: tuple[str, ...], outer: _Record, depth: int) -> None:
        """File the records in a value. Each inherits the `outer` labels of those around it."""
        if depth > MAX_NESTING:
            raise RecursionError
        if (columns := _columns(value)) is not None:
            outer = self._labels(outer | value)
            value = [list(columns), *map(list, zip(*columns.values(), strict=True))]
        for record in _records(value):
            if not isinstance(record, dict):
                self.collect(record, keys, outer, depth + 1)
                continue
            own: _Record = {}
            nested = list(_flatten(record, (), own, depth))
            if own:
                self._file(keys, outer, own)
            labels = self._labels(outer | own) if nested else {}
            for path, inner in nested:
                self.collect(inner, (*keys, *map(_valid, path)), labels, depth + len(path))

    def _file(self, keys: tuple[str, ...], outer: _Record, own: _Record) -> None:
        if keys not in self.found:
            self.allowance.spend(self.source, "tables", 1)
        self.allowance.spend(self.source, "rows", 1)
        if outer:
            self.allowance.spend(self.source, "cells", len(outer))
            self.allowance.spend(
                self.source, "bytes of text", sum(map(len, map(str, outer.values())))
            )
        self.found.setdefault(keys, []).append(outer | own)

    def _labels(self, record: _Record) -> _Record:
        """The short texts and the IDs of a record; of too many, those that are expected."""

        def is_label(key: str, value: Any) -> bool:
            if isinstance(value, str):
                return len(value) <= _LONGEST_LABEL
            return key.lower().endswith("id") and not isinstance(value, dict | list)

        keys = [key for key, value in record.items() if is_label(key, value)]
        if len(keys) > _MOST_LABELS:
            keys.sort(key=lambda key: heading_key(key) not in self.known)
        return {key: record[key] for key in keys[:_MOST_LABELS]}


def _flatten(
    record: dict[str, Any], path: tuple[str, ...], own: dict[str, Any], depth: int
) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Put a record's single values in `own`, and yield the tables within it."""
    if depth + len(path) > MAX_NESTING:
        raise RecursionError
    for key, value in record.items():
        if not isinstance(value, dict | list):
            # {"channel": {"id": 1}} is a channel's id, whereas {"stats": {"views": 1}} is views.
            qualified = key in own or key.lower() in _VAGUE_KEYS
            own[f"{_valid(path[-1])} {key}" if qualified and path else key] = value
        elif isinstance(value, dict) and _columns(value) is None and _records(value) == [value]:
            yield from _flatten(value, (*path, key), own, depth)
        else:
            yield (*path, key), value


def _records(value: Any) -> list[Any]:
    """The records of a list, of rows under a header, or of an object keyed by date."""
    if isinstance(value, list):
        if value and all(isinstance(row, list) for row in value) and _are(value[0], str):
            return [dict(zip(value[0], row, strict=False)) for row in value[1:]]
        return [item for item in value if isinstance(item, dict | list)]
    header = value.get("columnHeaders", value.get("columns"))
    rows = value.get("rows", value.get("data"))
    if isinstance(header, list) and _are(rows, list):
        return _records([[str(h.get("name") if isinstance(h, dict) else h) for h in header], *rows])
    if value and all(re.match(r"\d{4}-\d\d", key) for key in value):
        return [
            {"date": key} | (row if isinstance(row, dict) else {"value": row})
            for key, row in value.items()
        ]
    return [value]


def _columns(value: Any) -> dict[str, list[Any]] | None:
    """The lists of an object that holds a table by its columns."""
    if not isinstance(value, dict):
        return None
    nested = {key: inner for key, inner in value.items() if isinstance(inner, dict | list)}
    if len(nested) < 2 or not all(_are(v, str | int | float | None) for v in nested.values()):
        return None
    return nested if len({len(column) for column in nested.values()}) == 1 else None  # type: ignore[return-value]


def _are(values: Any, kind: Any) -> bool:
    return isinstance(values, list) and bool(values) and all(isinstance(v, kind) for v in values)

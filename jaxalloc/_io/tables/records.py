"""Read JSON and JSON Lines."""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import polars as pl

from jaxalloc._errors import InputError
from jaxalloc._io.tables.options import TableOptions
from jaxalloc._io.tables.table import Table, tidy_table

MAX_NESTING = 20
MAX_FIELDS = 20_000
_SPACE = re.compile(r"[\s,]*")

_Found = dict[tuple[str, ...], list[dict[str, Any]]]


def is_json(data: bytes) -> bool:
    """Whether text opens as JSON does, and not like a title in brackets."""
    return bool(re.match(rb'\s*(\{\s*["}]|\[\s*[\[{"\]])', data[:1000]))


def read_records(data: bytes, source: str, options: TableOptions) -> list[Table]:
    """A table for each list of records, named by the keys that lead to it."""
    found: _Found = {}
    try:
        documents = list(_documents(data.decode()))
        _collect(documents[0] if len(documents) == 1 else documents, (), {}, found, 0)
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
    for keys, records in found.items():
        place = f"{source}, {'.'.join(keys)}" if keys and len(found) > 1 else source
        fields = list({key: None for record in records for key in record})
        # Records that share no keys would make a table of their number squared.
        if len(fields) > MAX_FIELDS or len(fields) * len(records) > 20 * len(data):
            raise InputError(
                f"{place}: has {len(fields):,} different keys. Save it as a list of records "
                "with the same keys."
            )
        cells = pl.DataFrame(
            {str(n): _column([r.get(key) for r in records]) for n, key in enumerate(fields)}
        )
        table = tidy_table(place, fields, cells, 1, options, keys)
        tables.append(replace(table, sheet=keys[-1] if keys else None))
    return tables


def _documents(text: str) -> Iterator[Any]:
    # Whole numbers beyond 64 bits are identifiers, or not finite.
    decoder, end = json.JSONDecoder(parse_int=lambda n: int(n) if len(n) < 19 else n), 0
    while (start := _SPACE.match(text, end).end()) < len(text):  # type: ignore[union-attr]
        document, end = decoder.raw_decode(text, start)
        yield document


def _collect(
    value: Any, keys: tuple[str, ...], outer: dict[str, Any], found: _Found, depth: int
) -> None:
    """File the records in a value under `keys`. Each inherits the text of those around it."""
    if depth > MAX_NESTING:
        raise RecursionError
    for record in _records(value):
        if not isinstance(record, dict):
            _collect(record, keys, outer, found, depth + 1)
            continue
        own: dict[str, Any] = {}
        nested = list(_flatten(record, (), own, depth))
        if own:
            found.setdefault(keys, []).append(outer | own)
        for path, inner in nested:
            labels = {
                k: v for k, v in own.items() if isinstance(v, str) or k.lower().endswith("id")
            }
            _collect(inner, (*keys, *path), outer | labels, found, depth + len(path))


def _flatten(
    record: dict[str, Any], path: tuple[str, ...], own: dict[str, Any], depth: int
) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Put a record's single values in `own`, and yield the tables within it."""
    if depth + len(path) > MAX_NESTING:
        raise RecursionError
    for key, value in record.items():
        if not isinstance(value, dict | list):
            # {"channel": {"id": 1}} is a channel's id, whereas {"stats": {"views": 1}} is views.
            qualified = key in own or key.lower() in (
                "id",
                "name",
                "title",
                "total",
                "count",
                "value",
                "gained",
                "lost",
            )
            own[" ".join((*path[-1:], key)) if qualified else key] = value
        elif isinstance(value, dict) and _records(value) == [value]:
            yield from _flatten(value, (*path, key), own, depth)
        else:
            yield (*path, key), value


def _records(value: Any) -> list[Any]:
    """The records of a list, of rows under a header, of columns, or of an object keyed by date."""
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
    columns = {k: v for k, v in value.items() if _are(v, str | int | float | None)}
    if (
        len(columns) > 1
        and len({len(v) for v in columns.values()}) == 1
        and not any(isinstance(v, dict | list) for k, v in value.items() if k not in columns)
    ):
        labels = {k: v for k, v in value.items() if isinstance(v, str)}
        return [
            labels | dict(zip(columns, row, strict=True))
            for row in zip(*columns.values(), strict=True)
        ]
    return [value]


def _are(values: Any, kind: Any) -> bool:
    return isinstance(values, list) and bool(values) and all(isinstance(v, kind) for v in values)


def _column(values: list[Any]) -> pl.Series:
    kinds = set(map(type, values)) - {type(None)}
    if kinds <= {int, float}:
        return pl.Series(values, dtype=pl.Float64 if float in kinds else pl.Int64)
    # Half of a surrogate pair is valid JSON, but not valid text.
    texts = [v if v is None else str(v).encode(errors="replace").decode() for v in values]
    return pl.Series(texts, dtype=pl.String)

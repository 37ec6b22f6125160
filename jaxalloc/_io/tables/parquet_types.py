"""Bring the types that Arrow has and polars lacks into types that can be read."""

import base64
import binascii
import json
import re

import polars as pl

from jaxalloc._io.tables.table import is_opaque, placeholder

# The key under which Arrow's own schema stands in a footer, and one as long that no reader knows.
_SCHEMA_KEY, _HIDDEN_KEY = b"ARROW:schema", b"ARROW:hidden"
_SCHEMA = re.compile(re.escape(_SCHEMA_KEY) + rb"\x18[\x80-\xff]*[\x00-\x7f]([A-Za-z0-9+/=]+)")
_OFFSET = re.compile(rb"[+-]\d\d:?\d\d\0")
_MOST_DIGITS = 38
# pandas numbers weeks from the one that began on this day since 1970.
_FIRST_MONDAY = -10


def has_offset_zone(footer: bytes) -> bool:
    """Whether some times are in a zone such as +05:30, on which polars panics."""
    found = _SCHEMA.search(footer)
    try:
        return bool(found and _OFFSET.search(base64.b64decode(found[1])))
    except binascii.Error:
        return False


def without_arrow_schema(data: bytes) -> bytes:
    """A file whose types are Parquet's own. Its times are the same moments, in UTC."""
    return _HIDDEN_KEY.join(data.rsplit(_SCHEMA_KEY, 1))


def is_unread(kind: pl.DataType, is_expected: bool) -> bool:
    """Whether a column is left packed. Bytes may be a picture, so they must be expected."""
    if hasattr(kind, "ext_storage"):
        return is_unread(kind.ext_storage(), is_expected)
    if isinstance(kind, pl.Decimal):
        return (kind.precision or 0) > _MOST_DIGITS
    return not is_expected if kind == pl.Binary else is_opaque(kind)


def readable(number: int, kind: pl.DataType, rows: int, is_expected: bool) -> pl.Expr:
    """A column in a plain type. It goes by number, since polars takes "*" for a pattern."""
    if is_unread(kind, is_expected):
        return placeholder(kind, rows)
    if not hasattr(kind, "ext_storage"):
        return pl.nth(number)
    stored = pl.nth(number).ext.storage()
    if kind.ext_name() != "pandas.period":  # type: ignore[attr-defined]
        return stored
    frequency = json.loads(kind.ext_metadata()).get("freq")  # type: ignore[attr-defined]
    starts = {
        "D": stored.cast(pl.Date),
        "W-SUN": (7 * stored + _FIRST_MONDAY).cast(pl.Date),
        "M": pl.date(1970 + stored // 12, stored % 12 + 1, 1),
    }
    return starts.get(frequency, pl.repeat(f"<a period of {frequency}>", rows))

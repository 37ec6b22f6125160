"""Columns in which typed numbers stand beside text."""

from collections.abc import Sequence
from typing import Any
from uuid import UUID

import polars as pl

# Longer bytes are a picture or the like, and no key.
_LONGEST_KEY = 128
_UUID = r"^(.{8})(.{4})(.{4})(.{4})(.{12})$"


def typed_column(values: Sequence[Any]) -> pl.Series:
    """Python's values as numbers if all are, and otherwise as text that keeps each number exact."""
    if set(map(type, values)) <= {int, type(None)}:
        return pl.Series(values, dtype=pl.Int64)
    return joined(*numbers_and_texts(values))


def numbers_and_texts(values: Sequence[Any]) -> tuple[pl.Series, pl.Series]:
    """The values that are numbers, and the others as text. Each is null where the other is not."""
    kinds = (int, float)
    numbers = [value if type(value) in kinds else None for value in values]
    texts = [None if type(v) in kinds or v is None or v == "" else str(v) for v in values]
    try:
        text = pl.Series(texts, dtype=pl.String)
    except UnicodeError:
        # Half of a surrogate pair is valid JSON, but not valid text.
        text = pl.Series([one and one.encode(errors="replace").decode() for one in texts])
    return pl.Series(numbers, dtype=pl.Float64, strict=False), text


def joined(numbers: pl.Series, texts: pl.Series) -> pl.Series:
    """One column of both."""
    if not texts.count():
        return numbers
    return texts.fill_null(exact_text(numbers)) if numbers.count() else texts


def exact_text(cells: pl.Series) -> pl.Series:
    """Cells as text. A number has no decimal mark, so 2.125 is 2125e-3 under either convention."""
    text = cells.cast(pl.String)
    if not cells.dtype.is_numeric():
        return text
    text = text.str.strip_suffix(".0")
    parts = text.str.extract_groups(r"^(?<whole>-?\d+)\.(?<fraction>\d+)(?:e(?<power>[-+]?\d+))?$")
    decimals = pl.col("fraction").str.len_chars().cast(pl.Int64)
    power = pl.col("power").cast(pl.Int64).fill_null(0) - decimals
    unmarked = pl.concat_str("whole", "fraction", pl.lit("e"), power)
    return parts.struct.unnest().select(unmarked).to_series().fill_null(text)


def keys_as_text(column: pl.Series) -> pl.Series:
    """A column of bytes or of UUIDs as text, and any other as it is.

    Bytes that spell plain text become that text, sixteen others a UUID, and the rest hexadecimal.
    """
    if hasattr(column.dtype, "ext_storage"):
        column = column.ext.storage()
    if column.dtype == pl.Object and all(isinstance(one, UUID | None) for one in column):
        return pl.Series(column.name, [one and str(one) for one in column], pl.String)
    if column.dtype != pl.Binary or (column.bin.size() > _LONGEST_KEY).any():
        return column
    digits = column.bin.encode("hex")
    is_text = digits.str.contains(r"^([2-6].|7[^f])*$")
    text = pl.select(pl.when(is_text).then(column)).to_series().cast(pl.String)
    return text.fill_null(digits.str.replace(_UUID, "$1-$2-$3-$4-$5")).alias(column.name)


def text_bytes(column: pl.Series) -> int:
    """The bytes that a column's text takes once each row has its own copy."""
    if column.dtype == pl.Binary:
        return int(column.bin.size().cast(pl.Int64).sum())
    if column.dtype == pl.String:
        return int(column.str.len_bytes().cast(pl.Int64).sum())
    is_category = column.dtype in (pl.Categorical, pl.Enum)
    return int(column.cat.len_bytes().cast(pl.Int64).sum()) if is_category else 0

"""Read from a Parquet file's footer how large each column is once it is unpacked.

Polars does not give these sizes, and a page of a few bytes can unpack to gigabytes. The footer is
in Thrift's compact protocol.
"""

import io
from collections import Counter
from typing import Any, BinaryIO

# The numbers of the fields in parquet.thrift that lead to a column's name and size.
_ROW_GROUPS, _COLUMNS, _METADATA, _PATH, _UNPACKED_SIZE = 4, 1, 3, 3, 6
_TRUE, _FALSE, _BYTE, _I16, _I32, _I64, _DOUBLE, _BINARY, _LIST, _SET, _MAP, _STRUCT = range(1, 13)
# A list's length that says that the true one follows.
_LONG_LIST = 15
# The footer's length and the closing mark.
_TAIL_BYTES = 8


def footer_of(file: BinaryIO) -> bytes:
    """The bytes that describe a file's columns."""
    end = file.seek(-_TAIL_BYTES, io.SEEK_END)
    length = min(int.from_bytes(file.read(4), "little"), end)
    file.seek(end - length)
    return file.read(length)


def unpacked_sizes(footer: bytes) -> Counter[str]:
    """The bytes of each column, by name. Raises `ValueError` if the footer is damaged."""
    sizes: Counter[str] = Counter()
    try:
        for group in _struct(io.BytesIO(footer)).get(_ROW_GROUPS, ()):
            for column in group[_COLUMNS]:
                metadata = column[_METADATA]
                sizes[metadata[_PATH][0].decode()] += abs(metadata[_UNPACKED_SIZE])
    except (LookupError, TypeError, AttributeError, RecursionError) as error:
        raise ValueError("the footer is damaged") from error
    return sizes


def _struct(stream: io.BytesIO) -> dict[int, Any]:
    fields: dict[int, Any] = {}
    number = 0
    while header := stream.read(1)[0]:
        step, kind = divmod(header, 16)
        number = number + step if step else _signed(stream)
        fields[number] = kind == _TRUE if kind in (_TRUE, _FALSE) else _value(stream, kind)
    return fields


def _value(stream: io.BytesIO, kind: int) -> Any:
    if kind in (_TRUE, _FALSE, _BYTE):
        return stream.read(1)[0]
    if kind in (_I16, _I32, _I64):
        return _signed(stream)
    if kind == _DOUBLE:
        return stream.read(8)[7]
    if kind == _BINARY:
        return stream.read(_unsigned(stream) % 2**31)
    if kind in (_LIST, _SET):
        length, inner = divmod(stream.read(1)[0], 16)
        length = _unsigned(stream) if length == _LONG_LIST else length
        return [_value(stream, inner) for _ in range(length)]
    if kind == _STRUCT:
        return _struct(stream)
    raise ValueError(f"no field of a footer has the type {kind}")


def _unsigned(stream: io.BytesIO) -> int:
    """A number of seven bits a byte, the lowest first. The eighth says that more follow."""
    value = 0
    for shift in range(0, 64, 7):
        more, bits = divmod(stream.read(1)[0], 128)
        value |= bits << shift
        if not more:
            return value
    raise ValueError("a number is too long")


def _signed(stream: io.BytesIO) -> int:
    """Zigzag coding: 0, -1, 1, -2 are stored as 0, 1, 2, 3."""
    half, is_negative = divmod(_unsigned(stream), 2)
    return -half - 1 if is_negative else half

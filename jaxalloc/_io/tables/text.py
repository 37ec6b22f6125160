"""From the bytes of a file to UTF-8 with Unix line ends."""

import codecs
import os
from pathlib import Path

from jaxalloc._core.errors import InputError

MAX_BYTES = 4 * 2**30

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """A file's content; refuses one that is missing, empty or too large."""
    try:
        if (size := os.path.getsize(path)) > MAX_BYTES:
            raise InputError(
                f"{path}: is {size / 2**30:.1f} GB, above the limit of {MAX_BYTES // 2**30} GB. "
                "Keep fewer rows or columns, or save it as Parquet."
            )
        data = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    if not data or data.isspace():
        raise InputError(f"{path}: is empty. Save or export it again.")
    return data


def as_utf8(data: bytes, source: str, encoding: str | None, remedy: str) -> bytes:
    """Decode by the byte-order mark, else by `encoding`, else as Unicode."""
    encoding = marked_encoding(data) or encoding or _unmarked_utf16(data) or "utf-8"
    if not (encoding == "utf-8" and data.isascii()):
        try:
            data = data.decode(encoding).lstrip("\ufeff").encode()
        except UnicodeDecodeError as error:
            line = data[: error.start].decode(encoding, "replace").count("\n") + 1
            raise InputError(
                f"{source}, line {line}: the byte 0x{data[error.start]:02X} is not "
                f"{encoding.upper()} text, so the file has another encoding. {remedy}"
            ) from None
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


def marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark declares."""
    return next((name for mark, name in _MARKS if data.startswith(mark)), None)


def _unmarked_utf16(data: bytes) -> str | None:
    head = data[:200]
    for zeros, name in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > 0.6 * len(zeros):
            return name
    return None

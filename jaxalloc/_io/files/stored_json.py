"""Read the JSON objects that the commands store."""

import json
import math
import os
from typing import Any

from jaxalloc._core.errors import InputError
from jaxalloc._io.tables.text import as_utf8, read_bytes


def read_object(path: str | os.PathLike[str], newest: int, remedy: str) -> dict[str, Any]:
    """The object in a file whose format version is at most `newest`."""
    text = as_utf8(read_bytes(path), os.fspath(path), None, "Save it as UTF-8.")
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not valid JSON ({error}). {remedy}") from None
    return checked_version(document, path, newest, remedy)


def checked_version(
    document: Any, path: str | os.PathLike[str], newest: int, remedy: str
) -> dict[str, Any]:
    """A file's object, if its format version is at most `newest`."""
    version = document.get("format_version") if isinstance(document, dict) else None
    if type(version) is not int:
        raise InputError(f"{path}: has no whole number as its format_version. {remedy}")
    if version > newest:
        raise InputError(
            f"{path}: has format_version {version}, and this jaxalloc reads up to {newest}. "
            f"{remedy} Or upgrade jaxalloc."
        )
    return document


def require_finite(value: Any, key: str) -> None:
    """Refuse the NaN and infinities that Python's JSON reader lets through."""
    if isinstance(value, dict):
        for name, item in value.items():
            require_finite(item, f"{key}.{name}")
    elif isinstance(value, list):
        for item in value:
            require_finite(item, key)
    elif isinstance(value, float) and not math.isfinite(value):
        raise ValueError(f"{key} is out of range: {value}")

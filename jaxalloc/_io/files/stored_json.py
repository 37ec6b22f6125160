"""Read the JSON objects that the commands store."""

import json
import os
from typing import Any

from jaxalloc._errors import InputError
from jaxalloc._io.tables.text import as_utf8, read_bytes


def read_object(path: str | os.PathLike[str], newest: int, remedy: str) -> dict[str, Any]:
    """The object in a file whose format version is at most `newest`."""
    text = as_utf8(read_bytes(path), os.fspath(path), None, "Save it as UTF-8.")
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not valid JSON ({error}). {remedy}") from None
    version = document.get("format_version") if isinstance(document, dict) else None
    if type(version) is not int:
        raise InputError(f"{path}: has no whole number as its format_version. {remedy}")
    if version > newest:
        raise InputError(
            f"{path}: has format_version {version}, and this jaxalloc reads up to {newest}. "
            f"{remedy} Or upgrade jaxalloc."
        )
    return document

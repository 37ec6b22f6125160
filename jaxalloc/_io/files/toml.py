"""Read TOML, and check the keys and types in it."""

import math
import os
import tomllib
from collections.abc import Collection, Mapping
from typing import Any

from jaxalloc._errors import InputError, suggestion
from jaxalloc._io.tables.text import as_utf8, read_bytes


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The document in a file, with any byte-order mark and line ends."""
    data, source = read_bytes(path), os.fspath(path)
    if source.lower().endswith((".csv", ".tsv", ".xlsx", ".parquet")):
        raise InputError(
            f"{source}: is a table, not a problem file. Run `jaxalloc calibrate` on a history, or "
            'name a table of creators in a TOML file with creators = "FILE".'
        )
    text = as_utf8(data, source, None, "Save it as UTF-8.").decode()
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{source}: is not valid TOML: {error}. Write each line as key = value, with straight "
            "quotes around text and a point in decimals."
        ) from None


def check_keys(block: Mapping[str, Any], allowed: Collection[str], place: str) -> None:
    """Refuse the first key that is not allowed."""
    for key in block:
        if key not in allowed:
            raise InputError(f"{place}: the key {key!r} is unknown. {suggestion(key, allowed)}")


def number(value: Any, key: str, place: str) -> float:
    """A value that must be a number; TOML's booleans and quoted digits are not."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise InputError(f"{place}: {key} is {value!r:.60}; give one number, without quotes.")
    return float(value) if abs(value) < 1e308 or value != value else math.inf


def text(value: Any, key: str, place: str) -> str:
    """A value that must be text."""
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"{place}: {key} is {value!r:.60}; give some text in quotes.")
    return value

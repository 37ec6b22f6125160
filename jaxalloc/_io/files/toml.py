"""Read TOML, and check the keys and types in it."""

import math
import os
import re
import tomllib
import unicodedata
from collections.abc import Collection, Mapping
from typing import Any

from jaxalloc._core.errors import InputError, suggestion
from jaxalloc._io.tables.text import as_utf8, read_bytes

# By Unicode category: spaces, dashes, and opening and closing quotes.
_PLAIN = {"Zs": " ", "Pd": "-", "Pi": '"', "Pf": '"', "Ps": '"'}
# The parser's time and memory grow with the square of the parts of a dotted key.
_MOST_PARTS = 16
_KEY_PART = r"""[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""
_DEEP_KEY = re.compile(rf"(?m)(?:^[ \t]*+\[{{0,2}}|[{{,])(?:{_KEY_PART}\.){{{_MOST_PARTS}}}")


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The document in a file, with any byte-order mark and line ends."""
    data, source = read_bytes(path), os.fspath(path)
    if source.lower().endswith((".csv", ".tsv", ".xlsx", ".parquet", ".zip", ".gz", ".jsonl")):
        raise InputError(
            f"{source}: is a table, not a problem file. Run `jaxalloc calibrate` on a history, or "
            'name a table of creators in a TOML file with creators = "FILE".'
        )
    text = as_utf8(data, source, None, "Save it as UTF-8.").decode()
    if deep := _DEEP_KEY.search(text):
        line = text.count("\n", 0, deep.end()) + 1
        raise InputError(
            f"{source}, line {line}: a key has more than {_MOST_PARTS} dotted parts. No key of "
            "jaxalloc's has: remove the line."
        )
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source}: is not valid TOML: {error}. {_remedy(text, error)}") from None


def _remedy(text: str, error: Exception) -> str:
    """Word processors and web pages put in characters that only look like TOML's own."""
    if place := re.search(r"line (\d+), column (\d+)", str(error)):
        line, column = text.split("\n")[int(place[1]) - 1], int(place[2]) - 1
    else:
        line, column = text.rstrip().rpartition("\n")[2], 0
    # The parser may stop at the start of a value, or after a quote that a curly one never closed.
    for character in line[column:].partition("#")[0] + line[:column][::-1]:
        category = unicodedata.category(character)
        plain = _PLAIN.get(category) or (
            "-" if character == "−" else unicodedata.normalize("NFKC", character)
        )
        if not character.isascii() and (category == "Cf" or plain.isascii()):
            name = f"{unicodedata.name(character, 'character').lower()} (U+{ord(character):04X})"
            cure = (
                "Delete it"
                if category == "Cf"
                else f"Replace it with {'a plain space' if plain == ' ' else plain}"
            )
            return f"That line has a {name}. {cure}, here and wherever else it stands."
    return (
        "Write each line as key = value, with straight quotes around text and a point in decimals."
    )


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

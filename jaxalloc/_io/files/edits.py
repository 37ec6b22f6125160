"""Notice what a user has changed in a problem file, before a new calibration replaces it."""

import itertools
import re
import tomllib
import zlib
from pathlib import Path
from typing import Any

from jaxalloc._io.atomic import write_new
from jaxalloc._io.tables.text import read_bytes

_LEAD = "# Checksums, by which `jaxalloc calibrate` notices your edits: "
_STAMP = re.compile(rf"(?m)^{re.escape(_LEAD)}(.*)\n?")
# Beside the keys' checksums stands that of the whole text, which also covers comments.
_WHOLE = "all"
_NOT_THE_USERS = ("calibration", "format_version")


def stamped(text: str) -> str:
    """A problem file's text, with a last line that holds the checksums of its values."""
    sums = {key: _checksum(value) for key, value in _values(text).items()}
    sums[_WHOLE] = _checksum(text)
    return text + _LEAD + " ".join(f"{key}={value}" for key, value in sums.items()) + "\n"


def keep_if_edited(path: Path) -> str | None:
    """Copy a file that is about to be replaced, unless it is as written. Says what was in it."""
    if not path.exists():
        return None
    text = bytes(read_bytes(path)).decode("utf-8", "surrogateescape")
    plain = text.replace("\r\n", "\n").removeprefix("\ufeff")
    stamp = _STAMP.search(plain)
    written = dict(pair.partition("=")[::2] for pair in stamp[1].split()) if stamp else {}
    body = _STAMP.sub("", plain)
    if written.get(_WHOLE) == _checksum(body):
        return None

    for number in itertools.count(1):
        copy = path.with_name(f"{path.stem}.before-{number}{path.suffix}")
        if write_new(copy, text.encode("utf-8", "surrogateescape")):
            break
    values = _values(body)
    keys = [key for key in values | written if key != _WHOLE]
    changed = [key for key in keys if written.get(key) != _checksum(values.get(key))]
    listed = ", ".join(_described(key, values.get(key)) for key in changed)
    if not changed:
        found = "has your comments or other edits"
    elif stamp:
        found = f"has values that you edited, which are now replaced: {listed}"
    else:
        found = f"may have values that you edited. All are now replaced: {listed}"
    return (
        f"{path} {found}. The old file is kept as {copy}. Settings that are to last belong in the "
        "rules of `jaxalloc replan`, or in this command's options."
    )


def _values(text: str) -> dict[str, Any]:
    """The values at a file's top, and each of the creators' keys as a list; none if unreadable."""
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError):
        return {}
    values = {key: value for key, value in document.items() if key not in _NOT_THE_USERS}
    blocks = values.get("creators")
    if isinstance(blocks, list) and all(isinstance(block, dict) for block in blocks):
        del values["creators"]
        for key in dict.fromkeys(key for block in blocks for key in block):
            values[f"creators.{key}"] = [block.get(key) for block in blocks]
    return values


def _described(key: str, value: Any) -> str:
    if key.startswith("creators."):
        return f"creators' {key.removeprefix('creators.')}"
    return f"{key} (removed)" if value is None else f"{key} = {value!r:.40}"


def _checksum(value: Any) -> str:
    return f"{zlib.crc32(ascii(value).encode()):08x}"

"""Turn the plain values of a stored file into typed records."""

import dataclasses
import types
import typing
from typing import Any


def decode(kind: Any, value: Any, key: str) -> Any:
    """A plain value as the annotated type."""
    origin, inner = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        return None if value is None else decode(inner[0], value, key)
    if dataclasses.is_dataclass(kind) and isinstance(kind, type) and isinstance(value, dict):
        fields = dataclasses.fields(kind)
        return kind(*(decode(f.type, value.get(f.name), f"{key}.{f.name}") for f in fields))
    if origin is tuple and isinstance(value, list):
        return tuple(decode(inner[0], item, key) for item in value)
    if origin is dict and isinstance(value, dict):
        return {name: decode(inner[1], item, f"{key}.{name}") for name, item in value.items()}
    if type(value) is kind or (kind is float and type(value) is int):
        return value
    raise ValueError(f"{key} is missing or of the wrong type")

"""The choices that settle an ambiguous table, and which part of it to read."""

import codecs
import re
from dataclasses import dataclass
from typing import NamedTuple

from jaxalloc._core.errors import InputError, suggestion

# How the user writes an option: on the command line, in a problem file, and in Python.
FLAG = "--{dashed} {value}"
IN_PROBLEM_FILE = 'creators = {{ file = "...", {key} = "{value}" }}'
KEYWORD = '{key}="{value}"'


@dataclass(frozen=True)
class TableOptions:
    """Each is worked out from the file where it is `None`."""

    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | None = None
    style: str = FLAG

    def __post_init__(self) -> None:
        check_choice("decimal", self.decimal, ("point", "comma"))
        check_choice("date_order", self.date_order, ("dmy", "mdy", "ymd"))
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except (LookupError, ValueError):
            raise InputError(
                f"encoding is {self.encoding!r}, which is unknown. Give one such as cp1252 or gbk."
            ) from None

    def spell(self, key: str, *values: str) -> str:
        """An option as the user would write it, once for each value, for use in a remedy."""
        dashed = key.replace("_", "-")
        if self.style == FLAG:
            values = tuple(v if re.fullmatch(r"[\w.-]+", v) else f'"{v}"' for v in values)
        return " or ".join(self.style.format(key=key, dashed=dashed, value=v) for v in values)


class Part(NamedTuple):
    """One of so many equal parts, numbered from zero."""

    number: int
    parts: int

    def of(self, length: int) -> tuple[int, int]:
        """Where it starts and ends."""
        return length * self.number // self.parts, length * (self.number + 1) // self.parts


def check_choice(option: str, value: str | None, choices: tuple[str, ...]) -> None:
    """Refuse a value that is given and is not among the choices."""
    if value is not None and value not in choices:
        raise InputError(f"{option} is {value!r}. {suggestion(str(value), choices)}")

"""How much a file may expand to, so that a small one cannot exhaust the memory."""

import math

from jaxalloc._core.errors import InputError

_MEGABYTE = 2**20
# For a file of up to a megabyte. Together they keep the reading below a gigabyte.
_LIMITS = {"rows": 2**20, "cells": 8_000_000, "bytes of text": 100_000_000}
# For a file of any size, since each table takes some 30 ms.
MAX_TABLES = 10_000
MAX_COLUMNS = 20_000
# Headings, titles and shared texts are cut to this, since many rows may each get a copy.
LONGEST_TEXT = 500


class Allowance:
    """What is left of one file's limits. All the tables in it share them.

    The limits grow with the square of the size, so those of a real export are soon out of reach.
    """

    def __init__(self, size: float = math.inf) -> None:
        self.scale = max(1.0, size / _MEGABYTE) ** 2
        self._limits = {what: limit * self.scale for what, limit in _LIMITS.items()}
        self._limits["tables"] = MAX_TABLES
        self._spent = dict.fromkeys(self._limits, 0)

    def left(self, what: str) -> float:
        """How many "rows", "cells", "bytes of text" or "tables" may still be read."""
        return self._limits[what] - self._spent[what]

    def spend(self, source: str, what: str, amount: int) -> None:
        """Count what is about to be read, and refuse it if that passes the limit."""
        if amount > self.left(what):
            raise InputError(
                f"{source}: expands to more {what} than the limit of {self._limits[what]:,.0f} for "
                "a file of this size. Keep only the rows and columns you need, as plain CSV."
            )
        self._spent[what] += amount


def check_width(source: str, columns: int) -> None:
    """Refuse a table that is too wide to hold."""
    if columns > MAX_COLUMNS:
        raise InputError(
            f"{source}: has more columns than the limit of {MAX_COLUMNS:,}. Split it into several "
            "files, or give it a row for each creator and date."
        )

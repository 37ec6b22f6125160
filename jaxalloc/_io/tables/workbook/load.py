"""The typed cells of each sheet of a workbook."""

import io
import pickle
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from jaxalloc._core.errors import InputError, suggestion
from jaxalloc._io.tables.account import PassOver
from jaxalloc._io.tables.allowance import Allowance
from jaxalloc._io.tables.workbook import worker

MAX_CELLS = 300_000_000
# The worker's memory for a file of up to a megabyte, and for any. A cell takes 40 bytes.
_LEAST_MEMORY, _MOST_MEMORY = 400 * 2**20, 16 * 2**30
_PASSED_OVER = {"hidden": "a hidden sheet", "unread": "not the chosen sheet"}
_STRAY = "Delete any stray cells far from the table, or save the sheet as CSV"


class Sheet(NamedTuple):
    """A sheet's rows from its first filled one, with "" for an empty cell."""

    name: str
    source: str
    first_row: int
    rows: list[list[Any]]


def load_sheets(
    data: bytes, source: str, chosen: str | None, allowance: Allowance, pass_over: PassOver
) -> Iterator[Sheet]:
    """The chosen sheet, or else all that are visible. Hidden ones count if the rest are empty."""
    most_cells = min(MAX_CELLS, allowance.left("cells"))
    memory = int(min(_MOST_MEMORY, _LEAST_MEMORY * allowance.scale))
    answers, is_whole = _ask_worker((data, chosen, most_cells), memory)
    names: list[str] = []
    name, place = "", source
    for kind, *details in answers:
        if kind == "sheets":
            (names,) = details
            if chosen is not None and chosen not in names:
                raise InputError(f"{source}: has no sheet {chosen!r}. {suggestion(chosen, names)}")
        elif kind in _PASSED_OVER:
            pass_over(f"{source}, sheet {details[0]!r}", _PASSED_OVER[kind])
        elif kind == "loading":
            (name,) = details
            place = f"{source}, sheet {name!r}" if len(names) > 1 else source
        elif kind == "cells":
            first_row, rows = details
            yield Sheet(name=name, source=place, first_row=first_row, rows=rows)
        elif kind == "too far":
            raise InputError(
                f"{place}: reaches to cell {_cell_name(*details)}, past the limit of "
                f"{most_cells:,.0f} cells for a file of this size. {_STRAY}."
            )
        elif name:
            is_whole = False
        else:
            raise InputError(
                f"{place}: is not a workbook that can be opened. Save it again as xlsx or CSV, "
                "without a password."
            )
    if not is_whole:
        raise InputError(
            f"{place}: is damaged, or needs more memory than the limit of {memory / 2**20:,.0f} MB "
            f"for a file of this size. {_STRAY}."
        )


def _ask_worker(
    arguments: tuple[bytes, str | None, float], memory: int
) -> tuple[Iterator[tuple[Any, ...]], bool]:
    """The worker's answers, and whether it gave them all."""
    try:
        done = subprocess.run(
            [sys.executable or "", "-I", "-S", worker.__file__],
            input=pickle.dumps((sys.path, memory, arguments)),
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
    except OSError:
        # An embedded Python may have no interpreter to start.
        return worker.answers(*arguments), True
    return _unpickled(done.stdout), done.returncode == 0


def _unpickled(data: bytes) -> Iterator[tuple[Any, ...]]:
    stream = io.BytesIO(data)
    with suppress(EOFError, pickle.UnpicklingError):
        while True:
            yield pickle.load(stream)


def _cell_name(row: int, column: int) -> str:
    """A cell's name such as C7, from its row and column counted from zero."""
    letters = ""
    while column >= 0:
        letters = chr(ord("A") + column % 26) + letters
        column = column // 26 - 1
    return f"{letters}{row + 1}"

"""Load a workbook's cells in a process of its own, under a cap on memory.

Calamine holds a sheet as a full grid, and aborts the process if that does not fit. One stray cell
or a damaged file would thus end the caller. This file is run as a script, so it imports nothing
from jaxalloc, and answers with plain values only.
"""

import io
import pickle
import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import Any


def answers(data: bytes, chosen: str | None, most_cells: float) -> Iterator[tuple[Any, ...]]:
    """Yield what is found, each answer with its kind first.

    - ("sheets", names): always the first, unless the workbook is "damaged".
    - ("hidden", name) and ("unread", name): a sheet that is not loaded.
    - ("loading", name), and then ("cells", first row, rows) or ("too far", last row, last column).
    """
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        yield "sheets", book.sheet_names
        sheets = sorted(book.sheets_metadata, key=lambda s: s.visible != SheetVisibleEnum.Visible)
        has_visible_cells = False
        for listed in sheets:
            is_visible = listed.visible == SheetVisibleEnum.Visible
            if chosen not in (None, listed.name):
                yield "unread", listed.name
                continue
            if has_visible_cells and not is_visible:
                yield "hidden", listed.name
                continue
            yield "loading", listed.name
            sheet = book.get_sheet_by_name(listed.name)
            most_cells -= sheet.height * sheet.width
            if most_cells < 0:
                yield "too far", *(sheet.end or (0, 0))
                return
            has_visible_cells |= is_visible and sheet.height > 0
            yield "cells", (sheet.start or (0, 0))[0] + 1, sheet.to_python()
    except CalamineError:
        yield ("damaged",)


def _limit_memory(most_bytes: int) -> None:
    # Windows has no such limits.
    with suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (most_bytes, most_bytes))


def _main() -> None:
    sys.path[:], most_bytes, arguments = pickle.load(sys.stdin.buffer)
    # Loaded before the limit is set, so that it has room.
    import python_calamine  # noqa: F401

    _limit_memory(most_bytes)
    for answer in answers(*arguments):
        sys.stdout.buffer.write(pickle.dumps(answer))
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    _main()

"""Find the tables that are stacked one above another in a file or sheet."""

import re
from collections.abc import Container
from itertools import pairwise

import polars as pl

from jaxalloc._io.tables.allowance import MAX_TABLES
from jaxalloc._io.tables.headings import HEAD_ROWS, find_header, heading_key, split_line
from jaxalloc._io.tables.numbers import MISSING


def find_blocks(lines: pl.Series, separator: str, known: Container[str]) -> list[tuple[int, int]]:
    """The first record of each table, its titles included, and the record after its last."""

    def filled(number: int) -> list[str]:
        return [cell.strip() for cell in split_line(lines[number], separator) if cell.strip()]

    def recognised(cells: list[str]) -> int:
        return sum(heading_key(cell) in known for cell in cells)

    mark = f"\\x{ord(separator):02x}"
    is_title = lines.str.contains(rf'^[\s{mark}]*("[^"]*"|[^{mark}]*)[\s"{mark}]*$')
    has_digit = lines.str.contains(r"\d")
    after_title = is_title.shift(fill_value=True)
    opens_with_word = lines.str.contains(rf"^[\s{mark}]*[^\d{mark}]+{mark}")
    possible = ~is_title & has_digit.shift(-1, fill_value=False)
    possible &= ~has_digit | (after_title & opens_with_word)
    # Below dated rows, a title and undated rows are another table, whatever its header.
    is_dated = lines.str.contains(r"\d+[-/.]\d+[-/.]\d")
    leaves_dates = ~is_dated & ~is_dated.shift(-1, fill_value=False) & ~is_title
    leaves_dates &= after_title & is_title.shift(2, fill_value=False)
    possible |= leaves_dates
    if not possible[1:].any():
        return [(0, len(lines))]
    first, _ = find_header([split_line(line, separator) for line in lines[:HEAD_ROWS]], known)
    early = (
        n for n in possible[:first].arg_true() if not has_digit[n] and recognised(filled(n)) > 1
    )
    header = next(early, first)
    starts, current = [0], filled(header)
    for number in possible.arg_true():
        if len(starts) > MAX_TABLES:
            break
        if number <= header + 1:
            continue
        cells = filled(number)
        if leaves_dates[number] and is_dated[header + 1]:
            is_header = True
        elif has_digit[number]:
            # Only a header of dates has digits, and those are not plain numbers.
            is_header = (
                recognised(cells[:1]) > 0
                and not any(re.fullmatch(r"[-\d]*[.,]?\d*", c) for c in cells)
                and len(cells) > 3
            )
        else:
            is_header = recognised(cells) > 1 or (
                after_title[number] and not any(re.match(MISSING, c) for c in cells)
            )
        start = number
        while is_header and start > header + 2 and is_title[start - 1]:
            start -= 1
        # A header that is only repeated, as on each page of a printout, opens no new table.
        if is_header and (cells != current or any(map(filled, range(start, number)))):
            starts.append(start)
            header, current = number, cells
    return list(pairwise([*starts, len(lines)]))

"""Recognise column headings, and the row that holds them."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Container, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

from jaxalloc._io.tables.allowance import LONGEST_TEXT, MAX_COLUMNS
from jaxalloc._io.tables.words import HEADINGS_CACHED

# Titles and export details above a table never run longer than this.
HEAD_ROWS = 60
# So many cells tell a header from other rows, however wide the table is.
_TELLING_CELLS = 300
# Longer text is prose, in which the search for a unit would take the square of its length.
_LONGEST_HEADING = 200
_LONGEST_CELL = 2**31 - 1


@lru_cache(maxsize=HEADINGS_CACHED)
def heading_key(heading: str) -> str:
    """A heading without case, punctuation, invisible characters or a unit in brackets."""
    if len(heading) > _LONGEST_HEADING:
        return heading
    text = unicodedata.normalize("NFKC", heading).casefold()
    return re.sub(r"[\W_]+", "", re.sub(r"(?<=\S)\s*[(\[][^)\]]*[)\]]\W*$", "", text))


def find_header(rows: Sequence[Sequence[str]], known: Container[str]) -> tuple[int, tuple]:
    """The number of the row that looks most like the header, and a score to compare by."""
    widths = Counter(len(row) for row in rows if any(cell.strip() for cell in row))

    def score(row: Sequence[str]) -> tuple[bool, int, int]:
        filled = [cell for cell in row if cell.strip()]
        short = (cell for cell in filled[:_TELLING_CELLS] if len(cell) <= _LONGEST_HEADING)
        recognised = {key for key in map(heading_key, short) if key in known}
        # A table with names down its side may leave the corner empty.
        size = len(filled) + (len(filled) == len(row) - 1 > 1 and not row[0].strip())
        return len(filled) > 1, len(recognised), widths[len(row)] * size

    return max(((n, score(row)) for n, row in enumerate(rows)), key=lambda entry: entry[1])


def split_line(line: str, separator: str) -> list[str]:
    """The cells of one record, up to one more than a table may have."""
    if '"' not in line:
        return line.split(separator, MAX_COLUMNS) if line else []
    with csv_reader([line], separator) as reader:
        return next(reader)[: MAX_COLUMNS + 1]


@contextmanager
def csv_reader(records: Iterable[str], separator: str) -> Iterator[Any]:
    """Python's lax reader, without its limit on the length of a cell."""
    limit = csv.field_size_limit(_LONGEST_CELL)
    try:
        yield csv.reader(records, delimiter=separator, skipinitialspace=separator != " ")
    finally:
        csv.field_size_limit(limit)


def title_lines(rows: Sequence[Sequence[str]]) -> tuple[str, ...]:
    """The text of the rows above a header."""
    return tuple(text[:LONGEST_TEXT] for row in rows if (text := " ".join(row).strip()))

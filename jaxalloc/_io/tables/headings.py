"""Recognise column headings, and the row that holds them."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Container, Sequence

# Titles and export details above a table never run longer than this.
HEAD_ROWS = 60


def heading_key(heading: str) -> str:
    """A heading without case, punctuation, invisible characters or a unit in brackets."""
    text = unicodedata.normalize("NFKC", heading).casefold()
    return re.sub(r"[\W_]+", "", re.sub(r"(?<=\S)\s*[(\[][^)\]]*[)\]]\W*$", "", text))


def find_header(rows: Sequence[Sequence[str]], known: Container[str]) -> tuple[int, tuple]:
    """The number of the row that looks most like the header, and a score to compare by."""
    widths = Counter(len(row) for row in rows if any(cell.strip() for cell in row))

    def score(row: Sequence[str]) -> tuple[bool, int, int]:
        filled = [cell for cell in row if cell.strip()]
        recognised = {heading_key(cell) for cell in filled if heading_key(cell) in known}
        # A table with names down its side may leave the corner empty.
        size = len(filled) + (len(filled) == len(row) - 1 > 1 and not row[0].strip())
        return len(filled) > 1, len(recognised), widths[len(row)] * size

    return max(((n, score(row)) for n, row in enumerate(rows)), key=lambda entry: entry[1])


def split_line(line: str, separator: str) -> list[str]:
    """The cells of one line."""
    cut = line[:100_000].replace("\n", "")
    return next(csv.reader([cut], delimiter=separator, skipinitialspace=True))


def title_lines(rows: Sequence[Sequence[str]]) -> tuple[str, ...]:
    """The text of the rows above a header."""
    return tuple(text for row in rows if (text := " ".join(row).strip()))

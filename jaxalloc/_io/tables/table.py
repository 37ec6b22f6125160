"""A table as read, which remembers where each cell came from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import PurePosixPath

import polars as pl

from jaxalloc._errors import InputError
from jaxalloc._io.tables.headings import heading_key
from jaxalloc._io.tables.options import TableOptions

MAX_ROWS = 50_000_000
_OPAQUE = (pl.Binary, pl.Duration, pl.Object)
_PADDING = " \t\n\0\u00a0\u200b\u200e\u200f\u202f\u2060\u3000\ufeff"


@dataclass(frozen=True)
class Table:
    """Cells by column number: text, or the types that the file gave them.

    Attributes:
        source: the file, and sheet, as messages name it.
        headings: each column's heading as typed.
        cells: the rows below the header; an empty cell is null.
        rows: each row's number as a spreadsheet would show it.
        options: what the user settled.
        titles: the lines above the header.
        separator: that of a text file.
        sheet: its name within a workbook, an archive or a JSON document.
        path: the file's, through any archives.
        code_pages: the one that was detected, then any that are about as likely.
    """

    source: str
    headings: tuple[str, ...]
    cells: pl.DataFrame
    rows: pl.Series
    options: TableOptions
    titles: tuple[str, ...] = ()
    separator: str | None = None
    sheet: str | None = None
    path: PurePosixPath = PurePosixPath()
    code_pages: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.rows)

    def column(self, number: int) -> pl.Series:
        return self.cells.to_series(number)

    def find(self, *headings: str) -> int | None:
        """The column with the first of these headings that the table has."""
        keys = [heading_key(heading) for heading in self.headings]
        for heading in headings:
            found = [number for number, key in enumerate(keys) if key == heading_key(heading)]
            exact = [number for number in found if self.headings[number] == heading]
            if len(found) > 1 and len(exact) == 1 and not heading.islower():
                return exact[0]
            if any(not self.column(found[0]).equals(self.column(other)) for other in found[1:]):
                raise InputError(
                    f"{self.source}: columns {found[0] + 1} and {found[1] + 1} are both "
                    f"{heading!r}. Rename or remove one."
                )
            if found:
                return found[0]
        return None

    def keep(self, wanted: pl.Series) -> "Table":
        return replace(self, cells=self.cells.filter(wanted), rows=self.rows.filter(wanted))

    def refuse(self, column: int, bad: pl.Series, remedy: str) -> None:
        """Raise an error about the first bad cell of a column, if there is one."""
        if bad.any():
            first = bad.arg_true()[0]
            value = self.column(column)[first]
            shown = "empty" if value is None else f"{str(value)[:60]!r}"
            place = f"{self.source}, row {self.rows[first]}"
            raise InputError(f"{place}: {self.headings[column]} is {shown}; {remedy}.")

    def names(self, column: int) -> pl.Series:
        """A column as text, less the apostrophe that keeps a spreadsheet from running a name."""
        names = self.column(column)
        if names.dtype.is_float() and (names == names.round()).all():
            names = names.cast(pl.Int64, strict=False)
        names = names.cast(pl.String)
        for rival in self.code_pages[1:]:
            self._refuse_changed_name(column, names, rival)
        if self.separator and names.str.starts_with("'").any():
            names = names.str.replace(r"^'('*[=+\-@\t\r])", "$1")
        return names.str.normalize("NFC") if names.str.contains(r"[^\x00-\x7f]").any() else names

    def _refuse_changed_name(self, column: int, names: pl.Series, rival: str) -> None:
        taken = self.code_pages[0]
        for name in names.drop_nulls().unique(maintain_order=True):
            if (other := name.encode(taken, "replace").decode(rival, "replace")) != name:
                first, second = (self.options.spell("encoding", page) for page in (taken, rival))
                remedy = f"Keep it with {first}, or change it with {second}"
                self.refuse(column, names == name, f"it could also be {other!r}. {remedy}")

    @property
    def code_page_note(self) -> list[str]:
        """A line for the user if the code page was detected, else none."""
        other = self.options.spell("encoding", "NAME")
        return [
            f"{self.source}: read in the code page {page}; if names look wrong, give {other}"
            for page in self.code_pages[:1]
        ]


def tidy_table(
    source: str,
    headings: Sequence[str],
    cells: pl.DataFrame,
    first_row: int,
    options: TableOptions,
    titles: tuple[str, ...] = (),
    separator: str | None = None,
) -> Table:
    """A table with its text trimmed, and without empty rows or repeats of the header."""
    check_size(source, cells.height)
    headings = tuple(heading.strip(_PADDING) for heading in headings)
    cells = cells.with_columns(pl.col(pl.Categorical, pl.Enum, pl.Null).cast(pl.String))
    # Lists, structs and bytes hold nothing that is read, and have no form as text.
    opaque = {n: kind for n, kind in cells.schema.items() if kind.is_nested() or kind in _OPAQUE}
    cells = cells.with_columns(
        pl.repeat(f"<{kind.base_type()}>", cells.height).alias(n) for n, kind in opaque.items()
    )
    trimmed = pl.col(pl.String).str.strip_chars(_PADDING)
    cells = cells.with_columns(trimmed).with_columns(pl.col(pl.String).replace("", None))
    rows = pl.int_range(first_row, first_row + cells.height, eager=True)
    table = Table(source, headings, cells, rows, options, titles, separator)
    if not cells.width:
        return table
    idle = pl.all_horizontal(pl.all().is_null())
    if all(dtype == pl.String for dtype in cells.dtypes):
        same = [pl.nth(n).eq_missing(heading or None) for n, heading in enumerate(headings)]
        idle = idle | pl.all_horizontal(same)
    dropped = cells.select(idle).to_series()
    return table.keep(~dropped) if dropped.any() else table


def check_size(source: str, rows: int) -> None:
    """Refuse a table that is too long to hold."""
    if rows > MAX_ROWS:
        raise InputError(
            f"{source}: has {rows:,} rows, above the limit of {MAX_ROWS:,}. "
            "Keep fewer creators, or sum the days into weeks."
        )


def listed(headings: Sequence[str]) -> str:
    """Some headings, for a message."""
    shown = [f"{heading[:40]!r}" for heading in headings if heading]
    return ", ".join(shown[:12]) + (", ..." if len(shown) > 12 else "")

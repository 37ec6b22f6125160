"""A table as read, which remembers where each cell came from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import PurePosixPath

import polars as pl

from jaxalloc._core.errors import InputError
from jaxalloc._io.tables.account import RowAccount
from jaxalloc._io.tables.allowance import LONGEST_TEXT, Allowance
from jaxalloc._io.tables.cells import keys_as_text
from jaxalloc._io.tables.headings import heading_key
from jaxalloc._io.tables.options import TableOptions

MAX_ROWS = 50_000_000
_OPAQUE = (pl.Binary, pl.Duration, pl.Object)
_PLACEHOLDER = r"^<(List|Array|Struct|Map|Binary|Duration|Object|Decimal|Extension)>$"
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
        account: what became of each row.
        titles: the lines above the header.
        separator: that of a text file.
        sheet: its name within a workbook, an archive or a JSON document.
        path: the file's, through any archives.
        code_pages: the one that was detected, then any that are about as likely.
        warnings: what was odd about the file.
        allowance: how much more the file may expand to.
    """

    source: str
    headings: tuple[str, ...]
    cells: pl.DataFrame
    rows: pl.Series
    options: TableOptions
    account: RowAccount
    titles: tuple[str, ...] = ()
    separator: str | None = None
    sheet: str | None = None
    path: PurePosixPath = PurePosixPath()
    code_pages: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    allowance: Allowance = field(default_factory=Allowance)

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

    def without(self, unwanted: pl.Series, reason: str) -> "Table":
        """Leave some rows out, and enter the reason in the account."""
        if not unwanted.any():
            return self
        self.account.leave_out(self.rows.filter(unwanted), reason)
        return replace(self, cells=self.cells.filter(~unwanted), rows=self.rows.filter(~unwanted))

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

    def keys(self, column: int) -> pl.Series:
        """The `names` in a column that tells rows apart, which must be of a type that can."""
        names = self.names(column)
        is_placeholder = names.head(1).str.contains(_PLACEHOLDER).fill_null(False)
        self.refuse(column, is_placeholder, "that type cannot be a key. Give text or whole numbers")
        return names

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
    *,
    titles: tuple[str, ...] = (),
    separator: str | None = None,
    rows_above: int = 0,
) -> Table:
    """A table with its text trimmed, and without empty rows or repeats of the header.

    `rows_above` counts the rows above the header, for the account.
    """
    check_size(source, cells.height)
    headings = tuple(heading.strip(_PADDING)[:LONGEST_TEXT] for heading in headings)
    cells = pl.DataFrame(
        [keys_as_text(column).alias(str(number)) for number, column in enumerate(cells)]
    )
    cells = cells.with_columns(pl.col(pl.Categorical, pl.Enum, pl.Null).cast(pl.String))
    cells = cells.with_columns(
        placeholder(kind, cells.height).alias(name)
        for name, kind in cells.schema.items()
        if is_opaque(kind)
    )
    trimmed = pl.col(pl.String).str.strip_chars(_PADDING)
    cells = cells.with_columns(trimmed).with_columns(pl.col(pl.String).replace("", None))
    table = Table(
        source=source,
        headings=headings,
        cells=cells,
        rows=pl.int_range(first_row, first_row + cells.height, eager=True),
        options=options,
        account=RowAccount(first_row, cells.height, rows_above),
        titles=titles,
        separator=separator,
    )
    if not cells.width:
        return table
    table = table.without(_in_all(column.is_null() for column in cells), "empty")
    if any(column.dtype != pl.String and column.count() for column in cells):
        return table
    repeats = (
        column.cast(pl.String).eq_missing(heading or None)
        for column, heading in zip(table.cells, headings, strict=True)
    )
    return table.without(_in_all(repeats), "a repeat of the header")


def _in_all(marks: Iterator[pl.Series]) -> pl.Series:
    """The rows that every column marks. It stops when none is left, which is soon."""
    rows = next(marks)
    for mark in marks:
        if not rows.any():
            break
        rows &= mark
    return rows


def is_opaque(kind: pl.DataType) -> bool:
    """Whether cells are lists, structs, bytes or the like, which hold nothing that is read."""
    return kind.is_nested() or kind in _OPAQUE


def placeholder(kind: pl.DataType, rows: int) -> pl.Expr:
    """The text that stands for each cell of an opaque column."""
    return pl.repeat(f"<{kind.base_type()}>", rows)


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

"""Results as data frames, and as they print in a terminal or a notebook. This loads no JAX."""

import abc
import dataclasses
import html
from typing import TYPE_CHECKING, Any

from jaxalloc._core.words import number, plural, printable

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl

# A printed table fits on a screen: so many rows, and so many characters in a line and in a cell.
PRINTED_ROWS = 10
_LINE = 100
_CELL = 44
_GAP = "  "


class Printable:
    """A result that prints as a headline over a small table."""

    @abc.abstractmethod
    def to_frame(self) -> "pl.DataFrame":
        """The result as a polars data frame."""

    def to_pandas(self) -> "pd.DataFrame":
        """The table of `to_frame()` as a pandas data frame. It needs pandas, but not pyarrow."""
        try:
            import pandas as pd
        except ImportError:
            raise ImportError(
                "to_pandas() needs pandas. Run `pip install pandas`, or use to_frame()."
            ) from None
        return pd.DataFrame({column.name: column.to_numpy() for column in self.to_frame()})

    @abc.abstractmethod
    def _headline(self) -> str:
        """What stands above the table."""

    def _printed_frame(self) -> "pl.DataFrame":
        """The table to print, with the most telling columns first."""
        return self.to_frame()

    def __repr__(self) -> str:
        frame = self._printed_frame()
        columns = _cells(frame)
        padded = [_padded(one, frame[name].dtype.is_numeric()) for name, one in columns.items()]
        rows = [_GAP.join(row).rstrip() for row in zip(*padded, strict=True)]
        return "\n".join([self._headline(), *rows, *_left_out(frame, len(columns))])

    def _repr_html_(self) -> str | None:
        frame = self._printed_frame()
        columns = _cells(frame)
        headings, *rows = zip(*columns.values(), strict=True)
        headline = html.escape(self._headline()).replace("\n", "<br>")
        body = "".join(_html_row(row, "td") for row in rows)
        table = f"<table><thead>{_html_row(headings, 'th')}</thead><tbody>{body}</tbody></table>"
        notes = "".join(f"<p>{html.escape(line)}</p>" for line in _left_out(frame, len(columns)))
        return f"<p><b>{headline}</b></p>{table}{notes}"


class Figures(Printable):
    """A dataclass of numbers and estimates. Pass `repr=False` to its decorator."""

    def to_frame(self) -> "pl.DataFrame":
        """One row a figure: its name and value, and the ends of its 95 % interval if it has one."""
        import polars as pl

        rows = []
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            found = getattr(self, field.name)
            if hasattr(found, "value"):
                rows.append((field.name, found.value, found.low, found.high))
            elif isinstance(found, int | float) and not isinstance(found, bool):
                rows.append((field.name, float(found), None, None))
        schema = {"figure": pl.String} | dict.fromkeys(("value", "low", "high"), pl.Float64)
        return pl.DataFrame(rows, schema, orient="row")

    def _printed_frame(self) -> "pl.DataFrame":
        frame = self.to_frame()
        return frame if frame["low"].count() else frame.drop("low", "high")


def _cells(frame: "pl.DataFrame") -> dict[str, list[str]]:
    """The heading and the first cells of as many columns as fit in a line."""
    columns: dict[str, list[str]] = {}
    used = -len(_GAP)
    for column in frame.head(PRINTED_ROWS):
        cells = [_cell(value) for value in (column.name, *column)]
        used += len(_GAP) + max(map(len, cells))
        if used > _LINE:
            break
        columns[column.name] = cells
    return columns


def _cell(value: Any) -> str:
    if value is None or isinstance(value, int | float) and not isinstance(value, bool):
        return number(value)
    text = printable(str(value))
    return text if len(text) <= _CELL else text[: _CELL - 1] + "…"


def _padded(cells: list[str], is_numeric: bool) -> list[str]:
    width = max(map(len, cells))
    return [cell.rjust(width) if is_numeric else cell.ljust(width) for cell in cells]


def _left_out(frame: "pl.DataFrame", shown_columns: int) -> list[str]:
    """A line on the rows and columns that are not printed, if there are any."""
    counts = {"row": len(frame) - PRINTED_ROWS, "column": frame.width - shown_columns}
    parts = [plural(count, f"more {kind}") for kind, count in counts.items() if count > 0]
    return [f"… {' and '.join(parts)} in to_frame() or to_pandas()"] if parts else []


def _html_row(cells: tuple[str, ...], tag: str) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

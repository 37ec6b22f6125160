"""Find the columns of one piece of a log, and turn them into compact numbers."""

from collections.abc import Collection, Container, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from jaxalloc._core.errors import InputError
from jaxalloc._io.history.columns import best_column, creator_columns
from jaxalloc._io.history.meaning import KnownHeadings
from jaxalloc._io.history.options import NO_COLUMN, HistoryOptions
from jaxalloc._io.log.hashing import hashed, mixed
from jaxalloc._io.tables.dates import read_dates
from jaxalloc._io.tables.headings import heading_key
from jaxalloc._io.tables.numbers import read_numbers
from jaxalloc._io.tables.table import Table, listed

# The headings of each role, in order of preference. Dates and creators are found as in a history.
HEADINGS = {
    "request": ("request", "request_id"),
    "score": ("score",),
    "boost": ("boost",),
    "shown": ("shown", "is_shown"),
    "followed": ("followed", "is_followed", "follow"),
    "engagement": ("engagement",),
    "revenue": ("revenue", "ad_revenue"),
    "holdout": ("holdout", "is_holdout"),
    "viewer": ("viewer", "viewer_id", "user_id"),
    "position": ("position", "slot"),
}
OUTCOMES = ("followed", "engagement", "revenue")
# The option of a history that names the same thing.
_OPTION_OF = {"shown": "traffic", "followed": "followers", "revenue": "ad_revenue"}
_WORDS = {
    **dict.fromkeys(("true", "t", "yes", "y", "1", "1.0", "holdout", "control"), 1.0),
    **dict.fromkeys(("false", "f", "no", "n", "0", "0.0", "treatment"), 0.0),
}
# Outcomes are kept in single precision, and their squares are summed.
_LARGEST = 1e15


class LogHeadings(Container[str]):
    """The keys of every heading that a log may have."""

    def __init__(self, options: HistoryOptions) -> None:
        self._of_history = KnownHeadings(options)
        self._own = {heading_key(one) for headings in HEADINGS.values() for one in headings}

    def __contains__(self, key: object) -> bool:
        return key in self._own or key in self._of_history


@dataclass(frozen=True)
class Piece:
    """Some rows of a log.

    Attributes:
        requests: a row for each: its `key`, and any `time`, `holdout` and `viewer`.
        creators: a row for each: its `key` and `name`.
        rows: each row's `request` and `creator` by their places in those, and its own numbers.
    """

    requests: pl.DataFrame
    creators: pl.DataFrame
    rows: dict[str, np.ndarray]

    def keep(self, requests: np.ndarray) -> "Piece":
        """The piece with only the requests that are marked."""
        is_kept = requests[self.rows["request"]]
        rows = {role: values[is_kept] for role, values in self.rows.items()}
        rows["request"] = (np.cumsum(requests, dtype=np.int32) - 1)[rows["request"]]
        return Piece(self.requests.filter(requests), self.creators, rows)


def read_piece(table: Table, roles: Collection[str], options: HistoryOptions) -> Piece:
    """Read those of the `roles` that a table has. Beside `HEADINGS`, one may be "date"."""
    found = {role: _column_of(table, role, options) for role in HEADINGS}
    columns = {role: n for role, n in found.items() if n is not None and role in roles}
    # A viewer's id must not pass for a creator's.
    headings = ["" if n in found.values() else one for n, one in enumerate(table.headings)]
    others = replace(table, headings=tuple(headings))
    key, name = creator_columns(others, options)
    if key is None or name is None:
        raise missing(table, "creator", f"Name it with {options.spell('creator_column', 'NAME')}.")
    # A log of follows gives a history even without scores.
    for role in ("request",) if "followed" in columns else ("request", "score"):
        if role not in columns:
            raise missing(table, role, f"Name one {' or '.join(HEADINGS[role])}.")
    date = best_column(others, "date", options) if "date" in roles else None
    if date is None and "followed" in columns:
        raise missing(table, "date", f"Name it with {options.spell('date_column', 'NAME')}.")

    creators, creator = _creators(table, key, name)
    requests, request = _requests(table, columns, date)
    return Piece(
        requests, creators, {"request": request, "creator": creator} | _own(table, columns)
    )


def missing(table: Table, heading: str, remedy: str) -> InputError:
    """The error for a column that a table lacks."""
    return InputError(
        f"{table.source}: has no column {heading!r}, only {listed(table.headings)}. {remedy}"
    )


def _column_of(table: Table, role: str, options: HistoryOptions) -> int | None:
    chosen = options.column(_OPTION_OF[role]) if role in _OPTION_OF else None
    if chosen == NO_COLUMN and role in OUTCOMES[1:]:
        return None
    column = table.find(*filter(None, [chosen]), *HEADINGS[role])
    is_the_creator = options.creator_column and column == table.find(options.creator_column)
    return None if is_the_creator else column


def _distinct(table: Table, columns: Sequence[int]) -> tuple[Table, np.ndarray]:
    """The first row with each combination of some cells, and each row's place among those.

    Whatever is slow to read is then read once.
    """
    cells = table.cells[:, list(dict.fromkeys(columns))]
    keys = cells.hash_rows()
    is_first = keys.is_first_distinct()
    firsts = keys.filter(is_first)
    places = keys.replace_strict(firsts, pl.int_range(len(firsts), dtype=pl.Int32, eager=True))
    first_rows = replace(
        table, cells=table.cells.filter(is_first), rows=table.rows.filter(is_first)
    )
    return first_rows, places.to_numpy()


def _creators(table: Table, key: int, name: int) -> tuple[pl.DataFrame, np.ndarray]:
    firsts, places = _distinct(table, [key, name])
    creators = pl.DataFrame({"key": firsts.keys(key), "name": firsts.keys(name)})
    is_nobody = creators["key"].is_null() & creators["name"].is_null()
    firsts.refuse(key, is_nobody, "name the creator in every row")
    return creators, places


def _requests(
    table: Table, columns: dict[str, int], date: int | None
) -> tuple[pl.DataFrame, np.ndarray]:
    """What all rows of a request share. Its key holds its day, as ids may restart each day."""
    roles = [columns["request"], date, columns.get("holdout")]
    firsts, places = _distinct(table, [column for column in roles if column is not None])
    ids = firsts.keys(columns["request"])
    firsts.refuse(columns["request"], ids.is_null(), "name the request in every row")
    key = hashed(ids)
    found = {}
    if date is not None:
        found["time"] = _times(firsts, date)
        key = mixed(key, np.floor(found["time"]).astype(np.int64))
    if "holdout" in columns:
        found["holdout"] = _marks(firsts, columns["holdout"]) > 0
    if "viewer" in columns:
        viewers = firsts.keys(columns["viewer"])
        # A request with no viewer, as of somebody who is not logged in, stands alone.
        found["viewer"] = np.where(viewers.is_null(), key, hashed(viewers.fill_null("")))
    return pl.DataFrame({"key": key, **found}), places


def _times(table: Table, column: int) -> np.ndarray:
    dates = read_dates(table, column)
    if "numbered" in dates or "yearless" in dates:
        remedy = "give a date with its year, such as 2025-03-31"
        table.refuse(column, table.column(column).is_not_null(), remedy)
    return dates["time"].cast(pl.Float64).to_numpy()


def _marks(table: Table, column: int) -> np.ndarray:
    """A column of true and false as 1 and 0. An empty cell is false."""
    firsts, places = _distinct(table, [column])
    cells = firsts.column(column).cast(pl.String).str.to_lowercase().replace("nan", None)
    marks = cells.replace_strict(_WORDS, default=None, return_dtype=pl.Float32)
    firsts.refuse(column, marks.is_null() & cells.is_not_null(), "give true or false, or 1 or 0")
    return marks.fill_null(0).to_numpy()[places]


def _own(table: Table, columns: dict[str, int]) -> dict[str, np.ndarray]:
    """The numbers that differ among a request's rows."""
    rows = {
        role: _marks(table, columns[role]) > 0 for role in ("shown", "followed") & columns.keys()
    }
    numeric = [role for role in ("score", "boost", "position", *OUTCOMES[1:]) if role in columns]
    as_numbers = pl.col(pl.Boolean).cast(pl.Int8)
    table = replace(table, cells=table.cells.with_columns(as_numbers))
    numbers = read_numbers(table, [columns[role] for role in numeric])
    for role in numeric:
        column, values = columns[role], numbers[columns[role]].fill_nan(None)
        if role == "score":
            # Minus infinity pads a short list.
            is_bad = (values == np.inf).fill_null(True)
            table.refuse(column, is_bad, "give a number, or remove the row")
            rows[role] = values.to_numpy()
            continue
        values = values.fill_null(0.0)
        table.refuse(column, values.abs() > _LARGEST, f"give a number up to {_LARGEST:g}")
        if role in OUTCOMES:
            table.refuse(column, values < 0, "give zero or more")
        rows[role] = values.to_numpy().astype(float if role == "boost" else np.float32)
    return rows

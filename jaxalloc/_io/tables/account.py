"""Keep account of a table's rows: each is either used or left out for a reason."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl

# Takes the name of a sheet or of an archive's member that is not read, and the reason.
PassOver = Callable[[str, str], None]
UNEXPLAINED = "not used"
_USED = -1


@dataclass(frozen=True)
class LeftOut:
    """How many rows were left out for one reason, and the number of the first."""

    reason: str
    rows: int
    first_row: int


class RowAccount:
    """What became of each row of a table, bar its header. Rows go by their number in the file.

    The tables that are made from one share its account. A row is used if any of them uses it, and
    otherwise has the first reason that was given for it.
    """

    def __init__(self, first_row: int, rows: int, rows_above: int = 0) -> None:
        self._first_row = first_row
        self._rows_above = rows_above
        self._reasons = [UNEXPLAINED]
        self._fates = np.zeros(rows, np.int8)

    @property
    def rows(self) -> int:
        return self._rows_above + len(self._fates)

    @property
    def used(self) -> int:
        return int((self._fates == _USED).sum())

    def use(self, rows: pl.Series) -> None:
        self._fates[self._places(rows)] = _USED

    def leave_out(self, rows: pl.Series, reason: str) -> None:
        if reason not in self._reasons:
            self._reasons.append(reason)
        places = self._places(rows)
        self._fates[places[self._fates[places] == 0]] = self._reasons.index(reason)

    def left_out(self) -> list[LeftOut]:
        found = []
        if self._rows_above:
            top = self._first_row - 1 - self._rows_above
            found.append(LeftOut(reason="above the header", rows=self._rows_above, first_row=top))
        for fate, reason in enumerate(self._reasons):
            if len(places := np.flatnonzero(self._fates == fate)):
                first_row = self._first_row + int(places[0])
                found.append(LeftOut(reason=reason, rows=len(places), first_row=first_row))
        return found

    def _places(self, rows: pl.Series) -> np.ndarray:
        return rows.drop_nulls().to_numpy() - self._first_row

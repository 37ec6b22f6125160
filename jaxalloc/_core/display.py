"""Results that are pytrees, and so may be traced or batched when they are printed."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from jaxalloc._core.checks import is_traced
from jaxalloc._core.printing import PRINTED_ROWS, Printable

if TYPE_CHECKING:
    import polars as pl


class Tabular(Printable, eqx.Module):
    """A result that prints as a headline and a table, unless it is traced or a batch."""

    def _is_single(self) -> bool:
        if is_traced(self):
            return False
        try:
            self._headline()
        except (TypeError, ValueError):
            return False
        return True

    def __repr__(self) -> str:
        return super().__repr__() if self._is_single() else eqx.tree_pformat(self)

    def _repr_html_(self) -> str | None:
        return super()._repr_html_() if self._is_single() else None


def leading_rows(frame: "pl.DataFrame", column: str, descending: bool) -> "pl.DataFrame":
    """Sort a frame that is too long to print whole, so that its telling rows are printed."""
    if len(frame) <= PRINTED_ROWS:
        return frame
    return frame.sort(column, descending=descending, nulls_last=True, maintain_order=True)


def creator_frame(problem: Any, **columns: ArrayLike | None) -> "pl.DataFrame":
    """Names beside per-creator columns. Infinity, and a column that is `None`, become null."""
    import polars as pl

    frame = {"name": pl.Series(problem.labels, dtype=pl.String)}
    if problem.count is not None:
        frame["count"] = pl.Series(np.broadcast_to(problem.count, problem.size).astype(np.int64))
    for name, column in columns.items():
        values = np.broadcast_to(np.inf if column is None else column, problem.size)
        frame[name] = pl.Series(np.where(np.isinf(values), np.nan, values), nan_to_null=True)
    return pl.DataFrame(frame)

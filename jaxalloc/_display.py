"""Results as data frames, and as they print in a terminal or a notebook."""

import abc
import html
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from jaxalloc._checks import is_traced

if TYPE_CHECKING:
    import polars as pl


class Tabular(eqx.Module):
    """A result that prints as a headline and a table, unless it is traced or a batch."""

    @abc.abstractmethod
    def to_frame(self) -> "pl.DataFrame":
        """The result as a polars data frame."""

    @abc.abstractmethod
    def _headline(self) -> str:
        """One line on the whole."""

    def _is_single(self) -> bool:
        if is_traced(self):
            return False
        try:
            self._headline()
        except (TypeError, ValueError):
            return False
        return True

    def __repr__(self) -> str:
        if not self._is_single():
            return eqx.tree_pformat(self)
        return f"{self._headline()}\n{self.to_frame()}"

    def _repr_html_(self) -> str | None:
        if not self._is_single():
            return None
        return f"<p><b>{html.escape(self._headline())}</b></p>{self.to_frame()._repr_html_()}"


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

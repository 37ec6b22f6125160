"""Take a table that is already in memory."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from jaxalloc._core.errors import InputError
from jaxalloc._io.tables.cells import joined


def as_frame(source: Any) -> pl.DataFrame:
    """A polars or pandas frame, or a mapping of columns, as a polars frame."""
    if isinstance(source, pl.DataFrame | pl.LazyFrame):
        return source.lazy().collect()
    if hasattr(source, "reset_index"):
        source = source.reset_index(
            drop=not any(source.index.names) and source.index.dtype.kind != "M"
        )
        source = source.rename(columns={"index": "date"} if "date" not in source else {})
    elif not isinstance(source, Mapping):
        raise InputError(
            f"A {type(source).__name__} is not a table. Give a file's path, a pandas or polars "
            "frame, or a dict of columns."
        )
    columns = [_as_series(str(name), values) for name, values in source.items()]
    if len({len(column) for column in columns}) > 1:
        found = ", ".join(f"{column.name} has {len(column)}" for column in columns)
        raise InputError(f"The columns differ in length: {found}. Give one value a row.")
    return pl.DataFrame(columns)


def _as_series(name: str, values: Any) -> pl.Series:
    """By way of NumPy, since polars' own conversion from pandas needs pyarrow."""
    is_mixed = isinstance(values, list | tuple) and any(isinstance(v, str) for v in values)
    array = np.asarray(values, object if is_mixed else None)
    if array.ndim != 1:
        raise InputError(f"{name} has shape {array.shape}; give one value a row.")
    if array.dtype.kind == "M":
        return pl.Series(name, array.astype("datetime64[us]"))
    if array.dtype.kind == "S" or (len(array) and isinstance(array[0], bytes)):
        # NumPy's own bytes would lose the zeros at their end.
        return pl.Series(name, [one if isinstance(one, bytes) else None for one in values])
    if array.dtype.kind != "O":
        return pl.Series(name, array)
    is_float = np.array([isinstance(value, float) for value in array], bool)
    numbers = pl.Series(np.where(is_float, array, np.nan).astype(float)).fill_nan(None)
    texts = pl.Series(np.where(is_float, "nan", array).astype(str))
    return joined(numbers, texts.replace(["None", "nan", "<NA>", "NaT"], None)).alias(name)

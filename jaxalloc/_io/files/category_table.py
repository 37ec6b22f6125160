"""Read each creator's category from a table, which may be the history itself."""

from pathlib import Path

import polars as pl

from jaxalloc._errors import InputError
from jaxalloc._io.history.columns import creator_columns
from jaxalloc._io.history.options import HistoryOptions
from jaxalloc._io.tables.headings import heading_key
from jaxalloc._io.tables.read import read_table
from jaxalloc._io.tables.table import listed


def read_categories(path: Path, heading: str, options: HistoryOptions) -> pl.DataFrame:
    """A `name` for each creator, and as `value` the last category that the table gives it."""
    table = read_table(path, {heading_key(heading), "name", "creator"}, options)
    creator, category = creator_columns(table, options)[1], table.find(heading)
    if creator is None or category is None:
        missing = "of creators" if creator is None else repr(heading)
        raise InputError(
            f"{table.source}: has no column {missing}, only {listed(table.headings)}. It needs one "
            "named creator, and the one that category_column names."
        )
    rows = pl.DataFrame({"name": table.names(creator), "value": table.names(category)})
    return rows.drop_nulls().unique("name", keep="last", maintain_order=True)

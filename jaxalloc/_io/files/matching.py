"""Find a problem's creators among the names in a table."""

import polars as pl

from jaxalloc._io.history.names import comparable


def matched(labels: pl.Series, given: pl.DataFrame) -> tuple[pl.Series, pl.Series]:
    """The value for each label, and the names that match none. Exact matches come first."""
    given = given.with_columns(pl.col("name").fill_null(labels[0])).with_row_index("row")
    row = pl.repeat(None, len(labels), dtype=pl.UInt32, eager=True)
    for form in (
        pl.col("name"),
        comparable(pl.col("name")),
        comparable(pl.col("name")).str.to_lowercase(),
    ):
        if row.has_nulls():
            left = given.filter(~pl.col("row").is_in(row.drop_nulls().implode()))
            left = left.select(form, "row").unique("name", keep="none")
            if len(left):
                row = row.fill_null(
                    labels.to_frame()
                    .select(form)
                    .join(left, on="name", how="left", maintain_order="left")["row"]
                )
    return given["value"].gather(row), given.filter(
        ~pl.col("row").is_in(row.drop_nulls().implode())
    )["name"]

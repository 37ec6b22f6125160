"""Read the table of creators that a problem file points to."""

from collections.abc import Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from jaxalloc._core.errors import InputError
from jaxalloc._creators.problem import PER_CREATOR
from jaxalloc._io.tables.headings import heading_key
from jaxalloc._io.tables.numbers import read_numbers
from jaxalloc._io.tables.options import Part, TableOptions
from jaxalloc._io.tables.part import read_part
from jaxalloc._io.tables.read import read_table
from jaxalloc._io.tables.table import Table, listed
from jaxalloc._io.tables.totals import without_totals

_FIELDS = {heading_key(field): field for field in PER_CREATOR}


def read_creators(
    path: Path, options: TableOptions, defaults: Mapping[str, float], part: Part | None
) -> tuple[dict[str, Any], Table]:
    """The arguments of `Problem` that the table gives, and the table, for naming rows."""
    known = {*_FIELDS, "name", "creator", "category"}
    table = read_part(path, known, options, part) if part else read_table(path, known, options)
    name = table.find("name", "creator")
    found = {field: table.find(field) for field in PER_CREATOR}
    columns = {field: column for field, column in found.items() if column is not None}
    _check_headings(table, [field for field in PER_CREATOR if field not in columns], defaults)
    table = without_totals(table, name, columns.values())
    if not len(table):
        raise InputError(f"{table.source}: has no creators. Add a row for each below the header.")
    counts = [columns[field] for field in ("capacity", "followers", "count") if field in columns]
    numbers = read_numbers(table, columns.values(), counts)
    fields: dict[str, Any] = {}
    for field, column in columns.items():
        values = (
            numbers[column].fill_null(defaults[field]) if field in defaults else numbers[column]
        )
        is_number = values.is_not_nan() if field == "max_ratio" else values.is_finite()
        table.refuse(column, ~is_number.fill_null(False), "give a finite number")
        fields[field] = values.to_numpy()
    if (category := table.find("category")) is not None:
        fields["category"] = table.names(category).fill_null("").to_numpy()
    if name is not None:
        names = table.names(name)
        table.refuse(name, names.is_null(), "give every creator a name")
        # One array, not a list whose every entry equinox would visit.
        fields["names"] = names.to_numpy()
    elif not columns:
        raise InputError(
            f"{table.source}: has none of the columns {listed(PER_CREATOR)}. Add them."
        )
    return fields, table


def _check_headings(table: Table, absent: list[str], defaults: Mapping[str, float]) -> None:
    """Other columns are ignored, unless one looks like a slip for a column that is absent."""
    spare = {heading_key(h): h for h in table.headings if heading_key(h) not in _FIELDS}
    for field in absent:
        # "country" and "account" are no slips for "count".
        is_needed = field not in (*defaults, "usual_traffic")
        cutoff = 0.6 if is_needed else 0.9 if field == "count" else 0.85
        if close := get_close_matches(heading_key(field), spare, n=1, cutoff=cutoff):
            raise InputError(
                f"{table.source}: the column {spare[close[0]]!r} is unknown. Did you mean "
                f"{field!r}? Rename it."
            )
        if is_needed:
            raise InputError(
                f"{table.source}: has no column {field!r}, only {listed(table.headings)}. Add it, "
                "or give one value for all at the top of the problem file."
            )

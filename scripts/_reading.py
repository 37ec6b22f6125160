"""The options that say how to read a history or a state."""

from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxalloc._io.history.options import HistoryOptions


def _option(words: str, metavar: str) -> Any:
    return typer.Option(help=words, metavar=metavar, rich_help_panel="Reading the files")


Histories = Annotated[
    list[Path],
    typer.Argument(metavar="HISTORY...", help="CSV, TSV, xlsx, Parquet or JSON, packed or not."),
]
Encoding = Annotated[
    str | None, _option("The code page, in place of the detected one.", "cp1252|...")
]
Decimal = Annotated[str | None, _option("The decimal mark, where 1.234 is unclear.", "point|comma")]
DateOrder = Annotated[str | None, _option("The order in dates such as 01/02/25.", "dmy|mdy|ymd")]
Sheet = Annotated[str | None, _option("The one sheet of a workbook to read.", "NAME")]
Column = Annotated[str | None, _option("Its heading, if it is not recognised.", "NAME")]
CreatorColumn = Annotated[
    str | None,
    _option("Its heading; file if each file is a creator, none for one account.", "NAME|file|none"),
]
TrafficAs = Annotated[
    str | None,
    _option("Running totals, counts since the row before, or each day's.", "totals|counts|daily"),
]
TotalsOrCounts = Annotated[
    str | None, _option("Running totals, or counts since the row before.", "totals|counts")
]
Repeats = Annotated[str | None, _option("What to do with rows of one date.", "sum|last")]
StartFollowers = Annotated[
    float | None, _option("Followers at the start, where the history has only new ones.", "N")
]
ConstantTraffic = Annotated[
    float | None, _option("Each row's traffic, where there is no such column.", "N")
]


def history_options(given: Mapping[str, Any]) -> HistoryOptions:
    """The reader's options among a command's arguments."""
    names = [field.name for field in fields(HistoryOptions)]
    return HistoryOptions(**{name: given[name] for name in names if name in given})

"""The options that say how to read a history or a state."""

import functools
import inspect
from collections.abc import Callable, Collection
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxalloc._io.history.options import HistoryOptions
from jaxalloc.scripts._terminal import output

if TYPE_CHECKING:
    from jaxalloc import Problem
    from jaxalloc._io.files.problem_file import ProblemFile

_Command = Callable[..., None]
Flags = dict[str, Any]  # the arguments of `HistoryOptions`


def _option(words: str, metavar: str, kind: type = str) -> Any:
    option = typer.Option(help=words, metavar=metavar, rich_help_panel="Reading the files")
    return Annotated[kind | None, option]


Histories = Annotated[
    list[Path],
    typer.Argument(metavar="HISTORY...", help="CSV, TSV, xlsx, Parquet or JSON, packed or not."),
]
_COLUMN = _option("Its heading, if it is not recognised.", "NAME")
_TOTALS = _option("Running totals, or counts since the row before.", "totals|counts")
_OPTIONS = {
    "date_column": _COLUMN,
    "creator_column": _option(
        "Its heading; file if each file is a creator, none for one account.", "NAME|file|none"
    ),
    "traffic_column": _COLUMN,
    "followers_column": _COLUMN,
    "ad_revenue_column": _COLUMN,
    "follower_revenue_column": _COLUMN,
    "traffic_as": _option(
        "Running totals, counts since the row before, or each day's.", "totals|counts|daily"
    ),
    "followers_as": _TOTALS,
    "revenue_as": _TOTALS,
    "repeats": _option("What to do with rows of one date.", "sum|last"),
    "start_followers": _option(
        "Followers at the start, where the history has only new ones.", "N", float
    ),
    "constant_traffic": _option("Each row's traffic, where there is no such column.", "N", float),
    "encoding": _option("The code page, in place of the detected one.", "cp1252|..."),
    "decimal": _option("The decimal mark, where 1.234 is unclear.", "point|comma"),
    "date_order": _option("The order in dates such as 01/02/25.", "dmy|mdy|ymd"),
    "sheet": _option("The one sheet of a workbook to read.", "NAME"),
}


def with_options(without: Collection[str] = ()) -> Callable[[_Command], _Command]:
    """Show a command's last parameter, `flags`, to typer as these options, and gather them in it.

    The command checks them itself, since `plan` must first join the other processes.
    """
    names = [name for name in _OPTIONS if name not in without]

    def decorate(command: _Command) -> _Command:
        @functools.wraps(command)
        def run(**given: Any) -> None:
            flags = {name: given.pop(name) for name in names}
            command(**given, flags=flags)

        *own, last = inspect.signature(command).parameters.values()
        added = [last.replace(name=name, annotation=_OPTIONS[name], default=None) for name in names]
        run.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
        return run

    return decorate


def renewed(opened: "ProblemFile", state: Path, how: HistoryOptions) -> "Problem":
    """The problem brought up to date by `--state`. Says on standard error how that was read."""
    from jaxalloc._io.files.state import with_state

    record = opened.calibration
    return with_state(
        opened.problem,
        state,
        how,
        warn=output.warn,
        tell=lambda reading: output.say(f"State, {reading}", "dim", stderr=True),
        raise_capacity=record is not None,
        time_unit=opened.time_unit,
        fitted_until=None if record is None else record.last_date,
    )

"""`jaxalloc read`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxalloc._io.history.options import HistoryOptions
from jaxalloc.scripts import _options as options
from jaxalloc.scripts import _output as output
from jaxalloc.scripts import _reading as reading

if TYPE_CHECKING:
    from jaxalloc._io.history.notes import TableUse


@reading.with_options()
def read(
    history: reading.Histories,
    out: Annotated[
        Path | None, typer.Option(help="Write the tidy table (.csv, .tsv, .parquet).")
    ] = None,
    top: options.Top = 15,
    as_json: options.Json = False,
    *,
    flags: reading.Flags,
) -> None:
    """Show how analytics exports are read, with totals to check, and write them as one table."""
    settings = HistoryOptions(**flags)
    from jaxalloc._io.history.overview import Reading
    from jaxalloc._io.history.read import read_history

    output.check_output(out, (".csv", ".tsv", ".parquet"), *history)
    with output.progress_bar("reading"):
        rows, notes = read_history(history, settings)
    found = Reading(rows, notes)
    totals = found.totals()
    if not as_json:
        _show(notes.tables, notes.readings, top)
        formats = dict.fromkeys(totals.columns[1:], _in_full)
        title = "Totals, to hold against the platform's own"
        output.show_table(totals, title, top=top, formats=formats)
    for warning in found.warnings:
        output.warn(warning)
    result = {
        "readings": found.readings,
        "warnings": found.warnings,
        "creators": totals,
        "tables": [asdict(table) for table in notes.tables],
    }
    output.deliver(result, found.to_frame(), out, as_json)


def _show(tables: list["TableUse"], readings: list[str], top: int) -> None:
    for table in tables[:top]:
        output.say(f"{table.source}: {table.rows:,} row(s)", "bold")
        width = max(map(len, table.used), default=0)
        for heading, role in table.used.items():
            output.say(f"  {heading:<{width}}  {role}")
        if table.unused:
            output.say(f"  unused: {', '.join(table.unused)}", "dim")
    if len(tables) > top:
        output.say(
            f"… and {len(tables) - top:,} more tables; --top and --json give the rest.", "dim"
        )
    output.say("\nReadings", "bold")
    for line in readings:
        output.say(f"  {line}")


def _in_full(value: object) -> str:
    """Unrounded, since the figures are to be compared digit by digit."""
    if isinstance(value, int | float):
        return f"{value:,.2f}".removesuffix(".00")
    return str(value)[:16]

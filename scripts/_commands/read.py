"""`jaxalloc read`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxalloc._core.words import printable
from jaxalloc._io.history.options import HistoryOptions
from jaxalloc.scripts._terminal import options, output, reading

if TYPE_CHECKING:
    from jaxalloc._io.history.accounts import Account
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
    from jaxalloc import Reading
    from jaxalloc._io.history.accounts import accounts
    from jaxalloc._io.history.read import read_history

    output.check_output(out, (".csv", ".tsv", ".parquet"), *history)
    with output.progress_bar("reading"):
        rows, notes = read_history(history, settings)
    found = Reading(rows, notes)
    totals = found.totals()
    row_accounts = accounts(notes)
    if not as_json:
        _show_columns(notes.tables, top)
        _show_rows(row_accounts, notes.passed_over, top)
        output.say("\nReadings", "bold")
        for line in notes.readings:
            output.say(f"  {printable(line)}")
        formats = dict.fromkeys(totals.columns[1:], _in_full)
        title = "Totals, to compare with your own"
        output.show_table(totals, title, top=top, formats=formats)
    for warning in found.warnings:
        output.warn(warning)
    result = {
        "readings": found.readings,
        "warnings": found.warnings,
        "creators": totals,
        "tables": [asdict(table) for table in notes.tables],
        "accounts": [asdict(account) for account in row_accounts],
        "passed_over": [{"source": name, "reason": reason} for name, reason in notes.passed_over],
    }
    output.deliver(result, found.to_frame(), out, as_json)


def _show_columns(tables: list["TableUse"], top: int) -> None:
    for table in tables[:top]:
        output.say(printable(f"{table.source}: {table.rows:,} row(s)"), "bold")
        width = max(map(len, table.used), default=0)
        for heading, role in table.used.items():
            output.say(printable(f"  {heading:<{width}}  {role}"))
        if table.unused:
            output.say(printable(f"  unused: {', '.join(table.unused)}"), "dim")
    _say_rest(len(tables) - top, "tables")


def _show_rows(accounts: list["Account"], passed_over: list[tuple[str, str]], top: int) -> None:
    """Print how many rows are used, and what is left out and why."""
    used = sum(account.used for account in accounts)
    rows = sum(account.rows for account in accounts)
    output.say(f"\nRows: {used:,} used, {rows - used:,} left out", "bold")
    lines = [
        f"{account.source}: {entry.rows:,} from row {entry.first_row} on ({entry.reason})"
        for account in accounts
        for entry in account.left_out
    ]
    lines += [f"{name}: not read ({reason})" for name, reason in passed_over]
    for line in lines[:top]:
        output.say(f"  {printable(line)}")
    _say_rest(len(lines) - top, "lines")


def _say_rest(count: int, things: str) -> None:
    if count > 0:
        output.say(f"… and {count:,} more {things}; --top and --json give the rest.", "dim")


def _in_full(value: object) -> str:
    """Unrounded, since the figures are to be compared digit by digit."""
    if isinstance(value, int | float):
        return f"{value:,.2f}".removesuffix(".00")
    return str(value)[:16]

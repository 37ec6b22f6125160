"""What the unattended commands share: notices, `--strict`, and the day of the run."""

from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxalloc._core.words import plural, printable
from jaxalloc._results.notices import Notices
from jaxalloc.scripts._terminal import output
from jaxalloc.solvers import Notice

Strict = Annotated[
    bool,
    typer.Option("--strict", help="On any warning, end with status 1 and store and write nothing."),
]
AsOf = Annotated[str | None, typer.Option(metavar="DATE", help="The day or time of this run.")]
# What a spreadsheet would run at the start of a cell.
_FORMULA_SIGNS = tuple("=+-@")


def for_json(notices: Iterable[Notice]) -> dict[str, Any]:
    """The keys `notices` and `warnings` of a result."""
    found = list(notices)
    return {
        "warnings": [notice.text for notice in found if notice.level == "warning"],
        "notices": [asdict(notice) for notice in found],
    }


def show(notices: Iterable[Notice]) -> None:
    """Print them on standard error."""
    for notice in notices:
        if notice.level == "warning":
            output.warn(notice.text)
        else:
            output.say(f"Note: {printable(notice.text)}", stderr=True)


def stop_at_a_warning(notices: Iterable[Notice], as_json: bool) -> None:
    """End the run with status 1 if any notice is a warning."""
    found = list(notices)
    if warnings := [notice for notice in found if notice.level == "warning"]:
        show(warnings)
        if as_json:
            print(output.to_json(for_json(found)))
        words = (
            f"--strict stops at {plural(len(warnings), 'warning')}. Nothing is stored or written."
        )
        output.fail(words, output.CHECK_FAILED)


def of_escaped_names(names: Iterable[str], out: Path | None) -> Notices:
    """A note if a table for a ranker will spell some names with an apostrophe."""
    notices = Notices()
    escaped = [name for name in names if name.startswith(_FORMULA_SIGNS)]
    if escaped and out is not None and out.suffix.lower() in (".csv", ".tsv"):
        notices.add(
            "escaped_names",
            f"{out}: {plural(len(escaped), 'name')} or ids such as {escaped[0]!r} get an "
            "apostrophe in front, so that no spreadsheet runs them. Take it off before you join by "
            "them, or write .parquet or .json, which keep them as they are.",
        )
    return notices

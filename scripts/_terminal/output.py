"""Results on standard output and in files; progress, warnings and errors on standard error."""

import json
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import typer
from rich.console import Console
from rich.text import Text

from jaxalloc import InputError
from jaxalloc._core.words import UNPRINTABLE, WHOLE_FROM, number, printable, whole
from jaxalloc._io.atomic import check_writable, write_text

if TYPE_CHECKING:
    import polars as pl

    from jaxalloc import Status

CHECK_FAILED, BAD_INPUT, NOT_CONVERGED = 1, 2, 3
RESULT_SUFFIXES = (".csv", ".tsv", ".parquet", ".json")
_FORMAT_VERSION = 1
_COUNTS = re.compile(
    r"(usual_)?traffic|(total_|long_run_)?followers\w*|ceiling|long_run_(low|high)"
)


def say(text: str = "", style: str = "", *, stderr: bool = False) -> None:
    """Print plain text: nothing in it is read as markup."""
    lines = "\n".join(printable(line) for line in text.split("\n"))
    Console(stderr=stderr).print(Text(lines, style), soft_wrap=True)


def warn(text: str) -> None:
    """Print a warning on standard error."""
    say(f"Warning: {printable(text)}", "yellow", stderr=True)


def fail(text: str, status: int) -> NoReturn:
    """Print an error and end with that exit status."""
    say(f"Error: {text}", "red", stderr=True)
    raise typer.Exit(status)


def finish(status: "Status") -> None:
    """End with status 3 if a result, already shown, did not converge."""
    from jaxalloc import Status
    from jaxalloc._core.status import status_message

    if status != Status.converged:
        fail(status_message(status), NOT_CONVERGED)


@contextmanager
def progress_bar(words: str) -> Iterator[Callable[[float, str], None]]:
    """Yield a callback `(fraction, words)` that drives a bar, shown in a terminal only."""
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn())
    with Progress(
        *columns,
        console=console,
        transient=True,
        disable=not console.is_terminal,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task(words, total=None)
        yield lambda done, words: bar.update(task, total=1, completed=done, description=words)


def show_table(
    frame: "pl.DataFrame",
    title: str,
    *,
    top: int | None = None,
    formats: Mapping[str, Callable[[Any], str]] | None = None,
) -> None:
    """Print the first `top` rows of a frame, and say how many more there are."""
    sides = {
        name.replace("_", " "): "right" if kind.is_numeric() else "left"
        for name, kind in frame.schema.items()
    }
    # Views and followers are whole, unless the problem counts them in millions or the like.
    counts = [name for name in frame.columns if _COUNTS.fullmatch(name)]
    large = [name for name in counts if (frame[name].max() or 0) >= WHOLE_FROM]  # type: ignore[operator]
    usual = {"share": percent, "served_probability": lambda chance: f"{100 * chance:.0f} %"}
    formats = usual | dict.fromkeys(large, whole) | dict(formats or {})
    rows = [
        [formats.get(name, _cell)(value) for name, value in row.items()]
        for row in frame.head(top or len(frame)).iter_rows(named=True)
    ]
    _print_table(title, sides, rows)
    if top is not None and len(frame) > top:
        say(f"… and {len(frame) - top:,} more; --top, --out and --json give the rest.", "dim")


def show_rows(headings: Sequence[str], rows: Sequence[Sequence[str]], title: str) -> None:
    """Print cells that are text already: words in the first column, and figures in the others."""
    sides = ["left", *["right"] * (len(headings) - 1)]
    _print_table(title, dict(zip(headings, sides, strict=True)), rows)


def _print_table(title: str, sides: Mapping[str, Any], rows: Sequence[Sequence[str]]) -> None:
    """Print a table whose `sides` give each heading's alignment."""
    from rich import box
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for heading, side in sides.items():
        table.add_column(Text(heading), justify=side, overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    say(f"\n{title}", "bold")
    console = Console()
    # A pipe has no edge to wrap at.
    (console if console.is_terminal else Console(width=200)).print(table)


def percent(value: float | None) -> str:
    """A fraction as a percentage."""
    return "–" if value is None else f"{round(100 * value, 2) + 0.0:.2f} %"


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return value if isinstance(value, str) else number(value)


def check_output(path: Path | None, suffixes: tuple[str, ...], *inputs: Path | None) -> None:
    """Refuse, before any long work, an output file that cannot or must not be written."""
    if path is None:
        return
    if path.suffix.lower() not in suffixes:
        raise InputError(
            f"{path}: cannot write this kind of file. End it in {', '.join(suffixes)}."
        )
    check_writable(path)
    if path.exists() and any(one and one.exists() and path.samefile(one) for one in inputs):
        raise InputError(f"{path}: is an input of this command. Choose another name.")


def make_folder(folder: Path) -> None:
    """Create a folder for output, if it is not there yet."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be made a folder ({error.strerror}). Choose another name."
        ) from None


def deliver(result: dict[str, Any], table: "pl.DataFrame", out: Path | None, as_json: bool) -> None:
    """Write `--out` and print `--json`. The values of `result` may be data frames."""
    stored = out is not None and out.suffix.lower() == ".json"
    text = to_json({"format_version": _FORMAT_VERSION} | result) if as_json or stored else ""
    if out is not None:
        if stored:
            write_text(out, text + "\n")
        else:
            from jaxalloc._io.tables.write import write_table

            write_table(table, out)
        say(f"Wrote {out}", stderr=True)
    if as_json:
        print(text)


def to_json(value: Any) -> str:
    """Strict JSON, with null for infinity; a data frame becomes a list of rows."""
    if isinstance(value, Mapping):
        pairs = (f"{json.dumps(key)}: {to_json(item)}" for key, item in value.items())
        return "{" + ", ".join(pairs) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(to_json, value)) + "]"
    if hasattr(value, "write_json"):
        # Polars leaves some characters as they are that would steer a terminal.
        return UNPRINTABLE.sub(lambda found: f"\\u{ord(found[0]):04x}", value.write_json())
    if hasattr(value, "tolist"):
        return to_json(value.tolist())
    return "null" if isinstance(value, float) and not math.isfinite(value) else json.dumps(value)

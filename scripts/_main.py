"""The `jaxalloc` command. Nothing heavy is imported until a command runs."""

import functools
import gc
import logging
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer

from jaxalloc import InputError
from jaxalloc.scripts._commands.calibrate import calibrate
from jaxalloc.scripts._commands.compare import compare
from jaxalloc.scripts._commands.demo import demo
from jaxalloc.scripts._commands.evaluate import evaluate
from jaxalloc.scripts._commands.init import init
from jaxalloc.scripts._commands.pace import pace
from jaxalloc.scripts._commands.plan import plan
from jaxalloc.scripts._commands.read import read
from jaxalloc.scripts._commands.replan import replan
from jaxalloc.scripts._commands.report import report
from jaxalloc.scripts._commands.solve import solve
from jaxalloc.scripts._commands.validate import validate
from jaxalloc.scripts._terminal.output import BAD_INPUT, NOT_CONVERGED, fail, warn
from jaxalloc.scripts._terminal.process import configure_jax, exit_on_signals

# The commands by who needs them, each with one example.
_COMMANDS: dict[str, dict[Callable[..., None], str]] = {
    "To run a platform": {
        demo: "--out jaxalloc-demo",
        replan: "--requests log/ --plans plans/ --period 7 --out plan.csv",
        pace: "plan.csv --served log/ --state pace.json --out boosts.csv",
        read: "export.xlsx --out tidy.csv",
    },
    "To fit the model, and try a single plan": {
        calibrate: "history.csv --out problem.toml",
        plan: "problem.toml --period 7 --min-ratio 0.5 --max-ratio 2",
        report: "problem.toml --out report.html",
        evaluate: "plan.json history.csv",
    },
    "To study the model": {
        init: "problem.toml",
        solve: "problem.toml --plot schedule.png",
        compare: "problem.toml",
        validate: "--paper --out paper/",
    },
}

# False where a test or another program calls the commands.
_PROCESS = {"is_alone": False}
app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"jaxalloc {version('jaxalloc')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Who should get a platform's traffic and when, what that is worth, and how sure that is.

    Start with `jaxalloc demo`. `jaxalloc COMMAND --help` ends with an example.

    Exit status: 0 done, 1 a check failed, 2 bad input, 3 not converged.
    """


def _guarded(command: Callable[..., None]) -> Callable[..., None]:
    """Set JAX up, and turn the errors that a user can act on into a message and an exit status."""

    @functools.wraps(command)
    def run(**options: Any) -> None:
        unsolved: tuple[type[Exception], ...] = ()
        # These need no JAX, which takes longer to load than most files do.
        if command not in (read, evaluate):
            configure_jax(is_alone=_PROCESS["is_alone"])
            from jaxalloc import SolverError

            unsolved = (SolverError,)
        try:
            command(**options)
        except InputError as error:
            fail(str(error), BAD_INPUT)
        except MemoryError:
            fail("This machine has too little memory for that. Use fewer creators.", BAD_INPUT)
        except unsolved as error:
            fail(str(error), NOT_CONVERGED)

    return run


for _group, _examples in _COMMANDS.items():
    for _command, _arguments in _examples.items():
        _example = f"Example:\n\njaxalloc {_command.__name__} {_arguments}"
        app.command(rich_help_panel=_group, epilog=_example)(_guarded(_command))


class _Warnings(logging.Handler):
    """Shows what the library logs, such as a table's code page, like any other warning."""

    def emit(self, record: logging.LogRecord) -> None:
        warn(record.getMessage())


def main() -> None:
    """Run the command line as a process of its own."""
    exit_on_signals()
    logging.getLogger("jaxalloc").addHandler(_Warnings())
    for stream in (sys.stdout, sys.stderr):
        # A terminal that lacks a character in a name should not end the run.
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    _PROCESS["is_alone"] = True
    # Importing and tracing make many objects and little garbage, and the end frees everything.
    gc.set_threshold(100_000)
    try:
        app(prog_name="jaxalloc")
    finally:
        gc.freeze()

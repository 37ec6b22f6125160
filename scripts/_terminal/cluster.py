"""Run a command as one of several processes, on JAX's distributed runtime."""

import errno
import os
import re
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxalloc import InputError
from jaxalloc.scripts._terminal import output

if TYPE_CHECKING:
    from jaxalloc._io.files.problem_file import ProblemFile

_SILENT_SECONDS = 30


def _option(words: str, metavar: str) -> Any:
    return typer.Option(help=words, metavar=metavar, rich_help_panel="Several machines")


Coordinator = Annotated[str | None, _option("Where process 0 listens.", "HOST:PORT")]
Processes = Annotated[int | None, _option("How many processes take part.", "N")]
ProcessId = Annotated[int | None, _option("Which this is. Process 0 gives the output.", "0..N-1")]


@contextmanager
def joined(coordinator: str | None, processes: int | None, number: int | None) -> Iterator[None]:
    """Be part of a run for the length of a block; with no arguments, do nothing."""
    if (coordinator, processes, number) == (None, None, None):
        yield
        return
    if coordinator is None or processes is None or number is None:
        raise InputError("--coordinator, --processes and --process-id go together. Give all three.")
    address = re.fullmatch(r"(?P<host>\S+):(?P<port>\d{1,5})", coordinator)
    if not address or not 0 < int(address["port"]) < 2**16:
        raise InputError(f"--coordinator is {coordinator!r}; give HOST:PORT, such as node0:7311.")
    if not 0 <= number < processes:
        raise InputError(f"--process-id is {number}; number the {processes} processes from 0.")
    is_local = address["host"] in ("localhost", "127.0.0.1", "[::1]")
    if number == 0:
        _check_port(address["host"] if is_local else "", int(address["port"]))
    from importlib.metadata import version

    import jax

    from jaxalloc.solvers._runtime.processes import require_same

    # That service would swallow SIGTERM, to let a long job save its state.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        with _stdout_on_stderr():
            jax.distributed.initialize(
                coordinator,
                processes,
                number,
                cluster_detection_method="deactivate",
                heartbeat_timeout_seconds=_SILENT_SECONDS,
                coordinator_bind_address=coordinator if is_local else None,
            )
            # The first exchange opens connections, whose closing then tells of a lost process.
            require_same(version("jaxalloc"), "their version of jaxalloc")
            yield
            jax.distributed.shutdown()
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if isinstance(error, ValueError) and "gloo" not in str(error).lower():
            raise
        cause = str(error).partition("\n")[0]
        words = f"Error: a process was lost, so nothing is written. Start all again. ({cause})"
        output.say(words, "red", stderr=True)
        # An orderly exit would wait for the lost process.
        os._exit(output.NOT_CONVERGED)


def _check_port(host: str, port: int) -> None:
    """Refuse a port that process 0 cannot listen on. An empty host stands for every address."""
    family = socket.AF_INET6 if host.startswith("[") else socket.AF_INET
    try:
        with socket.socket(family) as probe:
            if os.name == "posix":
                # A port that an earlier run has only just closed is free.
                probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            probe.bind((host.strip("[]"), port))
    except OSError as error:
        if error.errno in (errno.EADDRINUSE, errno.EACCES):
            raise InputError(
                f"--coordinator: process 0 cannot listen on port {port} ({error.strerror}). Give "
                "every process another port, or end the program that holds this one."
            ) from None


@contextmanager
def _stdout_on_stderr() -> Iterator[None]:
    """JAX's transport announces itself on standard output, which belongs to the result."""
    sys.stdout.flush()
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)


def read_in_parts(path: Path) -> "ProblemFile | None":
    """A problem file, of whose table each process has read one part; `None` if that cannot be.

    A part that cannot be read is not an error yet: the whole either reads, or names the true row.
    """
    import jax

    from jaxalloc._io.files.problem_file import read_part_of_table, read_problem_file
    from jaxalloc._io.tables.options import Part
    from jaxalloc.solvers._runtime.processes import concatenated, jointly, require_same

    try:
        with jointly():
            found = read_part_of_table(path, Part(jax.process_index(), jax.process_count()))
    except InputError as error:
        output.warn(f"Every process reads the whole table. {error}")
        return None
    require_same(found and found[0].stat().st_size, "the table's size")
    if found is None:
        return None
    try:
        require_same(sorted(found[1]), "their columns")
        columns = {name: concatenated(column) for name, column in sorted(found[1].items())}
        with jointly():
            return read_problem_file(path, columns)
    except InputError:
        return None

"""Process-wide settings of the command line: precision, compiling and Ctrl-C."""

import os
import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from jaxalloc._io.files.atomic import discard_drafts
from jaxalloc.scripts._cache import keep_traced_programs, use_cache

_INTERRUPTED = 130


def configure_jax(is_alone: bool = False) -> None:
    """Use 64-bit floats, and keep compiled programs in the user's cache folder if possible.

    A process that `is_alone`, running nothing but a command, keeps traced programs too.
    """
    import jax

    jax.config.update("jax_enable_x64", True)
    use_cache()
    if is_alone:
        keep_traced_programs()


@contextmanager
def hasty_compiling() -> Iterator[None]:
    """Compile in half the time, to slower code: a gain where the problem is known to be small."""
    import jax

    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    try:
        yield
    finally:
        jax.config.update("jax_disable_most_optimizations", before)


def exit_on_interrupt() -> None:
    """End the process at once on Ctrl-C.

    Python runs a signal's handler only when compiled code returns, which can take minutes. The
    wake-up socket is written straight away, so a thread that waits on it need not wait for that.
    """
    reader, writer = socket.socketpair()
    writer.setblocking(False)

    def watch(kept_open: socket.socket) -> None:
        while reader.recv(1)[0] != signal.SIGINT:
            pass
        discard_drafts()
        # A progress bar hides the cursor.
        os.write(2, (b"\x1b[?25h\n" if os.isatty(2) else b"") + b"Interrupted.\n")
        os._exit(_INTERRUPTED)

    signal.set_wakeup_fd(writer.fileno())
    signal.signal(signal.SIGINT, lambda number, frame: None)
    threading.Thread(target=watch, args=(writer,), daemon=True).start()

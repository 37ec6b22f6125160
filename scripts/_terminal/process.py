"""Process-wide settings of the command line: precision, compiling and signals."""

import os
import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from jaxalloc._io.atomic import discard_drafts

# What is printed for each signal that ends a command. Windows has no SIGHUP.
_LAST_WORDS = {"SIGINT": b"Interrupted.\n", "SIGTERM": b"Terminated.\n", "SIGHUP": b""}
# Shells report an end by a signal as this plus its number.
_SIGNAL_STATUS = 128
_SHOW_CURSOR = b"\x1b[?25h\n"


def configure_jax(is_alone: bool = False) -> None:
    """Use 64-bit floats, and keep compiled programs in the user's cache folder if possible.

    A process that `is_alone`, running nothing but a command, keeps traced programs too.
    """
    import jax

    from jaxalloc.solvers._runtime.cache import use_cache
    from jaxalloc.solvers._runtime.programs import keep_traced_programs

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


def exit_on_signals() -> None:
    """End the process at once on Ctrl-C, SIGTERM or SIGHUP, and leave no half-written file.

    Python runs a signal's handler only when compiled code returns, which can take minutes. The
    wake-up socket is written straight away, so a thread that waits on it need not wait for that.
    """
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    last_words = {
        getattr(signal, name): words for name, words in _LAST_WORDS.items() if hasattr(signal, name)
    }

    def watch(kept_open: socket.socket) -> None:
        while (number := reader.recv(1)[0]) not in last_words:
            pass
        discard_drafts()
        # A progress bar hides the cursor. After SIGHUP there is no terminal to write to.
        with suppress(OSError):
            os.write(2, (_SHOW_CURSOR if os.isatty(2) else b"") + last_words[number])
        os._exit(_SIGNAL_STATUS + number)

    signal.set_wakeup_fd(writer.fileno())
    for number in last_words:
        is_under_nohup = number.name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN
        if not is_under_nohup:
            signal.signal(number, lambda number, frame: None)
    threading.Thread(target=watch, args=(writer,), daemon=True).start()

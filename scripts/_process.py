"""Process-wide settings of the command line: precision, the compilation cache and Ctrl-C."""

import os
import signal
import socket
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jaxalloc._io.files.atomic import discard_drafts

_INTERRUPTED = 130


def configure_jax() -> None:
    """Use 64-bit floats, and keep compiled programs in the user's cache folder if possible."""
    import jax

    jax.config.update("jax_enable_x64", True)
    folder = _cache_folder()
    jax.config.update("jax_enable_compilation_cache", folder is not None)
    if folder is not None:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # A damaged entry or a full disk only means compiling again.
    warnings.filterwarnings("ignore", message="Error (reading|writing) persistent compilation")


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


def _cache_folder() -> Path | None:
    from platformdirs import user_cache_path

    try:
        folder = Path(os.environ.get("JAX_COMPILATION_CACHE_DIR") or user_cache_path("jaxalloc"))
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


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

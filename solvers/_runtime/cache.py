"""Keep compiled programs between processes, as far as JAX's own settings allow."""

import atexit
import contextlib
import functools
import os
import re
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache

_MOST_BYTES = 2**29
_LEAST_TIME_VARIABLE = "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"
# JAX reports the first event before it writes an entry, and the second afterwards.
_WILL_WRITE = "/jax/compilation_cache/cache_misses"
_HAS_COMPILED = "/jax/core/compile/backend_compile_duration"
_FAULT = "Error (reading|writing) persistent compilation cache entry for '([\\w.-]*)"


@functools.cache
def use_cache() -> None:
    """Use JAX's cache folder if it has one, or else the user's, unless the cache is turned off."""
    settings = jax.config.values
    limit = settings["jax_compilation_cache_max_size"]
    folder = (
        _folder(settings["jax_compilation_cache_dir"])
        if settings["jax_enable_compilation_cache"] and limit
        else None
    )
    if folder is None:
        jax.config.update("jax_enable_compilation_cache", False)
        return
    # A folder that the user named may serve other programs, so only their own limit trims it.
    if limit > 0 or not settings["jax_compilation_cache_dir"]:
        atexit.register(trim, folder, limit if limit > 0 else _MOST_BYTES)
    if settings["jax_compilation_cache_dir"]:
        _stamp_after_each_write(folder)
    # JAX's own trimming needs a lock package, and fails on entries that were written without it.
    jax.config.update("jax_compilation_cache_max_size", -1)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    if _LEAST_TIME_VARIABLE not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    _repair_on_warning(folder)


@contextlib.contextmanager
def borrowed_cache() -> Iterator[None]:
    """Use the cache for what is compiled inside, and leave JAX's settings as they were.

    This is for a library's own programs, in a process that is the user's.
    """
    settings = jax.config.values
    limit = settings["jax_compilation_cache_max_size"]
    is_wanted = settings["jax_enable_compilation_cache"] and limit
    changes: dict[str, Any] = {}
    if _LEAST_TIME_VARIABLE not in os.environ:
        changes["jax_persistent_cache_min_compile_time_secs"] = 0
    folder = _own_folder(limit) if is_wanted and not settings["jax_compilation_cache_dir"] else None
    if folder is not None:
        changes |= {"jax_compilation_cache_dir": str(folder), "jax_compilation_cache_max_size": -1}
    before = {name: settings[name] for name in changes}

    def configure(values: dict[str, Any]) -> None:
        for name, value in values.items():
            jax.config.update(name, value)
        if folder is not None:
            reset_cache()  # JAX looks for a folder only once.

    with warnings.catch_warnings():
        if folder is not None:
            _repair_on_warning(folder)
        configure(changes)
        try:
            yield
        finally:
            configure(before)


@functools.cache
def _own_folder(limit: int) -> Path | None:
    """The user's cache folder for jaxalloc, which is trimmed as the process ends."""
    folder = _folder(None)
    if folder is not None:
        atexit.register(trim, folder, limit if limit > 0 else _MOST_BYTES)
    return folder


def trim(folder: Path, limit: int) -> None:
    """Delete the entries that were used longest ago, until the rest fit."""
    with contextlib.suppress(OSError):
        entries = {path: path.stat() for path in folder.glob("*-cache")}
        last_use = {path: max(stat.st_atime, stat.st_mtime) for path, stat in entries.items()}
        kept_bytes = 0
        for path in sorted(entries, key=last_use.__getitem__, reverse=True):
            kept_bytes += entries[path].st_size
            if kept_bytes > limit:
                _delete(path)


def stamp(folder: Path) -> None:
    """Give each entry the file with its time of last use, where that is missing.

    JAX writes those only under a size limit. Another program that has a limit then cannot write
    to the folder while any entry lacks one.
    """
    now = time.time_ns().to_bytes(8, "little")
    with contextlib.suppress(OSError):
        names = set(os.listdir(folder))
        for name in names:
            if name.endswith("-cache") and _stamp_name(name) not in names:
                (folder / _stamp_name(name)).write_bytes(now)


def _stamp_after_each_write(folder: Path) -> None:
    """Stamp entries as they come, since the other program may be running too."""
    is_written = False

    def before_writing(event: str, **details: Any) -> None:
        nonlocal is_written
        is_written |= event == _WILL_WRITE

    def after_compiling(event: str, duration_secs: float, **details: Any) -> None:
        nonlocal is_written
        if is_written and event == _HAS_COMPILED:
            is_written = False
            stamp(folder)

    jax.monitoring.register_event_listener(before_writing)
    jax.monitoring.register_event_duration_secs_listener(after_compiling)
    atexit.register(stamp, folder)


def _stamp_name(entry: str) -> str:
    return entry.removesuffix("-cache") + "-atime"


def _delete(entry: Path) -> None:
    entry.unlink(missing_ok=True)
    entry.with_name(_stamp_name(entry.name)).unlink(missing_ok=True)


def _folder(given: str | None) -> Path | None:
    """The folder to use; `None` if it cannot be written or is not on this machine."""
    from platformdirs import user_cache_path

    if given and "://" in given:
        from urllib.parse import urlsplit
        from urllib.request import url2pathname

        url = urlsplit(given)
        if url.scheme != "file" or url.netloc not in ("", "localhost"):
            return None
        given = url2pathname(url.path)
    try:
        folder = Path(given or user_cache_path("jaxalloc"))
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


def _repair_on_warning(folder: Path) -> None:
    warnings.filterwarnings("always", message=_FAULT)
    warnings.showwarning = functools.partial(_repair, folder, warnings.showwarning)


def _repair(folder: Path, show: Any, message: Any, *details: Any, **more: Any) -> None:
    """JAX warns of a damaged entry and compiles again, but never writes over one that exists."""
    fault = re.match(_FAULT, str(message))
    if fault is None:
        return show(message, *details, **more)
    # The warning names only the function, so its other shapes go too.
    with contextlib.suppress(OSError):
        for path in folder.glob(f"{fault[2]}-*cache") if fault[1] == "reading" else ():
            _delete(path)

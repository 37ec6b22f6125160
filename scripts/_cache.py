"""Keep compiled programs between commands, as far as JAX's own settings allow."""

import atexit
import contextlib
import functools
import os
import re
import warnings
from pathlib import Path
from typing import Any

_MOST_BYTES = 2**29
_FAULT = "Error (reading|writing) persistent compilation cache entry for '([\\w.-]*)"


@functools.cache
def use_cache() -> None:
    """Use JAX's cache folder if it has one, or else the user's, unless the cache is turned off."""
    import jax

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
    # JAX's own trimming needs a lock package, and fails on entries that were written without it.
    jax.config.update("jax_compilation_cache_max_size", -1)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    warnings.filterwarnings("always", message=_FAULT)
    warnings.showwarning = functools.partial(_repair, folder, warnings.showwarning)


def keep_traced_programs() -> None:
    """Keep those in the cache too. Only a process that runs nothing but a command may."""
    import jax

    from jaxalloc.solvers import _programs

    if jax.config.values["jax_enable_compilation_cache"]:
        _programs.folder = Path(jax.config.values["jax_compilation_cache_dir"])


def trim(folder: Path, limit: int) -> None:
    """Delete the entries that were used longest ago, until the rest fit."""
    with contextlib.suppress(OSError):
        entries = {path: path.stat() for path in folder.glob("*-cache")}
        for path in sorted(
            entries, key=lambda path: -max(entries[path].st_atime, entries[path].st_mtime)
        ):
            if (limit := limit - entries[path].st_size) < 0:
                path.unlink(missing_ok=True)


def _folder(given: str | None) -> Path | None:
    from platformdirs import user_cache_path

    try:
        folder = Path(given or user_cache_path("jaxalloc"))
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


def _repair(folder: Path, show: Any, message: Any, *details: Any, **more: Any) -> None:
    """JAX warns of a damaged entry and compiles again, but never writes over one that exists."""
    fault = re.match(_FAULT, str(message))
    if fault is None:
        return show(message, *details, **more)
    # The warning names only the function, so its other shapes go too.
    with contextlib.suppress(OSError):
        for path in folder.glob(f"{fault[2]}-*cache") if fault[1] == "reading" else ():
            path.unlink(missing_ok=True)

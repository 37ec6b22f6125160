"""Refuse work that is too large for this machine, before it starts."""

import contextlib
import math
import os
from pathlib import Path

from jaxalloc._core.errors import InputError

FLOAT_BYTES = 8
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> float:
    """The most bytes that this process may use; infinite where the system does not say."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)


def require_memory(needed: float, work: str, remedy: str) -> None:
    """Raise an `InputError` unless so many bytes fit."""
    if needed > (limit := memory_limit()):
        raise InputError(
            f"{work} needs about {needed / 2**30:,.1f} GB of memory, and this process may use "
            f"{limit / 2**30:,.1f} GB. {remedy}"
        )

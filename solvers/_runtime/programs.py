"""Keep traced programs beside JAX's compiled ones, so that a later process traces nothing."""

import contextlib
import functools
import hashlib
import pickle
import sys
import zlib
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax

from jaxalloc._core.errors import InputError
from jaxalloc._io.atomic import atomic_path

_LIBRARIES = ("jax", "jaxlib", "equinox", "optax", "diffrax", "optimistix", "numpy")
# Set by the command line, whose functions depend on nothing but their arguments and this source.
folder: Path | None = None


def keep_traced_programs() -> None:
    """Keep them in JAX's cache folder. Only a process that runs nothing but a command may."""
    global folder
    if jax.config.values["jax_enable_compilation_cache"]:
        folder = Path(jax.config.values["jax_compilation_cache_dir"])


def stored(function: Callable[..., Any], arguments: Any) -> Callable[..., Any] | None:
    """The function for arguments of these shapes, exported by this or an earlier process."""
    if folder is None or jax.device_count() > 1:
        return None
    leaves, structure = jax.tree.flatten(arguments)
    return _program(function, structure, tuple(map(jax.typeof, leaves)))


@functools.cache
def _program(function: Callable[..., Any], structure: Any, shapes: tuple) -> Callable[..., Any]:
    words = (_source(), function.__module__, function.__qualname__, structure, shapes)
    path = Path(str(folder), f"traced-{hashlib.sha256(repr(words).encode()).hexdigest()}-cache")
    try:
        # The checksum of zlib tells a damaged entry, which is then written again.
        data, results = pickle.loads(zlib.decompress(path.read_bytes()))
    except (OSError, zlib.error):
        data, results = _export(function, structure, shapes)
        with contextlib.suppress(InputError), atomic_path(path) as draft:
            draft.write_bytes(zlib.compress(pickle.dumps((data, results))))
    exported = jax.export.deserialize(data)

    def program(*arguments: Any) -> Any:
        return jax.tree.unflatten(
            jax.tree.structure(results), exported.call(*jax.tree.leaves(arguments))
        )

    program.__name__ = function.__name__
    return program


def _export(function: Callable[..., Any], structure: Any, shapes: tuple) -> tuple[bytearray, Any]:
    found = []

    def flat(*leaves: Any) -> list[Any]:
        results = function(*structure.unflatten(leaves))
        found.append(jax.tree.map(lambda _: 0, results))
        return jax.tree.leaves(results)

    inputs = [jax.ShapeDtypeStruct(one.shape, one.dtype, weak_type=one.weak_type) for one in shapes]
    return jax.export.export(jax.jit(flat))(*inputs).serialize(), found[0]


@functools.cache
def _source() -> list[Any]:
    """What a traced program depends on: the libraries, the platform, and every line of jaxalloc."""
    roots = [
        Path(sys.modules[name].__file__ or "").parent for name in ("jaxalloc", "jaxalloc.solvers")
    ]
    sums = [zlib.crc32(path.read_bytes()) for root in roots for path in sorted(root.rglob("*.py"))]
    return [*map(version, _LIBRARIES), jax.default_backend(), sums]

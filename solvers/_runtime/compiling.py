"""`jax.jit` with the compiler settings that suit many small kernels."""

import functools
import gc
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jaxalloc._core.checks import is_staged
from jaxalloc._core.host import is_on_host, on_host, to_host
from jaxalloc.solvers._runtime import programs as _programs
from jaxalloc.solvers._runtime.cache import borrowed_cache

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Result = TypeVar("_Result")

# XLA's older emitters compile the search in two thirds of the time, and handing reductions to a
# library costs more than it saves on arrays this small.
_WISHES: dict[str, str | bool] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
}
# A command runs a program once. If no array is larger than this, it compiles for far longer than it
# runs, and so skips most optimisations.
_SMALL = 1024
_HASTY = (
    ("xla_backend_optimization_level", 0),
    ("xla_llvm_disable_expensive_passes", True),
    ("xla_cpu_parallel_codegen_split_count", 1),
)
# On small arrays the first level of optimisation runs as fast as the default, and compiles in two
# thirds of the time.
_BRISK = (("xla_backend_optimization_level", 1), *_HASTY[1:])
# `by_shapes` keeps so many answers, and with them the functions that their keys hold.
_REMEMBERED = 64


def compiled(function: _Function) -> _Function:
    """Compile with those settings, except inside a trace, where they are the caller's to choose."""
    plain = jax.jit(function)
    tuned = functools.cache(lambda program, more: jax.jit(program, compiler_options=_options(more)))

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if is_staged(arguments):
            return plain(*arguments)
        program = _programs.stored(function, arguments)
        is_brief = program and max(map(np.size, jax.tree.leaves(arguments))) <= _SMALL
        return tuned(program or function, _HASTY if is_brief else ())(*arguments)

    return cast(_Function, call)


def kernel(function: _Function) -> _Function:
    """Compile a function that code on the host calls, and return its results in NumPy there.

    The program is kept on disk, for the next process.
    """
    plain = jax.jit(function)
    calling = threading.local()

    @functools.wraps(function)
    def traced(*arguments: Any) -> Any:
        # Only a call that traces will compile, so only that pays for the settings.
        calling.stack.enter_context(_compiling())
        return function(*arguments)

    tuned = functools.cache(lambda more: jax.jit(traced, compiler_options=_options(more)))

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if not is_on_host():
            return plain(*arguments)
        more = _HASTY if jax.config.read("jax_disable_most_optimizations") else _BRISK
        with on_host(False), ExitStack() as calling.stack:
            return to_host(tuned(more)(*arguments))

    return cast(_Function, call)


def by_shapes(function: Callable[[Any], _Result]) -> Callable[[Any], _Result]:
    """Remember what a function finds from the structure and the shapes of a pytree alone."""

    @functools.lru_cache(_REMEMBERED)
    def of_shapes(structure: Any, shapes: tuple) -> _Result:
        return function(structure.unflatten(jax.ShapeDtypeStruct(*one) for one in shapes))

    @functools.wraps(function)
    def call(tree: Any) -> _Result:
        leaves, structure = jax.tree.flatten(tree)
        return of_shapes(structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))

    return call


@contextmanager
def _compiling() -> Iterator[None]:
    """Use the cache on disk, and pause the garbage collector, which takes a third of a trace."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        with borrowed_cache():
            yield
    finally:
        if was_collecting:
            gc.enable()


@functools.cache
def _options(more: tuple[tuple[str, Any], ...]) -> dict[str, Any]:
    """The settings that this version of XLA knows."""
    probe = jax.jit(lambda: None).lower()

    def is_known(options: dict[str, Any]) -> bool:
        try:
            probe.compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    wishes = _WISHES | dict(more)
    if is_known(wishes):
        return wishes
    return {name: value for name, value in wishes.items() if is_known({name: value})}

"""`jax.jit` with the compiler settings that suit many small kernels."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jaxalloc._checks import is_staged
from jaxalloc.solvers import _programs

_Function = TypeVar("_Function", bound=Callable[..., Any])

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


@functools.cache
def _options(more: tuple[tuple[str, Any], ...]) -> dict[str, Any]:
    """The settings that this version of XLA knows."""
    probe = jax.jit(lambda: None).lower()
    known = {}
    for name, value in (*_WISHES.items(), *more):
        try:
            probe.compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known

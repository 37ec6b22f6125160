"""Write a formula once, and run it in NumPy on the host or in JAX under a trace.

XLA takes about 15 ms to compile each fused operation, which NumPy runs in microseconds. So formulas
that both a search in Python and a compiled kernel need are written with `xp`. That is JAX's, except
inside `on_host`.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

_Tree = TypeVar("_Tree")


class _Namespace(threading.local):
    module: ModuleType = jnp

    def __getattr__(self, name: str) -> Any:
        return getattr(self.module, name)


_namespace = _Namespace()
if TYPE_CHECKING:
    import jax.numpy as xp
else:
    xp = _namespace
__all__ = ["xp"]


def is_on_host() -> bool:
    """Whether `xp` is NumPy."""
    return _namespace.module is np


@contextmanager
def on_host(is_wanted: bool = True) -> Iterator[None]:
    """Make `xp` NumPy in this thread, or JAX again. Like JAX, it then gives NaN without a word."""
    before = _namespace.module
    _namespace.module = np if is_wanted else jnp
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _namespace.module = before


def to_host(tree: _Tree) -> _Tree:
    """The same tree with NumPy arrays. Random keys have no such form, and stay."""

    def convert(leaf: Any) -> Any:
        is_key = isinstance(leaf, jax.Array) and not isinstance(leaf.dtype, np.dtype)
        return leaf if is_key else np.asarray(leaf)

    return jax.tree.map(convert, tree)


def while_loop(
    goes_on: Callable[[_Tree], Any], step: Callable[[_Tree], _Tree], now: _Tree
) -> _Tree:
    """`jax.lax.while_loop`, or Python's on the host, where shapes may change."""
    if not is_on_host():
        return jax.lax.while_loop(goes_on, step, now)
    while goes_on(now):
        now = step(now)
    return now


def without_derivative(value: _Tree) -> _Tree:
    """`jax.lax.stop_gradient`, which the host has no use for."""
    return value if is_on_host() else jax.lax.stop_gradient(value)

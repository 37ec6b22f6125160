"""Carry the parts of a user's module that are no arrays, such as its activation, through `jit`.

`jax.jit` takes only arrays as leaves. So each other leaf is wrapped where it stands, in a pytree
without leaves, and the module keeps its structure for `tree_at` and for gradients.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax


class StaticLeaf(eqx.Module):
    """A leaf that is part of the compiled program. A function can still be called."""

    value: Any = eqx.field(static=True)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.value(*arguments, **keywords)


def wrap_static(tree: Any) -> Any:
    """Wrap the leaves of any module in the tree, other than its arrays and floats."""

    def wrap(leaf: Any) -> Any:
        return leaf if eqx.is_array(leaf) or isinstance(leaf, float) else StaticLeaf(leaf)

    def is_module(node: Any) -> bool:
        return isinstance(node, eqx.Module)

    def wrap_inside(node: Any) -> Any:
        return jax.tree.map(wrap, node) if is_module(node) else node

    return jax.tree.map(wrap_inside, tree, is_leaf=is_module)


def unwrap_static(tree: Any) -> Any:
    """The inverse of `wrap_static`."""
    return jax.tree.map(
        lambda node: node.value if _is_wrapped(node) else node, tree, is_leaf=_is_wrapped
    )


def callable_pytree(function: Callable[..., Any]) -> Callable[..., Any]:
    """Any function or module as a pytree of arrays, which is called in the same way."""
    if jax.tree_util.all_leaves([function]):
        return jax.tree_util.Partial(function)
    wrapped = wrap_static(function)
    if isinstance(wrapped, jax.tree_util.Partial) and wrapped.func is _call_unwrapped:
        return wrapped
    leaves = filter(_is_wrapped, jax.tree.leaves(wrapped, is_leaf=_is_wrapped))
    if all(callable(leaf.value) for leaf in leaves):
        return wrapped
    return jax.tree_util.Partial(_call_unwrapped, wrapped)


def _call_unwrapped(function: Any, *arguments: Any) -> Any:
    return unwrap_static(function)(*arguments)


def _is_wrapped(node: Any) -> bool:
    return isinstance(node, StaticLeaf)

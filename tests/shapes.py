"""Check the shapes in jaxalloc's annotations on every call that a test makes in this process.

jaxtyping's own import hook also checks types. That would refuse the NumPy arrays which the same
formulas take on the host, and would slow down the many functions that have no shape to check.
"""

import ast
import functools
import inspect
import sys
import typing
from importlib.machinery import SourceFileLoader

from jaxtyping import AbstractArray, AnnotationError, Shaped, jaxtyped


def checked(function):
    """The function, which now refuses arguments and results whose shapes contradict its hints."""
    hints = {name: _shape_of(hint) for name, hint in function.__annotations__.items()}
    hints = {name: hint for name, hint in hints.items() if hint is not None}
    if not hints:
        return function
    signature = inspect.signature(function)

    @functools.wraps(function)
    def call(*arguments, **keywords):
        result = function(*arguments, **keywords)
        values = signature.bind(*arguments, **keywords).arguments | {"return": result}
        # Within one context, a dimension's name stands for one size.
        with jaxtyped("context"):
            for name, hint in hints.items():
                value = values.get(name)
                if not _fits(value, hint):
                    shapes = {key: getattr(values.get(key), "shape", None) for key in hints}
                    raise AssertionError(
                        f"{function.__qualname__}: {name} is not {hint.dim_str!r} in {shapes}"
                    )
        return result

    return call


def _fits(value, hint):
    try:
        return not hasattr(value, "dtype") or isinstance(value, hint)
    except AnnotationError:
        # A size such as "intervals+1", where nothing before it has said what the intervals are.
        return value.ndim == len(hint.dims)


def _shape_of(hint):
    """A hint's shape, for arrays of any library and dtype; `None` unless it has exactly one."""
    is_union = typing.get_origin(hint) in (typing.Union, type(int | None))
    shapes = {
        one.dim_str
        for one in (typing.get_args(hint) if is_union else [hint])
        if isinstance(one, type) and issubclass(one, AbstractArray)
    }
    return Shaped[typing.Any, shapes.pop()] if len(shapes) == 1 else None


class _Loader(SourceFileLoader):
    """Gives every function `checked` as its innermost decorator."""

    def get_code(self, name):
        tree = ast.parse(self.get_source(name))
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef):
                decorator = ast.Name("__checked__", ast.Load())
                node.decorator_list.append(ast.copy_location(decorator, node))
        return compile(tree, self.path, "exec", dont_inherit=True)

    def exec_module(self, module):
        module.__checked__ = checked
        super().exec_module(module)


class _Finder:
    def find_spec(self, name, path, target=None):
        if not name.startswith("jaxalloc."):
            return None
        for finder in sys.meta_path[sys.meta_path.index(self) + 1 :]:
            if spec := finder.find_spec(name, path, target):
                spec.loader = _Loader(name, spec.origin)
                return spec
        return None


def check_shapes():
    """Check each of jaxalloc's modules that is imported from now on."""
    sys.meta_path.insert(0, _Finder())

"""Import a package's public names on first use.

`--help` then loads no JAX, and an exact solve loads neither diffrax nor optax.
"""

import ast
from importlib import import_module
from typing import Any


def export(scope: dict[str, Any]) -> None:
    """Give a package's globals the names that its `__init__.py` imports for type checkers."""
    package = scope["__name__"]
    homes = {
        alias.name: node.module and "." * (node.level - 1) + node.module
        for node in ast.walk(ast.parse(scope["__loader__"].get_source(package)))
        if isinstance(node, ast.ImportFrom) and node.level
        for alias in node.names
    }

    def fetch(name: str) -> Any:
        if (package, name) == ("jaxalloc", "__version__"):
            return import_module("importlib.metadata").version("jaxalloc")
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        try:
            module = import_module(f".{homes[name] or name}", package)
        except AttributeError as error:
            # Python would take this for a missing name, and hide its cause.
            raise ImportError(f"{package}.{name} cannot be imported: {error}") from error
        return getattr(module, name) if homes[name] else module

    public = sorted(name for name, home in homes.items() if home)
    scope |= {"__getattr__": fetch, "__dir__": lambda: sorted(homes), "__all__": public}

"""What is released stays: add to public_names.txt freely, but never change or drop a line.

`python tests/test_public_names.py > tests/public_names.txt` writes the list anew.
"""

import dataclasses
import importlib
import inspect
from pathlib import Path

import equinox
import typer

from jaxalloc.scripts._main import app

PACKAGES = ("jaxalloc", "jaxalloc.plots", "jaxalloc.solvers", "jaxalloc.validation")


def public():
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            yield f"{package.__name__}.{name}", getattr(package, name)


def signature(function):
    whole = inspect.signature(function)
    bare = [
        one.replace(annotation=one.empty) for one in whole.parameters.values() if one.name != "self"
    ]
    return str(inspect.Signature(bare))


def describe(name, value):
    if not inspect.isclass(value):
        yield name + signature(value)
        return
    yield name
    if issubclass(value, equinox.Enumeration):
        yield from (f"{name}.{item}" for item in inspect.get_annotations(value))
        return
    own = {}
    for base in reversed(value.__mro__):
        own |= vars(base) if base.__module__.startswith("jaxalloc") else {}
    # The constructor that a dataclass generates for a result is no promise.
    if "def __init__" in inspect.getsource(value):
        yield name + signature(value.__init__)
    fields = (
        [one.name for one in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
    )
    for member in sorted({*own, *fields, *getattr(value, "__abstractvars__", ())}):
        if member == "__call__" or not member.startswith("_"):
            method = getattr(value, member, None)
            yield f"{name}.{member}{signature(method) if inspect.isfunction(method) else ''}"


def surface():
    for name, value in public():
        yield from describe(name, value)
    for name, command in sorted(typer.main.get_command(app).commands.items()):
        for parameter in command.params:
            flags = "/".join(parameter.opts + parameter.secondary_opts)
            default = "required" if parameter.required else f"default {parameter.default}"
            yield f"jaxalloc {name} {flags}, {default}"


def test_the_public_names_and_signatures_are_those_listed():
    assert list(surface()) == Path(__file__).with_name("public_names.txt").read_text().splitlines()


def test_every_public_name_has_a_docstring_and_is_in_the_reference():
    pages = (Path(__file__).parents[1] / "docs" / "api").glob("*.md")
    reference = [line for page in pages for line in page.read_text("utf-8").splitlines()]
    for name, value in public():
        assert value.__doc__ and not value.__doc__.startswith(value.__name__ + "("), name
        assert f"::: {name}" in reference, name


if __name__ == "__main__":
    print("\n".join(surface()))

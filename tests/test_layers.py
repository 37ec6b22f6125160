import ast
import re
from collections import Counter, defaultdict
from graphlib import TopologicalSorter
from os.path import commonprefix
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
LAYERS = ["jaxalloc", "solvers", "validation", "scripts"]


def module_name(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    return ".".join(("jaxalloc",) * (parts[0] != "jaxalloc") + parts)


def imported(path):
    """Every dotted name that a file imports, wherever in the file it does so."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            package = module_name(path).split(".")[: -node.level] if node.level else []
            base = ".".join([*package, *filter(None, [node.module])])
            yield from (base, *(f"{base}.{alias.name}" for alias in node.names))


SOURCES = [
    path
    for layer in LAYERS
    for path in (ROOT / layer).rglob("*.py")
    if path.resolve() == path.absolute()
]
IMPORTS = {
    module_name(path): {name for name in imported(path) if name.split(".")[0] == "jaxalloc"}
    for path in SOURCES
}
# The package names its subpackages for type checkers, and imports them only on use.
IMPORTS["jaxalloc.__init__"] -= {"jaxalloc.solvers", "jaxalloc.validation"}


def depth(name):
    second = (name + ".").split(".")[1]
    return LAYERS.index(second) if second in LAYERS else 0


def reached(start):
    found, waiting = set(), [name for name in IMPORTS if name.startswith(start)]
    assert waiting
    while waiting:
        new = IMPORTS.get(waiting.pop(), set()) - found
        found |= new
        waiting += new
    return found


def test_no_layer_imports_a_later_one():
    assert {depth(name) for name in IMPORTS} == {0, 1, 2, 3}
    upward = [
        (name, one) for name, names in IMPORTS.items() for one in names if depth(one) > depth(name)
    ]
    assert not upward


def test_no_modules_import_each_other():
    assert set(TopologicalSorter(IMPORTS).static_order()) >= set(IMPORTS)


def test_no_folders_import_each_other():
    """Of two neighbours in a folder, each a file or a whole folder, one imports the other."""
    neighbours = defaultdict(set)
    for importer, names in IMPORTS.items():
        if importer.endswith("__init__"):
            continue
        for name in names & set(IMPORTS):
            one, other = importer.split("."), name.split(".")
            parting = len(commonprefix([one, other])) + 1
            neighbours[".".join(one[:parting])].add(".".join(other[:parting]))
    assert "jaxalloc._io.tables" in neighbours["jaxalloc._io.files"]
    TopologicalSorter(neighbours).prepare()


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("jaxalloc.solvers._transcription", "jaxalloc.solvers._index"),
        ("jaxalloc.solvers._transcription", "jaxalloc._creators.levels"),
        ("jaxalloc.solvers._index", "jaxalloc.solvers._transcription"),
        ("jaxalloc.validation._lattice", "jaxalloc.solvers"),
        ("jaxalloc._policies.neural", "jaxalloc._creators.levels"),
    ],
)
def test_what_is_compared_stays_independent(one, other):
    assert not [name for name in reached(one) if name.startswith(other)]


def test_commands_read_no_private_attribute():
    read = {
        ast.unparse(node)
        for path in (ROOT / "scripts").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Attribute) and re.fullmatch(r"_[a-z]\w*", node.attr)
    }
    assert {name for name in read if not name.startswith("self.")} == {"os._exit"}


def test_commands_take_a_public_name_from_its_public_place():
    packages = ["jaxalloc", "jaxalloc.solvers", "jaxalloc.validation", "jaxalloc.plots"]
    homes = {name for package in packages for name in IMPORTS[f"{package}.__init__"]}
    public = homes - {*IMPORTS, *packages, "jaxalloc._core.lazy.export"}
    assert "jaxalloc._creators.problem.Problem" in public
    commands = [name for name in IMPORTS if name.startswith("jaxalloc.scripts")]
    assert not [(name, IMPORTS[name] & public) for name in commands if IMPORTS[name] & public]


def test_the_wheel_lists_every_package():
    import tomllib

    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert set(listed) == {name.rpartition(".")[0] for name in IMPORTS}


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name
        for path in SOURCES
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.ClassDef)
    )
    assert len(names) > 100
    assert not [name for name, uses in names.items() if uses > 1]

"""Imports point one way, and no package reaches into another's underscored names."""

import ast
import graphlib

import pytest

import jaxhash
from tests.support import ROOT

CORE = ["base", "solvers", "data", "retrieval", "methods", "models"]
WINGS = ["readers", "images", "store", "experiment", "cli", "sweep"]
LAYERS = CORE + WINGS
APART = {"data": {"solvers"}, "retrieval": {"solvers"}}
PURE, OUTWARD = {"solvers", "methods"}, {"optuna", "tqdm", "matplotlib", "pathlib"}
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text("utf-8")
    for path in (ROOT / "jaxhash").glob("*/**/*.py")
    if path.name != "__main__.py"
}


def imports(tree):
    """Each imported name in full. One taken from `jaxhash` itself is traced to its home."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            for name in (alias.name for alias in node.names):
                if node.module == "jaxhash" and name in jaxhash.__all__:
                    yield getattr(getattr(jaxhash, name), "__module__", "jaxhash.models")
                elif name != "__version__":
                    yield f"{node.module}.{name}"


def faults(module, source):
    here, tree = module.split("."), ast.parse(source)
    forbidden = {*LAYERS[LAYERS.index(here[1]) + 1 :], *APART.get(here[1], ())}
    for name in imports(tree):
        parts = name.split(".")
        if parts[0] != "jaxhash":
            if here[1] in PURE and parts[0] in OUTWARD:
                yield name
            continue
        owners = [parts[:place] for place, part in enumerate(parts) if part.startswith("_")]
        if (
            len(parts) == 1
            or parts[1] in {"migrations", *forbidden}
            or any(x != here[: len(x)] for x in owners)
        ):
            yield name
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and node.attr == "_data" and here[1] != "models":
            yield node.attr


def test_the_package_keeps_its_layers():
    assert {module.split(".")[1] for module in SOURCES} == set(LAYERS)
    assert {x.name for x in (ROOT / "jaxhash").glob("*.py")} == {
        "__init__.py",
        "__main__.py",
        "migrations.py",
    }
    assert [(x, fault) for x in SOURCES for fault in faults(x, SOURCES[x])] == []


@pytest.mark.parametrize(
    "source",
    [
        "from jaxhash import fit",
        "from jaxhash import sweep",
        "import jaxhash",
        "import jaxhash.cli",
        "def later():\n    from jaxhash.readers.load import load_dataset",
        "from jaxhash.retrieval._search import search",
        "from jaxhash.retrieval import _search",
        "from jaxhash.base.checks import _BYTES_AT_ONCE",
        "import optuna",
        "trainer._data",
    ],
)
def test_a_breach_is_caught(source):
    assert list(faults("jaxhash.methods.new", source))


def test_no_modules_import_each_other():
    """Imports inside functions count too."""

    def modules(source):
        names = list(imports(ast.parse(source)))
        return {*names, *(name.rpartition(".")[0] for name in names)} & SOURCES.keys()

    graph = {module: modules(source) - {module} for module, source in SOURCES.items()}
    assert graph["jaxhash.methods.boosting"] >= {"jaxhash.methods.s2dhmlr"}
    graphlib.TopologicalSorter(graph).prepare()  # raises CycleError, with the circle


def test_the_tests_folders_mirror_the_packages():
    folders = {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")}
    assert folders == {*LAYERS, "released"}

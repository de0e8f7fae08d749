"""Imports point one way, and no package reaches into another's underscored names."""

import ast

import pytest

import jaxhash
from tests.support import ROOT

ORDER = "base solvers data images retrieval training methods networks models collection experiment"
LAYERS = [*ORDER.split(), "compare", "sweep", "cli"]
APART = {"data": {"solvers"}, "retrieval": {"solvers", "images"}, "sweep": {"compare"}}
PURE, OUTWARD = {"solvers", "training", "methods"}, {"optuna", "tqdm", "matplotlib", "pathlib"}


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
        if len(parts) == 1 or parts[1] in forbidden or any(x != here[: len(x)] for x in owners):
            yield name
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and node.attr == "_data" and here[1] != "models":
            yield node.attr


def test_the_package_keeps_its_layers():
    for path in (ROOT / "jaxhash").glob("*/**/*.py"):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        if path.name != "__main__.py":
            assert list(faults(module, path.read_text())) == [], module
    assert {x.name for x in (ROOT / "jaxhash").glob("*.py")} == {"__init__.py", "__main__.py"}


@pytest.mark.parametrize(
    "source",
    [
        "from jaxhash import fit",
        "from jaxhash import sweep",
        "import jaxhash",
        "import jaxhash.cli",
        "from jaxhash.retrieval.bits import pack",
        "from jaxhash.retrieval import _bits",
        "from jaxhash.base.checks import _BYTES_AT_ONCE",
        "import optuna",
        "trainer._data",
    ],
)
def test_a_breach_is_caught(source):
    assert list(faults("jaxhash.methods.new", source))

"""Imports point one way."""

import ast

from tests.support import ROOT

ORDER = [
    "solvers",
    "data",
    "retrieval",
    "methods",
    "_model",
    "_model_file",
    "_fitting",
    "_transformer",
    "sweep",
    "compare",
    "cli",
]
OUTWARD = {"optuna", "tqdm", "matplotlib", "pathlib"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            names = (
                [node.module] if isinstance(node, ast.ImportFrom) else [x.name for x in node.names]
            )
            yield from (name.removeprefix("jaxhash.").split(".")[0] for name in names)


def test_no_layer_imports_a_higher_one():
    package = ROOT / "jaxhash"
    entries = {package / "__init__.py", *package.rglob("__main__.py")}
    for path in set(package.rglob("*.py")) - entries:
        layer = path.relative_to(package).parts[0].removesuffix(".py")
        forbidden = set(ORDER[ORDER.index(layer) + 1 :] if layer in ORDER else ORDER)
        forbidden |= OUTWARD if layer in ("solvers", "methods") else set()
        forbidden |= {"solvers"} if layer in ("data", "retrieval") else set()
        assert forbidden.isdisjoint(imports(path)), path

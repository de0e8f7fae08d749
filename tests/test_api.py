"""`help()` explains every public name, and docs/api.md agrees with the code."""

import ast
import importlib
import inspect
import re
import textwrap
from typing import Any

import pytest

import jaxhash
from jaxhash.methods.registry import METHODS, taking
from tests.support import ROOT

PAGE = (ROOT / "docs/api.md").read_text("utf-8")
PURE = [f"jaxhash.methods.{name}" for name in ("s2dhmlr", "boosting", "refinement")]
PURE += [f"jaxhash.solvers.{name}" for name in ("dcc", "kernel", "ridge", "sylvester")]
GENERAL = ["jaxhash", "jaxhash.data", "jaxhash.retrieval"]


def exported(module_name):
    module = importlib.import_module(module_name)
    return {name: getattr(module, name) for name in module.__all__}


def public():
    """Each public function, class and method, under the first name that it has."""
    found = {}
    for module in GENERAL + PURE:
        for name, value in exported(module).items():
            if callable(value):
                found.setdefault(value, f"{module}.{name}")
            is_open = inspect.isclass(value) and value is not jaxhash.Method
            for member, method in vars(value).items() if is_open else ():
                if inspect.isfunction(method) and not member.startswith("_"):
                    found.setdefault(method, f"{module}.{name}.{member}")
    return [pytest.param(value, id=name) for value, name in found.items()]


def declared(value):
    """The annotations as written, by argument or field. Aliases may hold `Any` deep inside."""
    (node,) = ast.parse(textwrap.dedent(inspect.getsource(value))).body
    if isinstance(node, ast.ClassDef):
        fields = {x.target.id: x.annotation for x in node.body if isinstance(x, ast.AnnAssign)}
        node = next((x for x in node.body if getattr(x, "name", "") == "__init__"), None)
        if node is None:
            return fields
    arguments = [x for x in ast.walk(node.args) if isinstance(x, ast.arg) and x.arg != "self"]
    return {x.arg: x.annotation for x in arguments} | {"return": node.returns}


def table(heading):
    """The cells of the table under a heading."""
    section = PAGE.split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return [line.strip("| ").split(" | ") for line in section.splitlines() if line[:3] == "| `"]


def quoted(text):
    return re.findall(r"`([^`]+)`", text)


@pytest.mark.parametrize("value", public())
def test_help_gives_types_arguments_and_an_example(value):
    annotations, text = declared(value), value.__doc__ or ""
    if value is jaxhash.Method:  # whose other fields are private
        annotations = {name: annotations[name] for name in ("name", "title")}
    vague = [x for x, y in annotations.items() if not y or re.search(r"\bAny\b", ast.unparse(y))]
    vague += [x for x, y in inspect.get_annotations(inspect.unwrap(value)).items() if y is Any]
    assert vague == []
    entries = " ".join(re.findall(r"^\s+([*\w, ]+):\s", text, re.MULTILINE))
    assert set(annotations) - {"return"} - set(re.findall(r"\w+", entries)) == set()
    if not inspect.isclass(value) and ast.unparse(annotations["return"]) != "None":
        assert "Returns:" in text
    assert ">>> " in text


def test_the_page_lists_the_general_names():
    listed = {x.split("(")[0] for row in table("`jaxhash`") for x in quoted(row[0])}
    names = set(jaxhash.__all__)
    for module in GENERAL[1:]:
        prefix = module.removeprefix("jaxhash.")
        names |= {f"{prefix}.{x}" for x in exported(module) if x not in jaxhash.__all__}
    assert listed == names


@pytest.mark.parametrize("module", PURE)
def test_the_page_lists_the_pure_functions(module):
    (row,) = (row for row in table("Pure functions") if row[0] == f"`{module}`")
    assert set(quoted(" ".join(row[1:]))) == set(exported(module))


@pytest.mark.parametrize(
    "shown",
    [x for row in table("`jaxhash`") for x in quoted(row[0]) if "(" in x],
    ids=lambda shown: shown.split("(")[0],
)
def test_the_page_shows_real_signatures(shown):
    """`...` stands for any run of arguments."""
    name = shown.split("(")[0]
    parameters = inspect.signature(getattr(jaxhash, name)).parameters.values()
    bare = inspect.Signature([x.replace(annotation=x.empty) for x in parameters])
    assert re.fullmatch(
        re.escape(shown).replace(r"\.\.\.", ".+"), name + str(bare).replace("'", '"')
    )


def options_in(text):
    """Each `name=default` [low, high] in a cell, as its default and its range."""
    return {
        name: (ast.literal_eval(default), tuple(ast.literal_eval(search or "()")) or None)
        for name, default, search in re.findall(r"`(\w+)=([^`]+)`(?: (\[.+?\]))?", text)
    }


def declared_options(method):
    return {
        name: (option.default, option.search and pytest.approx(option.search, rel=0.02))
        for name, option in method.options.items()
    }


def test_the_page_gives_each_methods_options_defaults_and_ranges():
    shown, on_views = {}, {}
    for names, text in table("Methods and their options"):
        options = {"normalize": (True, None), "standardize": ("auto", None)}
        if "(kernel)" in names:
            options |= {"anchors": (1000, None), "width": (1, None), "move_anchors": (True, None)}
            options["sigma"] = None, None
        if inherited := re.match(r"Those of `([\w-]+)`(, unsearched)?", text):
            for name, (default, search) in shown[inherited[1]].items():
                options[name] = default, None if inherited[2] else search
        options |= options_in(text)
        options |= {"correct_labels": (False, None)} if METHODS[quoted(names)[0]].supervised else {}
        shown |= dict.fromkeys(quoted(names), options)
    assert "`normalize=True`" in PAGE and "`anchors=1000`, `width=1` and `sigma=None`" in PAGE
    assert "`move_anchors=True`" in PAGE
    assert shown == {name: declared_options(method) for name, method in METHODS.items()}

    for names, text in table("Methods for several views"):
        for name in quoted(names):
            inherited = shown.get(name, {"normalize": (True, None), "standardize": ("auto", None)})
            on_views[name] = inherited | options_in(text) | {"correct_labels": (False, None)}
            if not taking(2)[name].supervised:
                del on_views[name]["correct_labels"]
    assert on_views == {name: declared_options(x) for name, x in taking(2).items()}

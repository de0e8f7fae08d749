"""From a Python call's arguments to the data, methods and settings that a command would have."""

import importlib
import os
import runpy
import secrets
import sys
import traceback
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields, replace
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from typing import Any, TypeGuard, TypeVar

import jax
import numpy as np

from jaxhash.base.errors import Caution, InputError, Message, message, refuse_unused, renaming
from jaxhash.base.progress import Report
from jaxhash.base.text import some, suggestion
from jaxhash.data import Dataset
from jaxhash.data.labels import parsed_labels
from jaxhash.data.views import as_given
from jaxhash.experiment.settings import PYTHON_NAMES, ProtocolSettings, TrainingData, read
from jaxhash.methods import registry
from jaxhash.methods.method import Method
from jaxhash.readers.label_files import with_column
from jaxhash.readers.options import label_file

Chosen = TypeVar("Chosen", bound=ProtocolSettings)
_compiled: set[tuple[str, str | None]] = set()  # the names and versions of users' methods so far
_siblings: set[str] = set()  # the modules that the latest file of a method imported from its folder


def data_and_settings(
    kind: type[Chosen], features: Any, labels: Any, keywords: dict[str, Any]
) -> tuple[Dataset, Chosen]:
    """A keyword that is not a setting is one of the methods' options, which then stays fixed."""
    names = {field.name for field in fields(kind)} - {"data", "features", "labels"}
    groups = keywords.get("groups")
    if not isinstance(groups, str | os.PathLike):  # the values, which are data and not a setting
        keywords = keywords | {"groups": None}
    given = {name: _plain(value) for name, value in keywords.items()}
    if "features_key" in given:  # `features` is taken
        given["features"] = given.pop("features_key")
    if isinstance(given.get("views"), dict):
        given["views"] = [f"{name}={source}" for name, source in given["views"].items()]
    options = {x: given.pop(x) for x in [*given] if x not in names and x != "features"}
    known = set(registry.OPTION_NAMES)

    def loaded(method: Any) -> Any:
        """A user's file runs only once. Built-in names stay as they are."""
        if isinstance(method, list):
            return [loaded(each) for each in method]
        if callable(method) or _names_code(method):
            method = resolve_method(method)
            known.update(method.options, method.fixed)
        return method

    given |= {x: loaded(given[x]) for x in ("method", "methods", "sensitivity_of") if x in given}
    if unknown := [name for name in options if name not in known]:
        advice = suggestion(unknown[0], sorted(names), also=sorted(known))
        raise InputError(f"there is no setting {unknown[0]!r}: {advice}, or a method's options")
    given["options"] = (given.get("options") or {}) | options
    if isinstance(features, str | os.PathLike):
        with renaming(PYTHON_NAMES):
            given |= {"data": _plain(features), "labels": _plain(labels)}
            settings = read(kind, None, given)
            dataset = settings.load()
        notes = (x.renamed(PYTHON_NAMES) if isinstance(x, Message) else x for x in dataset.notes)
        groups = dataset.groups if settings.groups else groups
        return replace(dataset, notes=tuple(notes), groups=groups), settings
    marker = given.pop("unlabelled", None)
    with renaming(PYTHON_NAMES):
        reading = {field.name: given.get(field.name) for field in fields(TrainingData)}
        refuse_unused(reading, "on this data, since it says how to read a file")
    return _dataset(features, labels, marker, groups), read(
        kind, None, given | {"data": "your data"}
    )


def _dataset(features: Any, labels: Any, marker: object, groups: Any) -> Dataset:
    dataset = as_given(features, labels, groups)
    if not isinstance(dataset, Dataset):
        dataset = Dataset(dataset, None)
    if labels is not None:
        dataset = replace(dataset, labels=labels, classes=None)
    if dataset.labels is None:
        raise InputError("the labels are missing: give them as the second argument")
    parsed: Any = parsed_labels(dataset.labels, "labels", marker, dataset.classes)
    if isinstance(groups, str | os.PathLike):
        if (path := label_file(groups)) is None:
            fault = "{groups} must be a value for each row, or a file, and there is no file {!r}"
            raise InputError(message(fault, os.fspath(groups)))
        dataset = with_column(dataset, "groups", path)
    elif groups is not None:
        dataset = replace(dataset, groups=groups)
    return replace(dataset, labels=parsed)


def _plain(value: Any) -> Any:
    """As a TOML file would give it."""
    if isinstance(value, dict):
        return {name: _plain(each) for name, each in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, tuple | list | range):
        return [_plain(each) for each in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def versioned(methods: Sequence[Method], say: Report) -> list[Method]:
    """The methods for one call. One with no version gets one that no other call has.

    JAX knows a function by its identity, so after an edit to something that the function reads it
    would go on with the program that it has. All programs are dropped when a version is new.
    """
    if names := list(dict.fromkeys(x.name for x in methods if x.version is None)):
        said = f"note: earlier results of {some(names)} are not reused: to resume, give "
        say(Caution(said + 'define_method or define_head a version, such as version="1"'))
    methods = [_with_version(x, x.version or new_version()) for x in methods]
    own = {(x.name, x.version) for x in methods if not _is_made_of_ours(x)}
    if not own <= _compiled:
        jax.clear_caches()
        _compiled.update(own)
    return methods


def new_version() -> str:
    return f"none ({secrets.token_hex(4)})"


def _with_version(method: Method, version: str) -> Method:
    other = method.for_views
    if method.version is not None and (other is None or other.version is not None):
        return method
    return replace(method, version=version, for_views=other and _with_version(other, new_version()))


def _is_made_of_ours(method: Method) -> bool:
    return str(getattr(method.definition, "__module__", "")).startswith("jaxhash.")


def resolve_method(value: object) -> Method:
    """The method of a built-in name, of `FILE.py:NAME` or of `MODULE:NAME`, or the one given.

    This runs code, so the text must be the user's own, and never come from a stored file.
    """
    if not _names_code(value):
        return registry.find(value)
    source, _, name = (f"{value}:" if value.endswith(".py") else value).rpartition(":")
    defined = _names_in(source)
    if isinstance(found := defined.get(name), Method):
        return found
    if name in defined:
        raise InputError(f"{value} is not a method: put @jaxhash.define_method() above a function")
    methods = [key for key, each in defined.items() if isinstance(each, Method)]
    if not methods:
        raise InputError(f"{source} has no method: put @jaxhash.define_method() above a function")
    if not name:
        raise InputError(f"name the method after the file, as in {source}:{methods[0]}")
    raise InputError(f"{source} has no method {name!r}: {suggestion(name, methods, 'it has')}")


def _names_code(value: object) -> TypeGuard[str]:
    return isinstance(value, str) and (":" in value or value.endswith(".py"))


def _names_in(source: str) -> Mapping[str, object]:
    path, is_file = Path(source).expanduser().absolute(), source.endswith(".py")
    if is_file and not path.is_file():
        raise InputError(f"there is no file {source} to take the method from")
    if not is_file and not all(part.isidentifier() for part in source.split(".")):
        raise InputError(f"a method is given as FILE.py:NAME or MODULE:NAME, not from {source!r}")
    folder = path.resolve().parent if is_file else Path.cwd()
    try:
        with _importing_from(folder):
            if is_file:
                return runpy.run_path(str(path), run_name="jaxhash_method")
            return vars(importlib.import_module(source))
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        modules = [x for x in frames if x.name == "<module>" and x.filename.endswith(".py")]
        place = f" ({modules[0].filename}, line {modules[0].lineno})" if modules else ""
        fault = f"cannot load {source}{place}: {type(error).__name__}: "
        raise InputError(Message(fault, error)) from error


@contextmanager
def _importing_from(folder: Path) -> Iterator[None]:
    """A block that finds the folder's modules first, and reads them anew from their source."""
    while _siblings:
        sys.modules.pop(_siblings.pop(), None)
    importlib.invalidate_caches()
    finder, was_listed = _SiblingFinder(folder), str(folder) in sys.path
    sys.path.insert(0, str(folder))
    sys.meta_path.insert(0, finder)
    try:
        yield
    finally:
        sys.meta_path.remove(finder)
        sys.path.remove(str(folder))
        if _siblings and not was_listed:  # for workers, and for imports within functions
            sys.path.append(str(folder))


class _SiblingFinder:
    """Python trusts cached bytecode if an edit kept the file's size and its time in seconds."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def find_spec(self, name: str, path: Any, target: object = None) -> ModuleSpec | None:
        own = self.folder / name.split(".")[0]
        spec = None if own.name == "jaxhash" else PathFinder.find_spec(name, path)
        if spec is None:
            return None
        place = Path(spec.origin or next(iter(spec.submodule_search_locations or ()), ""))
        if place != own.with_suffix(".py") and not place.is_relative_to(own):
            return None
        _siblings.add(name)
        if place.suffix != ".py":
            return None
        spec.loader = _SourceLoader(name, str(place))
        return spec


class _SourceLoader(SourceFileLoader):
    def path_stats(self, path: str) -> Mapping[str, Any]:
        raise OSError  # which tells `importlib` neither to read bytecode nor to write it

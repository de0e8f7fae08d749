"""Pickles that outlast a release. They hold a public name and a file, and no module of ours."""

import operator
import pkgutil
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any


class PublicName:
    """Stands in a pickle for a class, by the name that users know it by, and not by its module."""

    def __init__(self, kind: type) -> None:
        self._kind = kind

    def __reduce__(self) -> tuple[Any, ...]:
        if self._kind.__module__.startswith("jaxhash."):
            return pkgutil.resolve_name, (f"jaxhash:{self._kind.__name__}",)
        return next, (iter([self._kind]),)  # a user's subclass is pickled as usual


def through_file(value: Any, save: Callable[[Path], object], *more: object) -> tuple[Any, ...]:
    """A `__reduce__` that keeps what `save` writes. The class's `_unpickled` gets those bytes."""
    with tempfile.TemporaryDirectory() as folder:
        save(path := Path(folder, "pickled"))
        method = operator.methodcaller("_unpickled", path.read_bytes(), *more)
    return method, (PublicName(type(value)),)


@contextmanager
def as_file(data: bytes) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "pickled").write_bytes(data)
        yield Path(folder, "pickled")


class _FormerModules(MetaPathFinder, Loader):
    """Supplies the modules that earlier pickles name. Python asks it only for what is missing."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        is_former = name.startswith("jaxhash.") and migration("was_a_module")(name)
        return ModuleSpec(name, self, is_package=True) if is_former else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(migration("moved"), module.__name__)


def open_earlier_pickles() -> None:
    sys.meta_path.append(_FormerModules())


def migration(name: str) -> Any:
    """Something from `jaxhash.migrations`, which is imported only when an earlier format is met."""
    return pkgutil.resolve_name(f"jaxhash.migrations:{name}")

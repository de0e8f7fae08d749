"""What a user's method is made of: its functions, its classes and the values that they read.

Stored trials and cells carry a digest of these, so that an edit is never shown an old figure. It is
taken from the code that is loaded, not from a file, and so it holds in a notebook too. Comments,
docstrings and the layout of the source do not count. Installed libraries count by name only.
"""

import dataclasses
import dis
import hashlib
import importlib
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from os import PathLike
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import jax
import numpy as np

from jaxhash.base.archive import fingerprint

_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, np.generic, PathLike)
_WRITES = {"STORE_SUBSCR", "append", "extend", "add", "update", "setdefault"}
_NOT_BEHAVIOUR = {"__doc__", "__module__", "__qualname__", "__firstlineno__", "__annotations__"}
_NOT_BEHAVIOUR |= {"__slotnames__"}  # which a class gains when one of its objects is pickled
_logs: dict[int, object] = {}  # by id; holding them keeps the ids from being used again


def digest(definition: object, *others: object) -> str:
    """Ten hexadecimal digits that change with a function, with all it uses, and with `others`."""
    parts = _Reader(definition).parts((definition, others))
    text = "\n".join(x.__name__ if isinstance(x, type) else x for x in parts)
    return hashlib.sha256(text.encode("utf-8", "backslashreplace")).hexdigest()[:10]


def classes(definition: object) -> dict[str, type]:
    """The user's classes that a function can reach, by name."""
    return {x.__name__: x for x in _Reader(definition).parts(definition) if isinstance(x, type)}


def notice_logs(definition: object) -> None:
    """Call this before the function first runs.

    An empty list, dict or set that the function writes to is a log or a cache, and not a setting.
    """
    classes(definition)


class _Reader:
    def __init__(self, definition: object) -> None:
        # The method's own package is the user's code, even if it is installed.
        self._package = str(getattr(definition, "__module__", "")).split(".")[0]
        self._seen: dict[int, object] = {}

    def parts(self, value: Any) -> Iterator[str | type]:
        """Text for everything that the value depends on, and the user's classes themselves."""
        if isinstance(value, _PLAIN):
            yield repr(value)
        elif isinstance(value, np.ndarray | jax.Array):
            yield _array_digest(value)
        elif isinstance(value, set | frozenset):
            yield from sorted(repr(list(self.parts(member))) for member in value)
        elif id(value) not in self._seen and id(value) not in _logs:
            if type(value) is not tuple:  # equal tuples are sometimes one object, and sometimes two
                self._seen[id(value)] = value
            if isinstance(value, type) and self._is_users(value.__module__):
                yield value
            for part in self._made_of(value):
                yield from self.parts(part)

    def _made_of(self, value: Any) -> list[object]:
        if isinstance(value, FunctionType) and self._is_users(value.__module__):
            return [value.__defaults__, value.__kwdefaults__, *self._used_by(value)]
        if isinstance(value, CodeType):
            steps = (x for x in dis.get_instructions(value) if x.opname != "NOP")
            return [(step.opname, step.argval) for step in steps]
        if isinstance(value, type):
            own = vars(value).items() if self._is_users(value.__module__) else ()
            members = [x for x in own if x[0] not in _NOT_BEHAVIOUR]
            return [value.__name__, *members, *(value.__bases__ if own else ())]
        if isinstance(value, ModuleType):  # `_used_by` finds what is used of it
            return [value.__name__]
        if isinstance(value, Mapping | list | tuple):
            return [type(value), len(value), *(value.items() if hasattr(value, "items") else value)]
        if isinstance(value, partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, property):
            return [value.fget]
        if hasattr(value, "__wrapped__"):  # such as a jitted function
            return [value.__wrapped__]
        if isinstance(value, FunctionType):  # a library's, which may hold a user's settings
            return [value.__module__, value.__qualname__, *_closure(value).values()]
        is_record = dataclasses.is_dataclass(value) or isinstance(value, SimpleNamespace)
        has_state = is_record or callable(value) or self._is_users(type(value).__module__)
        state = getattr(value, "__dict__", {}) if has_state else {}
        return [type(value), getattr(value, "__name__", None), *state.items()]

    def _used_by(self, function: FunctionType) -> list[object]:
        """Its code, and each outer value that the code names, also within the user's modules."""
        steps = list(_instructions(function.__code__))
        names = dict.fromkeys(x.argval for x in steps if x.opcode in dis.hasname)
        loaded = (x.argval for x in steps if x.opname in ("LOAD_GLOBAL", "LOAD_NAME"))
        used: list[Any] = [function.__globals__.get(name) for name in dict.fromkeys(loaded)]
        used += _closure(function).values()
        for name in (x.argval for x in steps if x.opname == "IMPORT_NAME"):
            with suppress(ImportError, ValueError):  # the function itself will report that
                used += map(importlib.import_module, (name, name.split(".")[0]))
        modules: set[ModuleType] = set()
        for value in used:  # which grows, as modules hold further modules
            is_new = isinstance(value, ModuleType) and value not in modules
            if is_new and self._is_users(value.__name__):
                modules.add(value)
                used += (vars(value)[name] for name in names if name in vars(value))
        if not _WRITES.isdisjoint([*names, *(x.opname for x in steps)]):
            _logs.update({id(x): x for x in used if type(x) in (list, dict, set) and not x})
        return [function.__code__, *used]

    def _is_users(self, module: str | None) -> bool:
        package = str(module).split(".")[0]
        if package == "jaxhash" or package in sys.stdlib_module_names - {"__main__"}:
            return False
        path = getattr(sys.modules.get(package), "__file__", None) or ""
        return package in (self._package, "__main__") or not path.startswith(_INSTALLED)


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """Those of a function, and of the functions within it."""
    for step in dis.get_instructions(code):
        yield from _instructions(step.argval) if isinstance(step.argval, CodeType) else [step]


def _closure(function: FunctionType) -> dict[str, object]:
    values = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # it has no value yet
            values[name] = cell.cell_contents
    return values


def _array_digest(array: Any) -> str:
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    array = np.asarray(array)
    return repr(array.tolist()) if array.dtype.hasobject else fingerprint(array.ravel().view("u1"))

"""The errors that jaxhash raises on purpose, and the messages of errors, warnings and notes.

A message that names an argument keeps that name as data. Python callers read `train_size`, and the
commands, which print these errors without a traceback, spell the same name as a flag.
"""

import importlib
import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from string import Formatter
from types import ModuleType
from typing import NamedTuple, Self


class Keyword(NamedTuple):
    """An argument that a message names, and perhaps a value for it."""

    name: str
    value: object = None  # text in capitals, such as "KEY", stands for a value of the user's

    def __str__(self) -> str:
        if self.value is None:
            return self.name
        is_quoted = isinstance(self.value, str) and not self.value.isupper()
        return f'{self.name}="{self.value}"' if is_quoted else f"{self.name}={self.value}"


class Message(str):
    """Text as a Python caller reads it, which remembers the arguments that it names.

    Join messages with `+` or `message`. An f-string gives plain text, and so loses the names.
    """

    parts: tuple[str | Keyword, ...]

    def __new__(cls, *parts: object) -> Self:
        flat = tuple(x for part in parts for x in _parts_of(part))
        self = super().__new__(cls, "".join(map(str, flat)))
        self.parts = flat
        return self

    def __add__(self, other: str) -> "Message":
        return Message(self, other)

    def __radd__(self, other: str) -> "Message":
        return Message(other, self)

    def spelt(self, spell: Callable[[Keyword], str]) -> str:
        """The text with each argument written in another way, such as a flag."""
        return "".join(spell(x) if isinstance(x, Keyword) else x for x in self.parts)

    def renamed(self, names: Mapping[str, str]) -> "Message":
        """For a caller whose own arguments have other names than those of the function it calls."""

        def rename(part: str | Keyword) -> str | Keyword:
            if isinstance(part, Keyword):
                return part._replace(name=names.get(part.name, part.name))
            return part

        return type(self)(*map(rename, self.parts))


class Caution(Message):
    """A note or a line of a report that tells of a possible fault. It is logged as a warning."""


def _parts_of(part: object) -> tuple[str | Keyword, ...]:
    if isinstance(part, BaseException) and len(part.args) == 1:
        part = part.args[0] if isinstance(part.args[0], Message) else part
    if isinstance(part, Message):
        return part.parts
    return (part if isinstance(part, Keyword) else str(part),)


def message(template: str, *values: object) -> Message:
    """Fill in a template, in which `{name}` and `{name:value}` are arguments.

    Each `{}` or `{!r}` takes the next of the `values`, which may be a `Keyword`, another message or
    an error. Pass users' text in that way, and never as a part of the template.

    >>> print(message("{!r} has no labels: pass {labels:KEY} or {labels:none}", "{a}.npz"))
    '{a}.npz' has no labels: pass labels=KEY or labels="none"
    """
    parts, remaining = list[object](), iter(values)
    for text, name, detail, conversion in Formatter().parse(template):
        parts.append(text)
        if name:
            parts.append(Keyword(name, _LITERALS.get(str(detail), detail or None)))
        elif name is not None:
            value = repr(next(remaining)) if conversion else next(remaining)
            parts.append(format(value, detail) if detail else value)
    return Message(*parts)


_LITERALS = {"True": True, "False": False, "0": 0, "1": 1, "-1": -1}


class InputError(ValueError):
    """The data, a file or a setting cannot be used. The message names the cause.

    >>> import jaxhash
    >>> jaxhash.load_dataset("digits", items="cells")
    Traceback (most recent call last):
    jaxhash.base.errors.InputError: digits: items must be 'rows' or 'columns', not 'cells'
    """


class NumericalError(InputError):
    """Training gave no usable hash function for these data and settings.

    A sweep records such a trial as failed and goes on. Catching `InputError` catches this too.

    >>> import jaxhash
    >>> try:
    ...     jaxhash.fit(0, [[1.0, 2.0]] * 20, [0, 1] * 10)  # all rows are equal
    ... except NumericalError as error:
    ...     print(error)
    s2d-boost gave the same code to all 20 rows tried: the rows are all alike
    """


class NoEffectError(InputError):
    """An argument was given that would change nothing, so the caller expects something else."""


class MissingExtraError(ImportError):
    """An optional dependency is not installed. The message names the extra to install.

    Catching `ImportError` catches this too.

    >>> import jaxhash
    >>> try:
    ...     photos = jaxhash.image_features("photos")  # doctest: +SKIP
    ... except MissingExtraError as error:
    ...     print(error)
    this needs PIL, from the 'images' extra: in the jaxhash checkout, run pip install '.[images]'
    """


USER_ERRORS = (InputError, MissingExtraError, OSError, MemoryError)


def warn(said: str) -> None:
    """Give a warning that points at the caller's own line, however deep in jaxhash it arises."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("jaxhash", "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(said, stacklevel=level)


def refuse_unused(given: Mapping[str, object], reason: str) -> None:
    """Refuse the first of these arguments that is neither None nor False.

    >>> refuse_unused({"all_rows": False, "table": "items"}, message("without {to:pgvector}"))
    Traceback (most recent call last):
    jaxhash.base.errors.NoEffectError: table has no effect without to="pgvector"
    """
    for name, value in given.items():
        if value is not None and value is not False:
            raise NoEffectError(message("{} has no effect {}", Keyword(name), reason))


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"this needs {module}, from the '{extra}' extra: "
            f"in the jaxhash checkout, run pip install '.[{extra}]'"
        ) from error


@contextmanager
def renaming(names: Mapping[str, str]) -> Iterator[None]:
    """A block whose errors call these arguments by the names that the caller knows."""
    try:
        yield
    except InputError as error:
        error.args = (Message(error).renamed(names),)
        raise


@contextmanager
def interpreting(failure: str) -> Iterator[None]:
    """A block that makes sense of stored values. If it cannot, the error begins with `failure`."""
    try:
        yield
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{failure}: {cause}") from None

"""The errors that jaxhash raises on purpose. Commands print these without a traceback."""

import importlib
import re
from collections.abc import Callable
from contextvars import ContextVar
from functools import wraps
from types import ModuleType
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

IN_A_COMMAND = ContextVar("in_a_command", default=False)


class InputError(ValueError):
    """The data, a file or a setting cannot be used. The message names the cause.

    >>> import jaxhash
    >>> jaxhash.load_dataset("digits", items="cells")
    Traceback (most recent call last):
    jaxhash.base.errors.InputError: digits: --items must be 'rows' or 'columns', not 'cells'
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


def naming_keywords(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a call that a command shares: from Python, its errors say `train_size` for the flag."""

    @wraps(function)
    def wrapped(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        try:
            return function(*arguments, **keywords)
        except InputError as error:
            if not IN_A_COMMAND.get():
                flags = r"(?<![\w'/-])--([a-z][a-z-]*)"
                error.args = (re.sub(flags, lambda x: x[1].replace("-", "_"), str(error)),)
            raise

    return wrapped


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"this needs {module}, from the '{extra}' extra: "
            f"in the jaxhash checkout, run pip install '.[{extra}]'"
        ) from error

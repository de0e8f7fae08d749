"""Optional dependencies, imported when they are first needed."""

import importlib
from types import ModuleType

from jaxhash.base.errors import MissingExtraError


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"this needs {module}, from the '{extra}' extra: "
            f"in the jaxhash checkout, run pip install '.[{extra}]'"
        ) from error

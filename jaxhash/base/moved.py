"""Former homes of classes. A pickle, such as that of a scikit-learn pipeline, names them."""

import importlib
import sys
from types import ModuleType
from typing import Any

_HOMES = {
    "_errors": "base.errors",
    "_fitting": "models.fitting",
    "_model": "models.model",
    "_transformer": "models.transformer",
    "methods._classifier": "methods._baselines.classifier",
    "methods._functions": "training.functions",
    "methods._head": "methods._baselines.head",
    "methods._networks": "networks",
    "methods._networks.dhn": "networks._dhn",
    "methods._networks.dsh": "networks._dsh",
    "methods._sh": "methods._baselines.sh",
}


class _Moved(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if not name[0].isupper():  # tools that scan all modules must not set off an import
            raise AttributeError(name)
        home = _HOMES[self.__name__.removeprefix("jaxhash.")]
        return getattr(importlib.import_module(f"jaxhash.{home}"), name)


def keep_old_pickles_working() -> None:
    for name in _HOMES:
        sys.modules.setdefault(f"jaxhash.{name}", _Moved(f"jaxhash.{name}"))

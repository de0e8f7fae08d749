"""Former homes of classes. A pickle names the module that its class was in when it was written."""

import importlib
import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

# Each released module that is gone, and the module that now has its names. A class that was
# renamed, or that went elsewhere, has an entry of its own, as "former.Name": "present.Name".
_HOMES = {
    "_errors": "base.errors",
    "_fitting": "models.fitting",
    "_model": "models.model",
    "_transformer": "models.transformer",
    "collection.collection": "store.collection",
    "collection.evaluation": "store.evaluation",
    "data._dataset": "data.dataset",
    "methods._classifier": "methods._baselines.classifier",
    "methods._functions": "methods.functions",
    "methods._baselines.head": "methods.functions",
    "methods._head": "methods.functions",
    "methods._networks.dhn": "images.networks",
    "methods._networks.dsh": "images.networks",
    "methods._sh": "methods._baselines.sh",
    "models.geometry": "models.model",
    "networks._dhn": "images.networks",
    "networks._dsh": "images.networks",
    "retrieval._bits": "retrieval.bits",
    "retrieval._index.file": "store.file",
    "retrieval._index.index": "store.index",
    "retrieval._index.texts": "store.file",
    "retrieval._metrics": "retrieval.metrics",
    "retrieval.quantiser": "store.quantiser",
    "retrieval.two_stage.TwoStageIndex": "store.collection._EarlierIndex",
    "sweep.result": "sweep.run",
    "training.functions": "methods.functions",
}


class _FormerModules(MetaPathFinder, Loader):
    """Python asks this last, so it only supplies modules that no longer exist."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        is_former = any(f"jaxhash.{former}.".startswith(f"{name}.") for former in _HOMES)
        return ModuleSpec(name, self, is_package=True) if is_former else None

    def exec_module(self, module: ModuleType) -> None:
        former = module.__name__.removeprefix("jaxhash.")

        def find(name: str) -> object:
            present = _HOMES.get(f"{former}.{name}")
            if name.startswith("__") or not (present or former in _HOMES):
                raise AttributeError(name)
            home, _, name = (present or f"{_HOMES[former]}.{name}").rpartition(".")
            return getattr(importlib.import_module(f"jaxhash.{home}"), name)

        vars(module)["__getattr__"] = find


def keep_old_pickles_working() -> None:
    sys.meta_path.append(_FormerModules())

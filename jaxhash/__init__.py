"""Supervised learning to hash, in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxhash.base import locks as _locks  # noqa: F401 (it must see a fork before it is used)
from jaxhash.base.cache import enable_compilation_cache
from jaxhash.base.errors import InputError, MissingExtraError, NumericalError
from jaxhash.base.moved import keep_old_pickles_working

if TYPE_CHECKING:
    from jaxhash.collection.collection import Collection
    from jaxhash.collection.evaluation import FirstResults, first_results
    from jaxhash.collection.export import export
    from jaxhash.collection.stored import stored_codes
    from jaxhash.compare.run import compare_methods
    from jaxhash.data import Dataset, Split, load_dataset
    from jaxhash.data.code_pairs import read_codes
    from jaxhash.data.codes import Codes, write_codes
    from jaxhash.data.splits import make_split
    from jaxhash.experiment.device_check import check_device
    from jaxhash.images.features import image_features
    from jaxhash.models.fitting import METHODS, fit, fit_views
    from jaxhash.models.model import Model, encode, project
    from jaxhash.models.model_file import load, save
    from jaxhash.models.sources import encode_items, train_network
    from jaxhash.models.trainer import Fit, Trainer
    from jaxhash.models.transformer import HashTransformer
    from jaxhash.retrieval import (
        Index,
        asymmetric_mean_average_precision,
        asymmetric_search,
        mean_average_precision,
        pack,
        precision_at_k,
        precision_recall_by_radius,
        precision_within_radius,
        search,
        unpack,
    )
    from jaxhash.sweep.result import TuneResult
    from jaxhash.sweep.tuning import tune

__version__ = "0.1.0"

__all__ = [
    "METHODS",
    "Codes",
    "Collection",
    "Dataset",
    "FirstResults",
    "Fit",
    "HashTransformer",
    "Index",
    "InputError",
    "MissingExtraError",
    "Model",
    "NumericalError",
    "Split",
    "Trainer",
    "TuneResult",
    "asymmetric_mean_average_precision",
    "asymmetric_search",
    "check_device",
    "compare_methods",
    "enable_compilation_cache",
    "encode",
    "encode_items",
    "export",
    "first_results",
    "fit",
    "fit_views",
    "image_features",
    "load",
    "load_dataset",
    "make_split",
    "mean_average_precision",
    "pack",
    "precision_at_k",
    "precision_recall_by_radius",
    "precision_within_radius",
    "project",
    "read_codes",
    "save",
    "search",
    "stored_codes",
    "train_network",
    "tune",
    "unpack",
    "write_codes",
]

# Names are imported on first use, so that `--help` does not wait for JAX.
_HOMES = {
    "collection.collection": ("Collection",),
    "collection.evaluation": ("FirstResults", "first_results"),
    "collection.export": ("export",),
    "images.features": ("image_features",),
    "models.fitting": ("METHODS", "fit", "fit_views"),
    "models.trainer": ("Fit", "Trainer"),
    "collection.stored": ("stored_codes",),
    "models.model": ("Model", "encode", "project"),
    "models.model_file": ("load", "save"),
    "models.transformer": ("HashTransformer",),
    "compare.run": ("compare_methods",),
    "data.code_pairs": ("read_codes",),
    "data.codes": ("Codes", "write_codes"),
    "data.splits": ("make_split",),
    "experiment.device_check": ("check_device",),
    "models.sources": ("encode_items", "train_network"),
    "sweep.result": ("TuneResult",),
    "sweep.tuning": ("tune",),
    "data": ("Dataset", "Split", "load_dataset"),
}

keep_old_pickles_working()


def __getattr__(name: str) -> Any:
    if name in ("data", "methods", "retrieval", "solvers"):
        return importlib.import_module(f"jaxhash.{name}")
    if name not in __all__:
        raise AttributeError(f"module 'jaxhash' has no attribute {name!r}")
    home = next((home for home, names in _HOMES.items() if name in names), "retrieval")
    globals()[name] = value = getattr(importlib.import_module(f"jaxhash.{home}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "data", "methods", "retrieval", "solvers"]

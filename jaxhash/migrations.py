"""Everything that earlier releases stored, brought to the present format as it is loaded.

No other module knows an earlier format. They reach this one by name, when they meet one.
"""

import io
import json
import pickle
import pkgutil
import re
from collections.abc import Callable
from dataclasses import is_dataclass
from itertools import count, takewhile
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from jaxhash.base.arrays import unpack_signs
from jaxhash.base.errors import InputError
from jaxhash.base.scaling import Normalize, unit_rows
from jaxhash.methods import registry
from jaxhash.methods.method import Method
from jaxhash.methods.options import ROW_OPTIONS
from jaxhash.models.model import Geometry, Model
from jaxhash.models.model_file import assemble_model
from jaxhash.models.named_arrays import Arrays, build
from jaxhash.store import file
from jaxhash.store.collection import Collection
from jaxhash.store.quantiser import ZERO_ROW, Quantised, Rotation, quantise
from jaxhash.store.records import Tags
from jaxhash.store.state import Store
from jaxhash.store.two_stage import TwoStage, packed_soft

Record = dict[str, Any]

_ROWS_AT_ONCE = 1 << 12


# Archives


def archive(kind: str, version: int, header: Record, arrays: Arrays) -> tuple[Record, Arrays]:
    """The header and the arrays of an earlier .npz. Version 1 of codes is a case of version 2."""
    if kind == "model":
        return _with_structure(header, arrays), arrays
    if kind == "index":
        return _with_stored(header, arrays, _with_tags(file.opened(header, arrays)))
    return _collection(version, header, arrays) if kind == "collection" else (header, arrays)


def _with_structure(header: Record, arrays: Arrays) -> Record:
    """Before version 4, only the arrays' names told which of our hash functions a model has."""
    if "structure" in header:
        return header
    names = {key.split(".")[0] for key in arrays} - {"summary"}
    kind: Any = next((x for x in registry.FUNCTIONS if set(x._fields) == names), None)
    if kind is None:
        networks = pkgutil.resolve_name("jaxhash.images.networks:NETWORKS").values()
        kinds: Any = *registry.FUNCTIONS, *(network.function for network in networks)
        kind = min(kinds, key=lambda x: len(set(x._fields) ^ names))
    return header | {"structure": _structure(kind, arrays, "")}


def _structure(kind: Any, arrays: Arrays, key: str) -> Any:
    """That of what `kind` declares: an array, a record, a tuple of any length, or one or None."""

    def is_present(key: str) -> bool:
        return any(f"{name}.".startswith(f"{key}.") for name in arrays)

    if kind == Normalize:
        kind = get_args(kind)[key not in arrays]
    if hasattr(kind, "_fields") or is_dataclass(kind):
        name, members = f"jaxhash.{kind.__name__}", get_type_hints(kind)
    elif get_origin(kind) is tuple:
        places = takewhile(lambda place: is_present(f"{key}.{place}"), map(str, count()))
        name, members = "tuple", dict.fromkeys(places, get_args(kind)[0])
    elif type(None) in get_args(kind):
        return _structure(get_args(kind)[0], arrays, key) if is_present(key) else None
    else:
        return key
    inner = {x: _structure(y, arrays, f"{key}.{x}".lstrip(".")) for x, y in members.items()}
    return {"type": name, "fields": inner}


def _with_tags(stored: file.Opened) -> file.Opened:
    """In version 1 of an index, an item's text is empty or JSON, with its id, labels and folder."""
    header, contents, *_ = stored
    if "tags" in header.about or not len(contents.texts.ends):
        return stored
    texts = contents.texts.at(np.arange(len(contents.ids)))
    items = json.loads(f"[{','.join(text or '{}' for text in texts)}]")
    root, tags = header.about.get("image_root"), Tags()
    numbers = tags.number((tuple(x.get("labels", ())), x.get("image_root", root)) for x in items)
    names = [str(x.get("id", key)) for x, key in zip(items, contents.ids.tolist(), strict=True)]
    has_text_ids = any("id" in item for item in items)
    about = header.about | {"text_ids": has_text_ids, "tags": tags.table}
    contents = contents._replace(
        texts=file.Texts.of(names * has_text_ids), columns={"tags": numbers}
    )
    return stored._replace(header=header._replace(about=about), contents=contents)


def _with_stored(header: Record, arrays: Arrays, stored: file.Opened) -> tuple[Record, Arrays]:
    return header | stored.header._asdict(), arrays | file.arrays_of(stored.contents)


def _collection(version: int, header: Record, arrays: Arrays) -> tuple[Record, Arrays]:
    """Version 3 describes its model's structure, and that of the geometry."""
    about, weights = header["about"], file.under("model", arrays)
    about["model"] = _with_structure(about["model"], weights)
    if "geometry.centre" in arrays:
        about["geometry"] = _structure(Geometry, arrays, "geometry")["fields"]
    if version > 1:
        return header, arrays
    model = assemble_model(about["model"], weights, "the collection's model is damaged")
    kept = {name: build(part, arrays, {}) for name, part in about.get("geometry", {}).items()}
    rotation = Rotation(**file.under("rotation", arrays))
    geometry = Geometry(**kept) if kept else Geometry.of(model)
    search, stored = _with_soft_codes(model, geometry, rotation, file.opened(header, arrays))
    stored.header.about.update(signs_only=True, trust_labels=False)
    return _with_stored(header, arrays | {"search.directions": search.directions}, stored)


def _with_soft_codes(
    model: Model, geometry: Geometry, rotation: Rotation, stored: file.Opened
) -> tuple[TwoStage, file.Opened]:
    """Items of version 1 get soft codes of ±1, and label-free bits from quantised features."""
    header, contents, *_ = stored
    search = TwoStage.of(model, header.about["detail"], geometry, rotation)
    size, columns = len(contents.ids) * bool(search.detail), dict(contents.columns)
    free = np.zeros((len(contents.planes), search.free_bytes, 64), np.uint8)
    columns["soft"] = np.empty((len(contents.ids), search.columns(0)["soft"].shape[1]), np.uint8)
    if size:
        columns["factors"] = np.ascontiguousarray(columns["factors"][:, [0, -1]])
    if size and unit_rows(geometry.normalize):  # rows of zeros had no mark
        zero = quantise(rotation.apply(-np.asarray(geometry.centre)[None]), search.detail)
        differing = np.bitwise_count(columns["signs"] ^ zero.signs).sum(1)
        is_alike = np.isclose(columns["factors"][:, 0], zero.factors[0, 0], rtol=1e-5, atol=0)
        columns["factors"][is_alike & (differing <= 1), 0] = ZERO_ROW
    for start in range(0, size, _ROWS_AT_ONCE):
        rows = np.arange(start, min(start + _ROWS_AT_ONCE, size))
        levels = Quantised(*(columns[name][rows] for name in Quantised._fields)).levels()
        free[rows // 64, :, rows % 64] = search.free_bits(levels)
        signs = unpack_signs(contents.planes[rows // 64, :, rows % 64], search.bits)
        columns["soft"][rows] = packed_soft(signs)
    planes = np.concatenate([contents.planes, free], axis=1)
    header = header._replace(about=header.about | {"free_bytes": search.free_bytes})
    contents = contents._replace(planes=planes, columns=columns)
    return search._replace(signs_only=True), stored._replace(header=header, contents=contents)


# JSON files. A study of version 1 needs nothing: Optuna reads it, and new trials go beside it.


def results(stored: Record) -> Record:
    """Version 1 of a sweep's results has no method's version, and one kind of database."""
    lacking: Record = {"new_items_map": None, "anchors": None, "params": {}}
    for entry in stored["results"]:
        entry["params"] = entry.get("params") or entry["best_params"]
        entry.setdefault(
            "tuned_method", "s2d-boost" if entry.get("refinement") else entry["method"]
        )
        entry["tuned_method"] = re.sub(r"-[0-9a-f]{10}$", "", entry["tuned_method"])
        entry |= {"version": None, "new_items_map": None, "anchors": None}
        entry["baselines"] = {name: lacking | x for name, x in entry["baselines"].items()}
    return stored


def cell(stored: Record) -> Record:
    """In version 1, a comparison's cell has its scores and perhaps its options among the rest."""
    facts = ("method", "preset", "options", "bits", "seed", "database_codes", "failure")
    found = {name: stored.pop(name) for name in facts if name in stored}
    stored.pop("unlabelled_rows", None)
    if "options" not in found:
        scores = ("map", "precision", "chance", "by_recall", "map_asymmetric", "seconds")
        names = [name for name in stored if name not in scores and " to " not in name]
        found["options"] = {name: stored.pop(name) for name in names}
    if "seconds" in stored:
        stored["training_seconds"] = stored.pop("seconds")
    return found | {"version": None, "queries": "test", "scores": stored}


# Pickles of 0.1.0, which hold objects' attributes and name the module of every class

# Each module that is gone, and the module that now has its names. A class that was renamed, or that
# went elsewhere, has an entry of its own, as "former.Name": "present.Name".
HOMES = {
    "_errors": "base.errors",
    "_fitting": "models.fitting",
    "_model": "models.model",
    "_transformer": "models.transformer",
    "collection.collection": "store.collection",
    "collection.evaluation": "store.evaluation",
    "data._dataset": "data.dataset",
    "experiment.tuning._Sampler": "experiment.proposals.TPESampler",
    "methods._classifier": "methods._baselines.classifier",
    "methods._functions": "methods.functions",
    "methods._baselines.head": "methods.functions",
    "methods._head": "methods.functions",
    "methods._networks.dhn": "images.networks",
    "methods._networks.dsh": "images.networks",
    "methods._sh": "methods._baselines.sh",
    "methods.contract._unpickled": "migrations.pickled_method",
    "models.geometry": "models.model",
    "networks._dhn": "images.networks",
    "networks._dsh": "images.networks",
    "retrieval._bits": "retrieval.bits",
    "retrieval._index.file": "store.file",
    "retrieval._index.index": "store.index",
    "retrieval._index.texts": "store.file",
    "retrieval._metrics": "retrieval.metrics",
    "retrieval.quantiser": "store.quantiser",
    "retrieval.two_stage.TwoStageIndex": "migrations.Retired",
    "sweep.result": "experiment.sweep.run",
    "sweep.run": "experiment.sweep.run",
    "training.functions": "methods.functions",
}


def was_a_module(name: str) -> bool:
    return any(f"jaxhash.{former}.".startswith(f"{name}.") for former in HOMES)


def moved(module: str, name: str) -> object:
    """What a former module had under this name."""
    former = module.removeprefix("jaxhash.")
    present = HOMES.get(f"{former}.{name}")
    if name.startswith("__") or not (present or former in HOMES):
        raise AttributeError(name)
    home, _, name = (present or f"{HOMES[former]}.{name}").rpartition(".")
    return pkgutil.resolve_name(f"jaxhash.{home}:{name}")


class Retired:
    """Takes the place of a class that is gone, and keeps what was pickled of its object."""

    def __init__(self, *_: object) -> None:
        pass

    def __setstate__(self, state: object) -> None:
        self.state: Any = state

    def __getattr__(self, name: str) -> Callable[..., object]:
        if name.startswith("__"):
            raise AttributeError(name)
        return Retired


def pickled_index(state: tuple[Any, ...]) -> Record:
    """The attributes of an `Index`."""
    return {"_store": Store(file.INDEX, _with_tags(file.Opened(*state)))}


def pickled_collection(state: Record) -> Record:
    """The attributes of a `Collection`."""
    if "_index" in state:
        stored, rotation = state["_index"].state
        parts = state["_model"], state["_geometry"], rotation, file.Opened(*stored)
        search, opened = _with_soft_codes(*parts)
    else:
        search, opened = state["_search"], state["_store"].snapshot()
    return vars(Collection._of(state["_model"], search, opened, state.get("_trusts_labels", False)))


def pickled_method(fields: bytes) -> Method:
    """A method with its name and its function. The code that trained it was the release's own."""

    class Unpickler(pickle.Unpickler):
        def find_class(self, module: str, name: str) -> Any:
            is_retired = module.startswith("jaxhash.methods") and name not in ("KernelHash", "Head")
            return Retired if is_retired else super().find_class(module, name)

    stored = Unpickler(io.BytesIO(fields)).load()

    def refuse(*_: object, **__: object) -> Any:
        raise InputError(f"{stored['name']} was pickled by jaxhash 0.1: pass the method itself")

    facts = {name: stored[name] for name in ("name", "title", "supervised", "definition")}
    return Method(**facts, version=None, train=refuse, options=ROW_OPTIONS)

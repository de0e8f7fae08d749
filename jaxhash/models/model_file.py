"""Model files: a hash function's arrays and its structure, with what the model records."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from types import FunctionType, ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxhash.base.archive import read_archive, write_archive
from jaxhash.base.devices import start_jax
from jaxhash.base.errors import InputError, interpreting, message
from jaxhash.base.files import PathLike
from jaxhash.base.locks import jax_is_usable
from jaxhash.base.pickles import as_file, through_file
from jaxhash.data import FeatureSource
from jaxhash.methods import registry
from jaxhash.methods.functions import values_of
from jaxhash.methods.method import Method
from jaxhash.models.model import DESCRIPTION, Model, TrainingSummary, on_host
from jaxhash.models.named_arrays import Arrays, UnknownTypeError, build, checked, describe, finite

FORMAT_VERSION = 4
_SUMMARY = "summary."
_SUMMARY_ARRAYS = ("value_scale", "spread", "axes", "codewords", "disagreement")

Types = dict[str, type]
Maker = str | Method | Types | None
"""Where a user's own types come from: the code of a method, or a pickle. Never the file."""


def save(model: Model, path: PathLike) -> None:
    """Write a model, atomically, as a .npz with a format version and no pickle.

    Args:
        model: from `fit`, or your own around a hash function, under any method name.
        path: the file, which is replaced if it exists.

    Raises:
        InputError: `load` could not give this model back.
        OSError: the file cannot be written. An earlier one stays whole.

    >>> import jaxhash, os, tempfile
    >>> data = jaxhash.load_dataset("digits")
    >>> model = jaxhash.fit(0, data.features, data.labels, bits=12, anchors=50)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(model, f"{folder}/model.npz")
    ...     os.listdir(folder)
    ['model.npz']
    """
    if not isinstance(model, Model):
        raise InputError(f"save takes a model and then a path, not a {type(model).__name__}")
    header, arrays, _ = model_parts(model)
    write_archive(path, "model", FORMAT_VERSION, header, arrays)


def load(path: PathLike, method: str | Method | None = None) -> Model:
    """Read a model that this or any earlier release saved.

    Args:
        path: the file that `save`, `jaxhash fit` or a sweep wrote.
        method: the method that made the model, if its hash function is of your own type. A file
            holds no code, and the code that it names is never imported.

    Returns:
        The model, on the default device.

    Raises:
        InputError: the file is damaged, is no model, or has a newer format.

    >>> import jaxhash, tempfile
    >>> data = jaxhash.load_dataset("digits")
    >>> model = jaxhash.fit(0, data.features, data.labels, bits=12, anchors=50)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(model, f"{folder}/model.npz")
    ...     load(f"{folder}/model.npz")
    Model(method='s2d-boost', bits=12, dimensions=64)
    """
    return _loaded(path, method)


def _loaded(path: PathLike, maker: Maker) -> Model:
    header, arrays = read_archive(path, "model", FORMAT_VERSION)
    model = assemble_model(header, arrays, f"the model file {path} is damaged", maker)
    if jax_is_usable():
        start_jax()
        function = jax.block_until_ready(jax.tree.map(jnp.asarray, model.function))
        model = replace(model, function=function)
    return model


def _reduced(model: Model) -> tuple[Any, ...]:
    return through_file(model, partial(save, model), model_parts(model)[2])


def _unpickled(data: bytes, types: Types) -> Model:
    with as_file(data) as path:
        return _loaded(path, types)


def model_parts(model: Model) -> tuple[dict[str, Any], Arrays, Types]:
    """The header and the arrays that a file holds of a model, and the user's types among them."""
    if not (callable(model.function) and hasattr(model.function, "_fields")):
        raise InputError(
            f"cannot save a {type(model.function).__name__}: a hash function must be a NamedTuple "
            "of arrays with a __call__"
        )
    header = {name: value for name in DESCRIPTION if (value := getattr(model, name)) is not None}
    arrays, types = Arrays(), Types()
    header["structure"] = describe(model.function, "", arrays, types)
    if (summary := model.summary) is not None:
        header["classes"] = summary.classes, summary.class_ids
        arrays |= {_SUMMARY + name: np.asarray(getattr(summary, name)) for name in _SUMMARY_ARRAYS}
    _assemble_model(header, arrays, "the model cannot be saved", types)
    return header, arrays, types


def check_can_be_stored(model: Model, method: Method) -> None:
    """Refuse a model that `load` could not give back, before much work depends on that."""
    assemble_model(*model_parts(model)[:2], f"a model of {method.name} cannot be saved", method)


def assemble_model(
    header: dict[str, Any], arrays: Arrays, failure: str, maker: Maker = None
) -> Model:
    """The inverse of `model_parts`, with NumPy arrays. An error begins with `failure`."""
    if isinstance(maker, dict):
        return _assemble_model(header, arrays, failure, maker)
    given = None if maker is None else registry.find(maker)
    try:
        return _assemble_model(
            header, arrays, failure, _types_of(given.definition) if given else {}
        )
    except UnknownTypeError as error:
        (name, fields), made_by = error.args, header["method"]
    held = f"this model of {made_by!r} holds a {name!r}, which is not a type of jaxhash's"
    if given is None:
        raise InputError(held + message(": to load it, pass that method as {method}"))
    if fields is None:
        raise InputError(
            f"{held}, and {given.name} uses no NamedTuple of that name: pass the method that made "
            "the model, and define the type outside the method's function"
        )
    raise InputError(f"{held}, and its fields have changed: they were {', '.join(fields)}")


def _types_of(function: Any) -> Types:
    """The classes that a function can name, and those that its helpers and its modules can."""

    def within_reach(value: Any) -> list[Any]:
        if isinstance(value, ModuleType):
            return list(vars(value).values())
        value = inspect.unwrap(getattr(value, "func", value))
        if not isinstance(value, FunctionType):
            return []
        return [*value.__globals__.values(), *inspect.getclosurevars(value).nonlocals.values()]

    near = within_reach(function)
    helpers = (x for x in near if isinstance(x, FunctionType | ModuleType | jax.stages.Wrapped))
    further = (value for helper in helpers for value in within_reach(helper))
    return {x.__name__: x for x in (*further, *near) if isinstance(x, type)}  # the nearer one wins


def _summary(header: dict[str, Any], arrays: Arrays) -> TrainingSummary | None:
    if "classes" not in header:
        return None
    names, ids = (tuple(map(str, each)) for each in header["classes"])
    fields: list[Any] = [*(finite(arrays, _SUMMARY + name) for name in _SUMMARY_ARRAYS), names, ids]
    summary = checked(TrainingSummary(*fields))
    shapes = len(summary.axes), len(ids), *summary.codewords.shape
    if shapes != (header["dimensions"], len(names), len(names), header["bits"]):
        raise ValueError("its summary does not suit it")
    if not (summary.value_scale > 0 and summary.spread > 0):
        raise ValueError("its summary has a scale that is not positive")
    return summary


def _assemble_model(
    header: dict[str, Any], arrays: dict[str, np.ndarray], failure: str, types: Mapping[str, type]
) -> Model:
    with interpreting(failure):
        method, bits, dimensions = header["method"], header["bits"], header["dimensions"]
        if not isinstance(method, str):
            raise ValueError(f"its method's name is {method!r}")
        names = None if header.get("feature_names") is None else tuple(header["feature_names"])
        if names is not None and [isinstance(name, str) for name in names] != [True] * dimensions:
            raise ValueError(f"it does not have a name for each of {dimensions} features")
        source = header.get("feature_source") and FeatureSource(*header["feature_source"])
        if not isinstance(space := header.get("code_space"), str | None):
            raise ValueError(f"its code space is {space!r}")
        if (first_index := header.get("first_index")) not in (None, 0, 1):
            raise ValueError(f"its first index is {first_index!r}")
        function, summary = build(header["structure"], arrays, types), _summary(header, arrays)
        model = Model(
            function, method, bits, dimensions, names, source, space, first_index, summary
        )
        if _output_shape(model) != (1, bits):
            raise ValueError(f"its arrays do not give {bits} bits")
    return model


def _output_shape(model: Model) -> tuple[int, ...]:
    row = np.broadcast_to(np.float32(0), (1, model.dimensions))
    if host := on_host(model):
        return host(row).shape
    return jax.eval_shape(values_of, model.function, row).shape

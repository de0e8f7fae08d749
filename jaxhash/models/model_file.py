"""Model files: a hash function's arrays, each under the dotted names of its fields."""

import pkgutil
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, get_type_hints

import jax
import jax.numpy as jnp
import numpy as np

from jaxhash.base.archive import read_archive, write_archive
from jaxhash.base.devices import start_jax
from jaxhash.base.errors import InputError, message
from jaxhash.base.files import PathLike
from jaxhash.base.locks import jax_is_usable
from jaxhash.data import FeatureSource
from jaxhash.methods import provenance, registry
from jaxhash.methods.contract import Method
from jaxhash.methods.functions import is_all_ours
from jaxhash.models.model import Model, TrainingSummary
from jaxhash.models.named_arrays import UnknownTypeError, assemble, build, describe, named_arrays

# Version 2 adds standardised columns, and 3 a user's own function. A model is written in the
# earliest version that can hold it.
FORMAT_VERSION = 3
_NETWORKS = "jaxhash.images.networks:NETWORKS"
_SUMMARY = "summary."  # which earlier releases pass over
_HEADER = (
    "method",
    "bits",
    "dimensions",
    "feature_names",
    "feature_source",
    "code_space",
    "first_index",
)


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
    header, arrays = model_parts(model)
    is_standardised = any(name.endswith("normalize.centre") for name in arrays)
    version = 3 if "structure" in header else 2 if is_standardised else 1
    write_archive(path, "model", version, header, arrays)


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
    header, arrays = read_archive(path, "model", FORMAT_VERSION)
    model = assemble_model(header, arrays, f"the model file {path} is damaged", method)
    if jax_is_usable():
        start_jax()
        function = jax.block_until_ready(jax.tree.map(jnp.asarray, model.function))
        model = replace(model, function=function)
    return model


def model_parts(model: Model) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays that a file holds of a model."""
    known = {name: value for name, value in vars(model).items() if value is not None}
    header, types = {name: known[name] for name in _HEADER if name in known}, dict[str, type]()
    if is_all_ours(model.function) and type(model.function) in _kinds_of_function():
        arrays = named_arrays(model.function)
    elif callable(model.function) and hasattr(model.function, "_fields"):
        arrays = {}
        header["structure"] = describe(model.function, "function", arrays, types)
    else:
        raise InputError(
            f"cannot save a {type(model.function).__name__}: a hash function must be a NamedTuple "
            "of arrays with a __call__"
        )
    if model.summary is not None:
        header["classes"] = model.summary.classes, model.summary.class_ids
        arrays |= {_SUMMARY + name: x for name, x in named_arrays(model.summary).items()}
    _assemble_model(header, arrays, "the model cannot be saved", types)
    return header, arrays


def check_can_be_stored(model: Model, method: Method) -> None:
    """Refuse a model that `load` could not give back, before much work depends on that."""
    assemble_model(*model_parts(model), f"a model of {method.name} cannot be saved", method)


def _kinds_of_function() -> Iterator[Any]:
    """The methods' hash functions, and then the whole networks, whose wing is loaded only now."""
    yield from registry.FUNCTIONS
    yield from (x.function for x in pkgutil.resolve_name(_NETWORKS).values())


def assemble_model(
    header: dict[str, Any],
    arrays: dict[str, np.ndarray],
    failure: str,
    method: str | Method | None = None,
) -> Model:
    """The inverse of `model_parts`, with NumPy arrays. An error begins with `failure`.

    A user's own types are taken from the code of the `method`, and from nowhere else.
    """
    given = None if method is None else registry.find(method)
    types = provenance.classes(given.definition) if given and "structure" in header else {}
    try:
        return _assemble_model(header, arrays, failure, types)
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


def _function(header: dict[str, Any], arrays: dict[str, np.ndarray], types: Any) -> Any:
    """Unless the header has a structure, the arrays' names tell the kind of function."""
    if "structure" in header:
        return build(header["structure"], arrays, types)
    fields = {key.split(".")[0] for key in arrays if not key.startswith(_SUMMARY)}
    kind = next((x for x in _kinds_of_function() if set(x._fields) == fields), None)
    kind = kind or min(_kinds_of_function(), key=lambda x: len(set(x._fields) ^ fields))
    return assemble(kind, arrays, key="")


def _summary(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> TrainingSummary | None:
    if "classes" not in header:
        return None
    names, ids = (tuple(map(str, each)) for each in header["classes"])
    kinds = list(get_type_hints(TrainingSummary).items())[:-2]
    fields = [assemble(kind, arrays, _SUMMARY + name) for name, kind in kinds]
    summary = TrainingSummary(*fields, classes=names, class_ids=ids)  # type: ignore[misc]
    shapes = len(summary.axes), len(ids), *summary.codewords.shape
    if shapes != (header["dimensions"], len(names), len(names), header["bits"]):
        raise ValueError("its summary does not suit it")
    if not (summary.value_scale > 0 and summary.spread > 0):
        raise ValueError("its summary has a scale that is not positive")
    return summary


def _assemble_model(
    header: dict[str, Any], arrays: dict[str, np.ndarray], failure: str, types: Mapping[str, type]
) -> Model:
    try:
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
        function, summary = _function(header, arrays, types), _summary(header, arrays)
        model = Model(
            function, method, bits, dimensions, names, source, space, first_index, summary
        )
        if _output_shape(model) != (1, bits):
            raise ValueError(f"its arrays do not give {bits} bits")
    except KeyError as error:
        raise InputError(f"{failure}: it lacks {error}") from None
    except (TypeError, ValueError) as error:
        raise InputError(f"{failure}: {error}") from None
    return model


def _output_shape(model: Model) -> tuple[int, ...]:
    row = np.broadcast_to(np.float32(0), (1, model.dimensions))
    if model._host is not None:
        return model._host(row).shape
    return jax.eval_shape(lambda function, rows: function(rows), model.function, row).shape

"""Model files: a hash function's arrays, each under the dotted names of its fields."""

import pkgutil
from collections.abc import Iterator
from dataclasses import is_dataclass
from itertools import count, takewhile
from typing import Any, get_args, get_origin, get_type_hints

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import jaxtyped

from jaxhash.base.archive import read_archive, write_archive
from jaxhash.base.errors import InputError
from jaxhash.base.files import PathLike
from jaxhash.base.locks import jax_is_usable
from jaxhash.base.scaling import Normalize
from jaxhash.data import FeatureSource
from jaxhash.methods import registry
from jaxhash.models.model import Model

FORMAT_VERSION = 2  # which adds standardised columns: any other model is written as version 1
_NETWORKS = "jaxhash.images.networks:NETWORKS"
_HEADER = ("method", "bits", "dimensions", "feature_names", "feature_source", "code_space")


def save(model: Model, path: PathLike) -> None:
    """Write a model, atomically, as a .npz with a format version and no pickle.

    Args:
        model: from `fit`, or your own around one of our hash functions, under any method name.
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
    write_archive(path, "model", FORMAT_VERSION if is_standardised else 1, header, arrays)


def load(path: PathLike) -> Model:
    """Read a model that this or any earlier release saved.

    Args:
        path: the file that `save`, `jaxhash fit` or a sweep wrote.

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
    model = assemble_model(header, arrays, f"the model file {path} is damaged")
    if jax_is_usable():
        model = jax.block_until_ready(jax.tree.map(jnp.asarray, model))
    return model


def model_parts(model: Model) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays that a file holds of a model."""
    if type(model.function) not in _kinds_of_function():
        raise InputError(
            f"cannot save a {type(model.function).__name__}: a model file holds arrays and no "
            "code, so its function must be one of ours, such as a KernelHash"
        )
    arrays = named_arrays(model.function)
    known = {name: value for name, value in vars(model).items() if value is not None}
    header = {name: known[name] for name in _HEADER if name in known}
    assemble_model(header, arrays, "the model cannot be saved")
    return header, arrays


def _kinds_of_function() -> Iterator[Any]:
    """The methods' hash functions, and then the whole networks, whose wing is loaded only now."""
    yield from registry.FUNCTIONS
    yield from (x.function for x in pkgutil.resolve_name(_NETWORKS).values())


def named_arrays(tree: Any) -> dict[str, np.ndarray]:
    """Each array of a pytree under the dotted names of its fields. `assemble` is the inverse."""
    return {
        jax.tree_util.keystr(fields, simple=True, separator="."): np.asarray(array)
        for fields, array in jax.tree.leaves_with_path(tree)
    }


def assemble_model(header: dict[str, Any], arrays: dict[str, np.ndarray], failure: str) -> Model:
    """The inverse of `model_parts`, with NumPy arrays. An error begins with `failure`.

    The arrays' names tell the kind of function, so the method's name is only a label.
    """
    fields = {key.split(".")[0] for key in arrays}
    kind = next((x for x in _kinds_of_function() if set(x._fields) == fields), None)
    kind = kind or min(_kinds_of_function(), key=lambda x: len(set(x._fields) ^ fields))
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
        function = assemble(kind, arrays, key="")
        model = Model(function, method, bits, dimensions, names, source, space)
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


def assemble(kind: Any, arrays: dict[str, np.ndarray], key: str) -> Any:
    """What `kind` declares: an array, a NamedTuple, a tuple of any length, or one or None."""

    def present(key: str) -> bool:
        return any(f"{name}.".startswith(f"{key}.") for name in arrays)

    if kind == Normalize:
        kind = get_args(kind)[key not in arrays]
    if hasattr(kind, "_fields") or is_dataclass(kind):
        with jaxtyped("context"):  # within it, an axis name stands for one size
            fields = get_type_hints(kind).items()
            return kind(*(assemble(x, arrays, f"{key}.{name}".lstrip(".")) for name, x in fields))
    if get_origin(kind) is tuple:
        keys = takewhile(present, (f"{key}.{place}" for place in count()))
        return tuple(assemble(get_args(kind)[0], arrays, key) for key in keys)
    if type(None) in get_args(kind):
        return assemble(get_args(kind)[0], arrays, key) if present(key) else None
    array = np.array(arrays[key], np.float32 if arrays[key].dtype.kind == "f" else None)
    if not isinstance(array, kind.dtype[np.ndarray, kind.dim_str]):
        raise ValueError(f"{key} is {array.dtype} of shape {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{key} is not finite")
    return array

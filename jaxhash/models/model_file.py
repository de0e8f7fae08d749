"""Model files: a hash function's arrays, each under the dotted names of its fields."""

from typing import Any, get_type_hints

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import jaxtyped

from jaxhash.base.archive import read_archive, write_archive
from jaxhash.base.errors import InputError
from jaxhash.base.files import PathLike
from jaxhash.methods import registry
from jaxhash.models.model import Model

FORMAT_VERSION = 1


def save(model: Model, path: PathLike) -> None:
    """Write a model, atomically, as a .npz with a format version and no pickle."""
    if not isinstance(model, Model):
        raise InputError(f"save takes a model and then a path, not a {type(model).__name__}")
    arrays = {
        jax.tree_util.keystr(fields, simple=True, separator="."): np.asarray(array)
        for fields, array in jax.tree.leaves_with_path(model.function)
    }
    header = {"method": model.method, "bits": model.bits, "dimensions": model.dimensions}
    write_archive(path, "model", FORMAT_VERSION, header, arrays)


def load(path: PathLike) -> Model:
    """Read a model that this or any earlier release saved.

    Raises:
        InputError: the file is damaged, is no model, or has a newer format.
    """
    header, arrays = read_archive(path, "model", FORMAT_VERSION)
    try:
        method, bits, dimensions = header["method"], header["bits"], header["dimensions"]
        function = _assemble(registry.find(method).function, arrays, prefix="")
        row = jax.ShapeDtypeStruct((1, dimensions), jnp.float32)
        if jax.eval_shape(lambda rows: function(rows), row).shape != (1, bits):
            raise ValueError(f"its arrays do not give {bits} bits")
    except KeyError as error:
        raise InputError(f"the model file {path} is damaged: it lacks {error}") from None
    except (TypeError, ValueError) as error:
        raise InputError(f"the model file {path} is damaged: {error}") from None
    return Model(function, method, bits, dimensions)


def _assemble(kind: Any, arrays: dict[str, np.ndarray], prefix: str) -> Any:
    """A NamedTuple of this kind, whose fields have the types and shapes that it declares."""
    fields = {}
    with jaxtyped("context"):  # within it, an axis name stands for one size
        for name, declared in get_type_hints(kind).items():
            key = prefix + name
            if hasattr(declared, "_fields"):
                fields[name] = _assemble(declared, arrays, f"{key}.")
                continue
            fields[name] = array = jnp.asarray(arrays[key])
            if not isinstance(array, declared):
                raise ValueError(f"{key} is {array.dtype} of shape {array.shape}")
            if not np.isfinite(arrays[key]).all():
                raise ValueError(f"{key} is not finite")
    return kind(**fields)

"""A hash function as named arrays, and back, with no pickle.

Our own types declare their fields and shapes, so the arrays' names are enough to rebuild them. A
user's type is described in JSON, and rebuilt from the classes that the caller supplies.
"""

from collections.abc import Mapping
from dataclasses import is_dataclass
from itertools import count, takewhile
from typing import Any, get_args, get_origin, get_type_hints

import jax
import numpy as np
from jaxtyping import jaxtyped

from jaxhash.base.checks import widened
from jaxhash.base.errors import InputError
from jaxhash.base.scaling import Normalize, Scaling
from jaxhash.methods.functions import ARRAY_TYPES, Head, KernelHash, LinearHash, Scaled
from jaxhash.solvers.kernel import KernelMap

_PARTS: dict[str, Any] = {  # our types that a user's function may be made of
    f"jaxhash.{kind.__name__}": kind
    for kind in (Scaled, Scaling, KernelMap, LinearHash, KernelHash, Head)
}


def named_arrays(tree: Any) -> dict[str, np.ndarray]:
    """Each array of a pytree under the dotted names of its fields. `assemble` is the inverse."""
    return {
        jax.tree_util.keystr(fields, simple=True, separator="."): np.asarray(array)
        for fields, array in jax.tree.leaves_with_path(tree)
    }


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
    array = _finite(arrays[key], key)
    if not isinstance(array, kind.dtype[np.ndarray, kind.dim_str]):
        raise ValueError(f"{key} is {array.dtype} of shape {array.shape}")
    return array


def _finite(stored: np.ndarray, key: str) -> np.ndarray:
    array = np.array(widened(stored), np.float32 if stored.dtype.kind in "fV" else None)
    if not np.isfinite(array).all():
        raise ValueError(f"{key} is not finite")
    return array


def describe(part: Any, key: str, arrays: dict[str, np.ndarray], types: dict[str, type]) -> Any:
    """The JSON form of a user's function. It adds to the `arrays` and to the user's `types`."""
    kind = type(part)
    if part is None:
        return None
    if isinstance(part, ARRAY_TYPES):
        key = f"{len(arrays)}.{key}"  # which no other array has, whatever the fields are called
        arrays[key] = np.asarray(part)
        return key
    if kind in (tuple, list):
        fields = {str(place): each for place, each in enumerate(part)}
    elif hasattr(part, "_fields") or kind is Scaling:
        fields = vars(part) if kind is Scaling else part._asdict()
    elif kind is dict and all(isinstance(name, str) for name in part):
        fields = part
    else:
        raise InputError(
            f"cannot save {key}, which is a {kind.__name__}: a model can hold arrays, and "
            "NamedTuples, tuples, lists and dicts of them"
        )
    name = f"jaxhash.{kind.__name__}" if kind in _PARTS.values() else kind.__name__
    types[name] = kind
    described = {x: describe(y, f"{key}.{x}", arrays, types) for x, y in fields.items()}
    return {"type": name, "fields": described}


def build(structure: Any, arrays: dict[str, np.ndarray], types: Mapping[str, Any]) -> Any:
    """The inverse of `describe`."""
    if structure is None or isinstance(structure, str):
        return structure and _finite(arrays[structure], structure)
    name = structure["type"]
    fields = {x: build(y, arrays, types) for x, y in dict(structure["fields"]).items()}
    if name in ("tuple", "list", "dict"):
        return fields if name == "dict" else (list if name == "list" else tuple)(fields.values())
    kind: Any = _PARTS.get(name) or types.get(name)
    if kind is not Scaling and not hasattr(kind, "_fields"):
        raise UnknownTypeError(name, None)
    if kind is not Scaling and set(kind._fields) != set(fields):
        raise UnknownTypeError(name, fields)
    return kind(**fields)


class UnknownTypeError(Exception):
    """A file names a type that the caller did not supply, or supplied with other fields."""

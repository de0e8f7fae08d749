"""A hash function as named arrays with its structure in JSON, and back. Nothing is pickled.

Our own types are found by name. A user's are taken from the classes that the caller supplies.
"""

import pkgutil
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any, get_type_hints

import numpy as np
from jaxtyping import AbstractArray, jaxtyped

from jaxhash.base.checks import widened
from jaxhash.base.errors import InputError
from jaxhash.methods import registry
from jaxhash.methods.functions import ARRAY_TYPES

Arrays = dict[str, np.ndarray]

_OURS = "jaxhash."
_NETWORK_PARTS = "jaxhash.images.networks:PARTS"  # whose wing is loaded only if a model needs it
_RESERVED = ("header", "format_version", "summary")


def our_type(name: str) -> Any:
    """The type that a structure calls `jaxhash.NAME`, or None."""

    def among(kinds: tuple[type, ...]) -> Any:
        return next((kind for kind in kinds if name == _OURS + kind.__name__), None)

    if not name.startswith(_OURS):
        return None
    return among(registry.PARTS) or among(pkgutil.resolve_name(_NETWORK_PARTS))


def describe(part: Any, key: str, arrays: Arrays, types: dict[str, type]) -> Any:
    """The JSON form of a part of a function. It adds to the `arrays` and to the user's `types`.

    Each array is kept under the dotted names of its fields.
    """
    kind = type(part)
    if part is None:
        return None
    if isinstance(part, ARRAY_TYPES):
        is_taken = key in arrays or key.split(".")[0] in _RESERVED
        key = f"{len(arrays)}.{key}" if is_taken else key
        arrays[key] = np.asarray(part)
        return key
    is_ours = kind.__module__.startswith(_OURS) and our_type(_OURS + kind.__name__) is kind
    if kind in (tuple, list):
        members = {str(place): each for place, each in enumerate(part)}
    elif hasattr(part, "_fields") or is_ours:
        members = {name: getattr(part, name) for name in _field_names(kind)}
        types |= {} if is_ours else {kind.__name__: kind}
    elif kind is dict and all(isinstance(name, str) for name in part):
        members = part
    else:
        raise InputError(
            f"cannot save {key}, which is a {kind.__name__}: a model can hold arrays, and "
            "NamedTuples, tuples, lists and dicts of them"
        )
    inner = {x: describe(y, f"{key}.{x}".lstrip("."), arrays, types) for x, y in members.items()}
    return {"type": _OURS * is_ours + kind.__name__, "fields": inner}


def build(structure: Any, arrays: Arrays, types: Mapping[str, Any]) -> Any:
    """The inverse of `describe`."""
    if structure is None or isinstance(structure, str):
        return structure and finite(arrays, structure)
    name = structure["type"]
    members = {x: build(y, arrays, types) for x, y in dict(structure["fields"]).items()}
    if name in ("tuple", "list", "dict"):
        return members if name == "dict" else (list if name == "list" else tuple)(members.values())
    if ours := our_type(name):
        return checked(ours(**members))
    kind: Any = types.get(name)
    if not hasattr(kind, "_fields"):
        raise UnknownTypeError(name, None)
    if set(_field_names(kind)) != set(members):
        raise UnknownTypeError(name, members)
    return kind(**members)


def checked(record: Any) -> Any:
    """One of our records, if its arrays have the types and the shapes that its fields declare."""
    with jaxtyped("context"):  # within it, an axis name stands for one size
        for name, kind in get_type_hints(type(record)).items():
            array: Any = getattr(record, name)
            is_array = isinstance(kind, type) and issubclass(kind, AbstractArray)
            if is_array and not isinstance(array, kind.dtype[np.ndarray, kind.dim_str]):
                raise ValueError(f"{name} is {array.dtype} of shape {array.shape}")
    return record


def finite(arrays: Arrays, key: str) -> np.ndarray:
    stored = arrays[key]
    array = np.array(widened(stored), np.float32 if stored.dtype.kind in "fV" else None)
    if not np.isfinite(array).all():
        raise ValueError(f"{key} is not finite")
    return array


def _field_names(kind: Any) -> tuple[str, ...]:
    return tuple(field.name for field in fields(kind)) if is_dataclass(kind) else kind._fields


class UnknownTypeError(Exception):
    """A file names a type that the caller did not supply, or supplied with other fields."""

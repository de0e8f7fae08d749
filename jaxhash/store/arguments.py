"""Checks on the codes and ids that an index is given."""

from collections.abc import Iterable, Sized
from typing import Any

import numpy as np

from jaxhash.base.checks import as_array
from jaxhash.base.errors import InputError
from jaxhash.base.text import some
from jaxhash.retrieval.inputs import as_codes

LARGEST_ID = np.iinfo(np.int64).max


def codes_of(value: Any, bits: int, name: str) -> np.ndarray:
    """Packed codes of this length, which may be none."""
    codes, width = as_array(value, name), -(-bits // 8)
    if codes.shape == (width,) and codes.dtype == np.uint8:
        raise InputError(f"{name} must have the shape (items, bytes): write one code as code[None]")
    if codes.size or codes.ndim != 2:
        as_codes(codes, name)
    if codes.shape[1] != width:
        raise InputError(
            f"wrong code length: the index takes {bits} bits in {width} bytes, and the {name} "
            f"have {codes.shape[1]} bytes"
        )
    if bits % 8 and len(codes) and codes[:, -1].max() >> bits % 8:
        raise InputError(
            f"wrong code length or bit order: the index takes {bits} bits, and row "
            f"{np.argmax(codes[:, -1] >> bits % 8 > 0)} of the {name} has a later bit set. The "
            "first bit of a byte is its lowest, as jaxhash.pack has it"
        )
    return np.ascontiguousarray(codes, np.uint8)


def ids_of(value: Any, name: str) -> np.ndarray:
    """One id or a collection of them, as an int64 vector."""
    if isinstance(value, range) and max(abs(value.start), abs(value.stop)) <= LARGEST_ID:
        value = np.arange(value.start, value.stop, value.step)
    if isinstance(value, Iterable) and not isinstance(value, str | bytes):
        array_like = isinstance(value, Sized) and hasattr(value, "__array__")
        value = value if array_like else list(value)
    ids = np.atleast_1d(as_array(value, name))
    if ids.size == 0:
        return np.empty(0, np.int64)
    if ids.dtype.kind == "O" and all(type(x) is int and abs(x) <= LARGEST_ID for x in ids.flat):
        ids = ids.astype(np.int64)
    if ids.dtype.kind not in "iu" or (ids.dtype.kind == "u" and ids.max() > LARGEST_ID):
        advice = ": a mask's ids are ids[mask]" if ids.dtype.kind == "b" else ""
        raise InputError(f"{name} must be integers that int64 holds, not {ids.dtype}{advice}")
    if ids.ndim != 1:
        raise InputError(f"{name} must have the shape (items,), not {ids.shape}")
    return np.ascontiguousarray(ids, np.int64)


def check_distinct(ids: np.ndarray) -> None:
    if not (ids[1:] > ids[:-1]).all():
        ranked = np.sort(ids)
        refuse(np.unique(ranked[1:][ranked[1:] == ranked[:-1]]), "is repeated")


def refuse(ids: Any, fault: str) -> None:
    """Raise if there are any such ids."""
    if len(ids):
        others = f", and {len(ids) - 1:,} more" if len(ids) > 1 else ""
        raise InputError(f"the id {some(ids[:1])} {fault}{others}")

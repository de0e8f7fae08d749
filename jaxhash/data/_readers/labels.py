"""Labels as they are stored, turned into class ids or a 0/1 matrix."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxhash.base.errors import InputError
from jaxhash.base.memory import check_fits

_SPREADSHEET_ERRORS = ("#N/A", "#DIV/0!", "#NAME?", "#NUM!", "#REF!", "#VALUE!")
_MISSING = ("", "nan", "NaN", "NA", "N/A", "n/a", "NULL", "null", *_SPREADSHEET_ERRORS)


class StoredLabels(NamedTuple):
    """Class ids or a 0/1 matrix, with the names of its columns if known."""

    values: np.ndarray
    classes: tuple[str, ...] | None = None


def tidy_labels(stored: np.ndarray, source: str) -> StoredLabels:
    """Convert `(n,)` or `(n, c)` labels, which came from `source`."""
    if stored.dtype.kind not in "biufSU":
        raise InputError(f"{source} holds {stored.dtype} values, which cannot be labels")
    if stored.ndim == 2 and stored.shape[1] != 1:
        return StoredLabels(_matrix(stored, source))
    ids = np.array(stored).ravel()
    if ids.dtype.kind in "SU":
        ids = as_text(ids)
        present = ~np.isin(ids, _MISSING)
        ids = ids[present]
    else:
        present = ~np.isnan(ids)
        ids = _integers(ids[present], source)
    if present.all():
        return StoredLabels(ids)
    classes, columns = np.unique(ids, return_inverse=True)
    return _indicator(len(present), np.flatnonzero(present), columns, classes.tolist())


def from_lists(lists: Sequence[Sequence[str]]) -> StoredLabels:
    """Convert the class names of each row to a matrix. Numbers sort by value."""
    names = sorted({name for row in lists for name in row}.difference(_MISSING))
    if all(name.isdecimal() for name in names):
        names.sort(key=len)
    column = {name: number for number, name in enumerate(names)}
    pairs = [(i, column[name]) for i, row in enumerate(lists) for name in row if name in column]
    rows, columns = np.array(pairs, dtype=int).reshape(-1, 2).T
    return _indicator(len(lists), rows, columns, names)


def as_text(strings: np.ndarray) -> np.ndarray:
    """Decode and strip an array of strings."""
    if strings.dtype.kind == "S":
        strings = np.strings.decode(strings, "utf-8", "backslashreplace")
    return np.strings.strip(strings.astype(str))


def is_missing(text: str) -> bool:
    """Whether this is how people write that there is no value."""
    return text in _MISSING


def _integers(ids: np.ndarray, source: str) -> np.ndarray:
    if ids.dtype.kind == "f":
        wrong = (ids != np.round(ids)) | (np.abs(ids) > np.float64(2**53))
        if wrong.any():
            raise InputError(
                f"{source} holds {ids[wrong][0]}, and class ids must be whole numbers or text: "
                "name the labels with --labels, or pass --labels none"
            )
    return ids.astype(np.int64)


def _matrix(stored: np.ndarray, source: str) -> np.ndarray:
    if stored.dtype.kind in "SU":
        raise InputError(f"{source} is a matrix of text, and a label matrix must be 0/1 or -1/+1")
    ones = stored == 1
    valid = ones | (stored == 0) | (stored == -1) | np.isnan(stored)
    if not valid.all():
        row, column = np.unravel_index(valid.argmin(), valid.shape)
        raise InputError(
            f"{source} holds {stored[row, column]} for item {row + 1}, and a label matrix must "
            "be 0/1 or -1/+1: name the labels with --labels, or pass --labels none"
        )
    return np.ascontiguousarray(ones).view(np.uint8)


def _indicator(count: int, rows: np.ndarray, columns: np.ndarray, names: list) -> StoredLabels:
    if not names:
        raise InputError("every label is empty: pass --labels none to read the features alone")
    what = f"a label matrix of {count:,} rows and {len(names):,} classes"
    check_fits(count * len(names), what, "check that --labels names the classes")
    matrix = np.zeros((count, len(names)), np.uint8)
    matrix[rows, columns] = 1
    return StoredLabels(matrix, tuple(map(str, names)))

"""Labels in one of two forms: class ids `(n,)`, or a boolean matrix `(n, c)`."""

from typing import Any

import numpy as np

from jaxhash.base.checks import as_array
from jaxhash.base.errors import InputError
from jaxhash.base.memory import check_fits


def as_labels(value: Any, name: str = "labels") -> np.ndarray:
    """Check labels, and give them in one of the two forms. A single column holds ids."""
    if value is None:
        raise InputError(f"{name} are missing")
    array = as_array(value, name)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim == 1:
        return _as_ids(array, name)
    if array.ndim != 2 or array.shape[1] == 0 or array.dtype.kind not in "biuf":
        raise InputError(
            f"{name} must be class ids (items,) or a 0/1 matrix (items, classes), "
            f"not {array.dtype} of shape {array.shape}"
        )
    ones = array == 1
    if array.dtype != bool and not (valid := ones | (array == 0) | (array == -1)).all():
        row, column = np.argwhere(~valid)[0]
        raise InputError(
            f"a matrix of {name} must hold 0/1 or ±1, but row {row} has {array[row, column]}"
        )
    return ones


def _as_ids(array: np.ndarray, name: str) -> np.ndarray:
    if array.dtype.kind in "OT":
        items = array.tolist()
        for row, item in enumerate(items):
            if not np.isscalar(item) or item != item:
                raise InputError(f"{name} must be class ids, but row {row} has {item!r}")
        array = np.array(items)
    if array.dtype.kind == "f":
        if not (whole := np.isfinite(array) & (array == np.round(array))).all():
            row = int(np.argmin(whole))
            raise InputError(f"{name} must be class ids, but row {row} has {array[row]}")
        return array.astype(np.int64)
    if array.dtype.kind == "S":
        return np.char.decode(array, "utf-8", "backslashreplace")
    if array.dtype.kind not in "biuU":
        raise InputError(f"{name} must be integers or strings, not {array.dtype}")
    return array


def label_matrix(labels: np.ndarray, classes: np.ndarray | None = None) -> np.ndarray:
    """Labels as a boolean matrix. Ids get a column for each of the sorted `classes`."""
    if labels.ndim == 2:
        return labels
    classes = np.unique(labels) if classes is None else classes
    what = f"a label matrix of {len(labels):,} rows and {len(classes):,} classes"
    check_fits(len(labels) * len(classes), what, "check that these are classes, not item ids")
    matrix = np.zeros((len(labels), len(classes)), bool)
    matrix[np.arange(len(labels)), np.searchsorted(classes, labels)] = True
    return matrix


def comparable(query: np.ndarray, database: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two sets of labels with one meaning: both int32 ids, or matrices of one width."""
    if query.ndim == database.ndim == 1:
        if (query.dtype.kind == "U") != (database.dtype.kind == "U"):
            raise InputError("one of the query and database labels is text and the other numbers")
        classes = np.unique(query)  # what only the database has is relevant to no query
        places = np.minimum(np.searchsorted(classes, database), len(classes) - 1)
        known = np.where(classes[places] == database, places, -1)
        return np.searchsorted(classes, query).astype(np.int32), known.astype(np.int32)
    if query.shape[1:] != database.shape[1:]:
        forms = [f"{x.shape[1]} columns" if x.ndim == 2 else "class ids" for x in (query, database)]
        raise InputError(
            f"the query labels have {forms[0]} and the database labels {forms[1]}: "
            "give both in one form"
        )
    return query, database

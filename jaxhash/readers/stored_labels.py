"""Labels as they are stored, turned into class ids or a 0/1 matrix."""

from typing import Any

import numpy as np
from scipy import sparse

from jaxhash.base.errors import InputError, Keyword, message
from jaxhash.base.text import some
from jaxhash.data.labels import Labels, as_labels, first_wrong_entry, with_marker

_ENTRIES_AT_ONCE = 1 << 22
_NAME_OTHERS = message("name the labels with {labels}, or pass {labels:none}")
_SPREADSHEET_ERRORS = ("#N/A", "#DIV/0!", "#NAME?", "#NUM!", "#REF!", "#VALUE!")
_MISSING = ("", "nan", "NaN", "NA", "N/A", "n/a", "NULL", "null", *_SPREADSHEET_ERRORS)


def without_marker(labels: Labels, marker: str | None, notes: list[str]) -> Labels:
    """Drop the class with this id, or else with this name. With None, refuse a likely -1."""
    if not marker:
        return with_marker(labels, marker)
    rest = labels.without(marker)
    if rest.matrix.nnz == labels.matrix.nnz:
        notes.append(message("no row has the label {}, so {unlabelled} changes nothing", marker))
    elif np.count_nonzero(rest.sizes) < 2:
        raise InputError(
            message(
                "{} leaves fewer than two classes: to read the features alone, pass {labels:none}",
                Keyword("unlabelled", marker),
            )
        )
    return rest


def tidy_labels(stored: np.ndarray | sparse.csr_array, source: str) -> Labels:
    """Convert `(n,)` or `(n, c)` labels, which came from `source`."""
    if stored.dtype.kind not in "biufSU":
        raise InputError(f"{source} holds {stored.dtype} values, which cannot be labels")
    if stored.ndim == 2 and stored.shape[1] != 1:
        return _matrix(stored, source)
    ids = np.array(stored).ravel()
    if ids.dtype.kind in "SU":
        ids = as_text(ids)
    elif ids.dtype.kind == "f":
        _check_whole(ids[~np.isnan(ids)], source)
    else:
        ids = ids.astype(np.int64)
    return not_empty(as_labels(ids))


def as_text(strings: np.ndarray) -> np.ndarray:
    """Decode and strip an array of strings."""
    if strings.dtype.kind == "S":
        strings = np.strings.decode(strings, "utf-8", "backslashreplace")
    return np.strings.strip(strings.astype(str))


def blank_missing(cells: Any, marker: str | None, notes: list[str]) -> Any:
    """Text labels, in a list or an array, with "NA" and its kin blank, unless the marker is ""."""
    if not isinstance(cells, list):
        if cells.dtype.kind not in "SU":
            return cells
        text = as_text(cells)
        blanked = blank_missing(text.ravel().tolist(), marker, notes)
        return np.array(blanked, text.dtype).reshape(text.shape)
    found = sorted(set(cells).intersection(_MISSING) - {""})
    if marker == "" or not found:
        return cells
    advice = message("if it is a class, pass {}", Keyword("unlabelled", ""))
    notes.append(f"read the label {some(found)} as no label: " + advice)
    return ["" if is_missing(cell) else cell for cell in cells]


def is_missing(text: str) -> bool:
    """Whether this is how people write that there is no value."""
    return text in _MISSING


def _check_whole(ids: np.ndarray, source: str) -> None:
    if (wrong := (ids != np.round(ids)) | (np.abs(ids) > np.float64(2**53))).any():
        problem = f"{source} holds {ids[wrong][0]}, and class ids must be whole numbers or text: "
        raise InputError(problem + _NAME_OTHERS)


def _matrix(stored: np.ndarray | sparse.csr_array, source: str) -> Labels:
    if stored.dtype.kind in "SU":
        raise InputError(f"{source} is a matrix of text, and a label matrix must be 0/1 or -1/+1")
    count, width = stored.shape
    step = max(1, count if sparse.issparse(stored) else _ENTRIES_AT_ONCE // max(width, 1))
    blocks = [_ones(stored[at : at + step], at, source) for at in range(0, max(count, 1), step)]
    return Labels(sparse.vstack(blocks, "csr"))


def _ones(block: Any, first_row: int, source: str) -> sparse.csr_array:
    """Check some rows of a label matrix, and find their ones."""
    if sparse.issparse(block):
        block.sum_duplicates()
    if wrong := first_wrong_entry(block, nan_is_zero=True):
        raise InputError(
            f"{source} holds {wrong[1]} for item {first_row + wrong[0] + 1}, and a label matrix "
            "must be 0/1 or -1/+1: " + _NAME_OTHERS
        )
    return sparse.csr_array(block == 1)


def not_empty(labels: Labels) -> Labels:
    if len(labels) and not labels.classes:
        raise InputError(
            message("every label is empty: pass {labels:none} to read the features alone")
        )
    return labels

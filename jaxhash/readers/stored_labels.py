"""Labels as they are stored, turned into class ids or a 0/1 matrix."""

from typing import Any

import numpy as np
from scipy import sparse

from jaxhash.base.errors import InputError, Keyword, message
from jaxhash.base.text import some
from jaxhash.data.items import MISSING
from jaxhash.data.labels import Labels, as_labels, with_marker

_NAME_OTHERS = message("name the labels with {labels}, or pass {labels:none}")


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
    is_matrix = stored.ndim == 2 and stored.shape[1] != 1
    if not is_matrix:
        stored = np.array(stored).ravel()
        stored = as_text(stored) if stored.dtype.kind in "SU" else stored
        stored = stored.astype(np.int64) if stored.dtype.kind in "biu" else stored
    try:
        labels = as_labels(stored)
    except InputError as error:
        raise InputError(
            message("{} cannot be used, since {}: {}", source, error, _NAME_OTHERS)
        ) from None
    return labels if is_matrix else not_empty(labels)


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
    found = sorted(set(cells).intersection(MISSING) - {""})
    if marker == "" or not found:
        return cells
    advice = message("if it is a class, pass {}", Keyword("unlabelled", ""))
    notes.append(f"read the label {some(found)} as no label: " + advice)
    return ["" if cell in MISSING else cell for cell in cells]


def not_empty(labels: Labels) -> Labels:
    if len(labels) and not labels.classes:
        raise InputError(
            message("every label is empty: pass {labels:none} to read the features alone")
        )
    return labels

"""Labels as they are stored, turned into class ids or a 0/1 matrix."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxhash.base.errors import InputError
from jaxhash.data.items import class_names
from jaxhash.data.labels import Labels, from_pairs, is_marker

_ENTRIES_AT_ONCE = 1 << 22
_SPREADSHEET_ERRORS = ("#N/A", "#DIV/0!", "#NAME?", "#NUM!", "#REF!", "#VALUE!")
_MISSING = ("", "nan", "NaN", "NA", "N/A", "n/a", "NULL", "null", *_SPREADSHEET_ERRORS)


class StoredLabels(NamedTuple):
    """A file's labels, with the names of a matrix's columns, or of the ids 0, 1, ..., if known."""

    labels: Labels
    classes: tuple[str, ...] | None = None
    listed: bool = False  # whether a row lists its ids, so that it may have several

    def names(self) -> tuple[str, ...]:
        """What to call each column: by its class's name, or else by its id or number."""
        return tuple(map(str, class_names(self.labels, self.classes)))

    def without(self, marker: str | None, notes: list[str]) -> "StoredLabels":
        """Drop the class with this id, or else with this name. With None, point out a likely -1."""
        labels = self.labels
        if marker is None:
            if labels.has_likely_marker:
                notes.append(
                    "warning: -1 counts as a class: if it means no label, pass --unlabelled -1"
                )
            return self
        if labels.ids is None:
            raise InputError(
                f"--unlabelled {marker} names a class id, but the labels are a matrix, in which a "
                "row of zeros has no label already"
            )
        kept = ~is_marker(labels.ids, marker)
        if kept.all():
            kept = ~is_marker(np.array(self.names(), str), marker)
        if kept.all():
            notes.append(f"no row has the label {marker}, so --unlabelled changes nothing")
            return self
        if kept.sum() < 2:
            raise InputError(
                f"--unlabelled {marker} leaves fewer than two classes: to read the features "
                "alone, pass --labels none"
            )
        rest = labels.renumbered(np.where(kept, kept.cumsum() - 1, -1), int(kept.sum()))
        return self._replace(labels=Labels(rest.matrix, labels.ids[kept]))

    def for_dataset(self) -> tuple[Any, tuple[str, ...] | None]:
        """A `Dataset`'s labels and classes: ids if every row has one, or else a matrix."""
        labels = self.labels
        if labels.ids is not None and labels.labelled.all() and not self.listed:
            return labels.values(), self.classes
        classes = self.classes if labels.ids is None else self.names()
        if labels.classes == 1:  # a single column would read as the class ids 0 and 1
            labels, classes = labels.renumbered(np.arange(1), 2), (*self.names(), "")
        return Labels(labels.matrix).values().astype(np.uint8), classes


def tidy_labels(stored: np.ndarray | sparse.csr_array, source: str) -> StoredLabels:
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
    classes, columns = np.unique(ids, return_inverse=True)
    return StoredLabels(_of_ids(len(present), np.flatnonzero(present), columns, classes))


def from_lists(lists: Sequence[Sequence[str]]) -> StoredLabels:
    """Convert the class names of each row. Numbers sort by value."""
    names = sorted({name for row in lists for name in row}.difference(_MISSING))
    if all(name.isdecimal() for name in names):
        names.sort(key=len)
    column = {name: number for number, name in enumerate(names)}
    pairs = [(i, column[name]) for i, row in enumerate(lists) for name in row if name in column]
    rows, columns = np.array(pairs, dtype=int).reshape(-1, 2).T
    return StoredLabels(_of_ids(len(lists), rows, columns, np.array(names, str)), listed=True)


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


def _matrix(stored: np.ndarray | sparse.csr_array, source: str) -> Labels:
    if stored.dtype.kind in "SU":
        raise InputError(f"{source} is a matrix of text, and a label matrix must be 0/1 or -1/+1")
    count, width = stored.shape
    step = max(1, count if sparse.issparse(stored) else _ENTRIES_AT_ONCE // max(width, 1))
    blocks = [_ones(stored[at : at + step], at, source) for at in range(0, max(count, 1), step)]
    return Labels(sparse.vstack(blocks, "csr"))


def _ones(block: Any, first_row: int, source: str) -> sparse.csr_array:
    """Check some rows of a label matrix, and find their ones."""
    if is_sparse := sparse.issparse(block):
        block.sum_duplicates()
    values = block.data if is_sparse else block.ravel()
    valid = (values == 1) | (values == 0) | (values == -1) | np.isnan(values)
    if not valid.all():
        place = valid.argmin()
        row = block.tocoo().row[place] if is_sparse else place // block.shape[1]
        raise InputError(
            f"{source} holds {values[place]} for item {first_row + row + 1}, and a label matrix "
            "must be 0/1 or -1/+1: name the labels with --labels, or pass --labels none"
        )
    return sparse.csr_array(block == 1)


def _of_ids(count: int, rows: np.ndarray, columns: np.ndarray, ids: np.ndarray) -> Labels:
    if count and not len(ids):
        raise InputError("every label is empty: pass --labels none to read the features alone")
    return Labels(from_pairs(rows, columns, (count, len(ids))).matrix, ids)

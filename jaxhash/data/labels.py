"""Labels, parsed and checked once into the one type that training and the metrics take."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from jaxhash.base.checks import as_array
from jaxhash.base.errors import InputError
from jaxhash.base.memory import check_fits


@dataclass(frozen=True, eq=False)
class Labels:
    """Each row's set of classes. Only the labels that are present take memory."""

    matrix: sparse.csr_array  # boolean (items, classes), with no stored zero
    ids: np.ndarray | None = None  # each column's class id, in order, unless a matrix was given

    @classmethod
    def from_columns(
        cls, columns: np.ndarray, classes: int, ids: np.ndarray | None = None
    ) -> "Labels":
        """The inverse of `columns`."""
        present = columns >= 0
        starts = np.concatenate([[0], present.sum(1).cumsum()])
        entries = np.ones(starts[-1], bool), columns[present], starts
        return cls(sparse.csr_array(entries, shape=(len(columns), classes)), ids)

    def __len__(self) -> int:
        return self.matrix.shape[0]

    def __getitem__(self, rows: np.ndarray | slice) -> "Labels":
        return Labels(self.matrix[rows], self.ids)

    @property
    def classes(self) -> int:
        return self.matrix.shape[1]

    @cached_property
    def most(self) -> int:
        """The largest number of labels in a row."""
        return int(np.diff(self.matrix.indptr).max(initial=0))

    @cached_property
    def labelled(self) -> np.ndarray:
        """Whether each row has a label."""
        return np.diff(self.matrix.indptr) > 0

    @cached_property
    def sizes(self) -> np.ndarray:
        """The rows in each class."""
        return np.bincount(self.matrix.indices, minlength=self.classes)

    def columns(self, width: int | None = None) -> np.ndarray:
        """Each row's classes by number, filled up to `width` with −1."""
        width = width or max(self.most, 1)
        columns = np.full((len(self), width), -1, np.int32)
        columns[np.arange(width) < np.diff(self.matrix.indptr)[:, None]] = self.matrix.indices
        return columns

    def dense(self) -> np.ndarray:
        """The boolean matrix."""
        what = f"a label matrix of {len(self):,} rows and {self.classes:,} classes"
        check_fits(len(self) * self.classes, what, "check that these are classes, not item ids")
        return self.matrix.toarray()

    def values(self) -> np.ndarray:
        """In the form that was given: class ids, or a boolean matrix."""
        return self.dense() if self.ids is None else self.ids[self.matrix.indices]

    def among(self, ids: np.ndarray) -> "Labels":
        """Class ids with a column for each of these sorted `ids`. Any others are dropped."""
        assert self.ids is not None
        places = np.minimum(np.searchsorted(ids, self.ids), len(ids) - 1)
        places = np.append(np.where(ids[places] == self.ids, places, -1), -1)
        return Labels.from_columns(places[self.columns()], len(ids), ids)

    def only(self, columns: np.ndarray) -> "Labels":
        """The same columns, with all but these emptied."""
        mine = self.columns()
        return Labels.from_columns(np.where(np.isin(mine, columns), mine, -1), self.classes)


def as_labels(value: Any, name: str = "labels") -> Labels:
    """Check class ids or a label matrix. A single column holds ids."""
    if isinstance(value, Labels):
        return value
    if value is None:
        raise InputError(f"{name} are missing")
    array = as_array(value, name)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim == 1:
        ids, columns = np.unique(_as_ids(array, name), return_inverse=True)
        return Labels.from_columns(columns[:, None], len(ids), ids)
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
    return Labels(sparse.csr_array(ones))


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


def comparable(query: Labels, database: Labels) -> tuple[np.ndarray, np.ndarray]:
    """Two sets of labels with one meaning: both int32 ids, or boolean matrices of one width."""
    if query.ids is not None and database.ids is not None:
        if (query.ids.dtype.kind == "U") != (database.ids.dtype.kind == "U"):
            raise InputError("one of the query and database labels is text and the other numbers")
        return query.columns()[:, 0], database.among(query.ids).columns()[:, 0]
    forms = [f"{x.classes} columns" if x.ids is None else "class ids" for x in (query, database)]
    if forms[0] != forms[1]:
        raise InputError(
            f"the query labels have {forms[0]} and the database labels {forms[1]}: "
            "give both in one form"
        )
    return query.dense(), database.dense()

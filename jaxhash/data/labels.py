"""Labels, parsed and checked once into the one type that training and the metrics take."""

import numbers
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
from scipy import sparse

from jaxhash.base.checks import as_array, as_scalar
from jaxhash.base.errors import InputError, Keyword, message
from jaxhash.base.memory import check_fits
from jaxhash.data.items import text_array
from jaxhash.data.tags import UnclearSeparatorError, are_flags, are_printed_lists, split_tags

Label = int | str

LIKELY_MARKER = message(
    "the label -1 usually means no label: if it does here, pass {unlabelled:-1}, and if it is a "
    "class, pass {}",
    Keyword("unlabelled", ""),
)
_ENTRIES_AT_ONCE = 1 << 22
_SMALL_MATRIX = 1 << 26  # entries, up to which users are given a dense matrix


@dataclass(frozen=True, eq=False)
class Labels:
    """Each row's set of classes, which may be empty. Only the labels present take memory.

    Attributes:
        matrix: boolean `(items, classes)`, with no stored zero.
        ids: each column's class id, in order, if the rows came as one id each.
        names: of the columns or, with `ids`, of the ids 0, 1, ..., as in `Dataset.classes`.
        listed: whether each row came as a list of these `names`.
    """

    matrix: sparse.csr_array
    ids: np.ndarray | None = None
    names: tuple[Label, ...] | None = None
    listed: bool = False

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
        return replace(self, matrix=self.matrix[rows])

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

    @property
    def varying(self) -> np.ndarray:
        """Which classes some rows have and others lack. Only those can be learned."""
        return (self.sizes > 0) & (self.sizes < self.labelled.sum())

    @property
    def first(self) -> np.ndarray:
        """Each row's first class by number, or −1."""
        return np.where(
            self.labelled, np.append(self.matrix.indices, -1)[self.matrix.indptr[:-1]], -1
        )

    def named(self, classes: Sequence[str] | None) -> "Labels":
        """With these `names`, if any are given. Lists of names keep their own."""
        return replace(self, names=tuple(classes)) if classes and not self.listed else self

    def class_names(self) -> list[Label]:
        """For each column, its name, or else its class id or its number."""
        known = dict(enumerate(self.names or ()))
        ids = range(self.classes) if self.ids is None else self.ids.tolist()
        return [known.get(x, x) for x in ids]

    def columns(self, width: int | None = None) -> np.ndarray:
        """Each row's classes by number, filled up to `width` with −1."""
        width = width or max(self.most, 1)
        columns = np.full((len(self), width), -1, np.int32)
        columns[np.arange(width) < np.diff(self.matrix.indptr)[:, None]] = self.matrix.indices
        return columns

    def dense(self) -> np.ndarray:
        """The boolean matrix, for callers that know the classes to be few."""
        return self.matrix.toarray()

    def values(self) -> Any:
        """As users hold them: class ids if every row has one, or a matrix, sparse if large."""
        if self.ids is not None and self.labelled.all():
            is_text = self.ids.dtype.kind == "U"
            ids = text_array(self.ids.tolist(), self.sizes) if is_text else self.ids
            return ids[self.matrix.indices]
        return self.dense() if len(self) * self.classes <= _SMALL_MATRIX else self.matrix

    def for_dataset(self) -> tuple[Any, tuple[str, ...] | None]:
        """A `Dataset`'s labels and classes: ids if every row has one, or else a 0/1 matrix.

        Ids that would not be read back as these classes become a matrix too.
        """
        classes = tuple(map(str, self.names)) if self.names else None
        is_plain = not (self.has_likely_marker or _as_tags(self, is_column=False) is not self)
        if self.ids is not None and self.labelled.all() and is_plain:
            return self.values(), classes
        if self.ids is not None or self.classes == 1:
            classes = tuple(map(str, self.class_names()))
        matrix = Labels(self.matrix)
        if self.classes == 1:  # a single column would read as the class ids 0 and 1
            matrix, classes = self.renumbered(np.arange(1), 2), (*(classes or ()), "")
        return matrix.values().astype(np.uint8), classes

    def renumbered(self, places: np.ndarray, classes: int) -> "Labels":
        """With each column moved to its place among so many `classes`, or dropped for −1."""
        rows, columns = self.matrix.nonzero()
        kept = places[columns] >= 0
        ones = np.ones(kept.sum(), bool), (rows[kept], places[columns[kept]])
        return Labels(sparse.csr_array(ones, shape=(len(self), classes)))

    def among(self, ids: np.ndarray) -> "Labels":
        """Class ids with a column for each of these sorted `ids`. Any others are dropped."""
        assert self.ids is not None
        places = np.where(np.isin(self.ids, ids), np.searchsorted(ids, self.ids), -1)
        return replace(self, matrix=self.renumbered(places, len(ids)).matrix, ids=ids)

    def only(self, columns: np.ndarray) -> "Labels":
        """The same columns, with all but these emptied."""
        places = np.full(self.classes, -1)
        places[columns] = columns
        return self.renumbered(places, self.classes)

    def without(self, marker: object) -> "Labels":
        """Without the class whose id is `marker` or is spelt like it, or else whose name it is."""
        ids = np.arange(self.classes) if self._written_ids is None else self._written_ids
        kept = ~_is_marker(ids, marker)
        if kept.all() or (self._written_ids is None and self.names):
            kept = ~_is_marker(np.array(self.class_names(), str), marker)
        if self._written_ids is None:  # a matrix keeps its columns, which may have no names
            if kept.all():
                raise InputError(
                    message(
                        "{unlabelled} names the class {!r}, but the labels are a matrix with no "
                        "such column, in which a row of zeros has no label already",
                        marker,
                    )
                )
            return replace(self, matrix=self.only(np.flatnonzero(kept)).matrix)
        if self.ids is not None:
            return self.among(self.ids[kept])
        rest = self.renumbered(np.where(kept, kept.cumsum() - 1, -1), int(kept.sum()))
        return replace(self, matrix=rest.matrix, names=tuple(compress(self.class_names(), kept)))

    @property
    def _written_ids(self) -> np.ndarray | None:
        """What stood for each class in the rows. A matrix has no such thing."""
        return np.array(self.names, str) if self.listed else self.ids

    @property
    def has_likely_marker(self) -> bool:
        """Whether −1 is a class here, but looks like scikit-learn's mark for no label."""
        ids = self._written_ids
        if self.ids is not None and self.names:  # as for images, whose classes are numbered anew
            ids = np.array(self.class_names(), str)
        if ids is None or not (marked := _is_marker(ids, -1)).any():
            return False
        if np.strings.startswith(ids[~marked].astype(str), "-").any():
            return False
        common = 2 * self.sizes[marked].sum() > len(self)
        return self.classes > 3 or (self.classes == 3 and common)  # ±1, and −1, 0, 1, are classes


def _is_marker(ids: np.ndarray, marker: object) -> np.ndarray:
    """Which of these class ids, text or numbers, are `marker`."""
    text = str(marker).strip()
    return ids.astype(str) == (text if ids.dtype.kind == "U" else text.removesuffix(".0"))


def as_labels(value: Any, name: str = "labels", *, prefer_lists: bool = False) -> Labels:
    """Parse class ids, a label matrix, which may be sparse, or a list of names for each item.

    A single column holds ids. For lists of one length, see `_are_lists`.

    >>> [as_labels(x).class_names() for x in ([7, 3], [[0, 1], [1, 1]], [["sky", "sea"], []])]
    [[3, 7], [0, 1], ['sea', 'sky']]
    """
    if isinstance(value, Labels):
        return value
    if value is None:
        raise InputError(f"{name} are missing")
    if _is_column(value):
        heading, value = str(getattr(value, "name", "")), np.asarray(value)
        return _as_tags(as_labels(value, name, prefer_lists=prefer_lists), True, heading)
    if _are_lists(value, prefer_lists):
        return from_lists([as_label_names(row) for row in value])
    if isinstance(value, list | tuple) and any(isinstance(x, str) for x in value):
        value = np.array(value, object)  # or all would be padded, and a NaN would become "nan"
    is_sparse = sparse.issparse(value) and value.ndim == 2 and value.shape[1] > 1
    array: Any = value if is_sparse else as_array(value, name)
    if isinstance(value, list | tuple) and array.dtype.kind == "U":
        array = np.array(value, object)
    if array.ndim == 2 and array.shape[1] > 1 and array.dtype.kind == "O":  # a mixed data frame
        with suppress(TypeError, ValueError):
            array = array.astype(np.float32)
    if array.ndim == 1 or array.shape[1:] == (1,):
        return _as_tags(from_ids(array.ravel(), name), is_column=False)
    if array.ndim != 2 or array.shape[1] == 0 or array.dtype.kind not in "biuf":
        raise InputError(
            f"{name} must be class ids (items,) or a 0/1 matrix (items, classes), "
            f"not {array.dtype} of shape {array.shape}"
        )
    if is_sparse:
        array = sparse.csr_array(array, copy=True)
        array.sum_duplicates()
    step = max(1, array.shape[0] if is_sparse else _ENTRIES_AT_ONCE // array.shape[1])
    starts = range(0, max(array.shape[0], 1), step)
    blocks = [_ones(array[start : start + step], start, name) for start in starts]
    return Labels(sparse.vstack(blocks, "csr"), None, _titles(value))


def _ones(block: Any, first_row: int, name: str) -> sparse.csr_array:
    """Check some rows of a label matrix, and find their ones."""
    if wrong := first_wrong_entry(block):
        row, entry = first_row + wrong[0], wrong[1]
        raise InputError(f"a matrix of {name} must hold 0/1 or ±1, but row {row} has {entry}")
    return sparse.csr_array(block == 1)


def _is_column(value: Any) -> bool:
    """Whether it is one column of pandas, Polars or Arrow."""
    return hasattr(value, "to_numpy") and len(getattr(value, "shape", [0])) == 1


def _as_tags(labels: Labels, is_column: bool, heading: str = "") -> Labels:
    """Text ids as lists of labels, if that is plainly what they are.

    A frame's column follows the rule of a file's. Any other text must be lists in brackets.
    """
    cells = labels.ids.tolist() if labels.ids is not None and labels.ids.dtype.kind == "U" else []
    found = None
    if cells and (is_column or are_printed_lists(cells)):
        with suppress(UnclearSeparatorError):
            found = split_tags([" ".join(cell.split()) for cell in cells], heading)
    if found is None:
        return labels
    if are_flags(lists := found[0]):
        by_id = Labels(sparse.csr_array(np.array(lists).astype(float) == 1))
    else:
        by_id = from_lists([[*filter(None, row)] for row in lists])
    return replace(by_id, matrix=labels.matrix @ by_id.matrix)


def as_item_labels(value: Any, earlier_columns: int | None, name: str = "labels") -> Labels:
    """As `as_labels`, for a batch that must be read as other batches of the same labels are.

    Lists of one length are names, unless they repeat 0 or 1, as only a matrix's rows do. That
    leaves `[0, 1]` and `[1, 0]`, which could be either. They are read in the form of the earlier
    labels: a matrix of `earlier_columns`, or lists if that is 0. Otherwise they are refused.
    """
    rows = np.asarray(value) if _is_column(value) else value
    if not _are_lists(rows, True) and _are_unclear(rows):
        both_orders = len({tuple(row) for row in rows}) > 1
        if earlier_columns == 0 and not both_orders:
            return from_lists([as_label_names(row) for row in rows])
        if earlier_columns != 2 and not (earlier_columns is None and both_orders):
            raise InputError(
                f"{name} such as [0, 1] could be the classes 0 and 1, or a row of a 0/1 matrix: "
                "write classes as sets, such as {0, 1}, or pass the matrix as a NumPy array"
            )
    return as_labels(value, name, prefer_lists=True)


def _are_unclear(value: Any) -> bool:
    if not isinstance(value, list | tuple) and getattr(value, "ndim", 0) != 1:
        return False
    return len(value) > 0 and all(np.shape(row) == (2,) and set(row) == {0, 1} for row in value)


def first_wrong_entry(matrix: np.ndarray | sparse.csr_array) -> tuple[int, float] | None:
    """The row and the value of the first entry that is not 0, ±1 or a blank (NaN)."""
    values = matrix.data if isinstance(matrix, sparse.csr_array) else matrix
    valid = np.asarray((values == 1) | (values == 0) | (values == -1) | (values != values))
    if valid.all():
        return None
    place = np.unravel_index(valid.argmin(), valid.shape)
    if isinstance(matrix, sparse.csr_array):
        return int(np.searchsorted(matrix.indptr, place[0], "right")) - 1, values[place]
    return int(place[0]), values[place]


def as_label_names(value: Any) -> tuple[Label, ...]:
    """One label or several, each an integer or text."""
    value = as_scalar(value)
    several = isinstance(value, Iterable) and not isinstance(value, str | bytes)
    names = [] if value is None else list(map(as_scalar, value if several else [value]))
    names = [int(x) if isinstance(x, float) and x.is_integer() else x for x in names]
    if wrong := [x for x in names if not isinstance(x, numbers.Integral | str)]:
        raise InputError(f"a label must be an integer or text, not {wrong[0]!r}")
    return tuple(sorted(names, key=str) if isinstance(value, set) else dict.fromkeys(names))


def with_marker(labels: Labels, unlabelled: object, classes: Sequence[str] | None = None) -> Labels:
    """The labels without the class that `unlabelled` names. With None, a likely −1 is refused."""
    if unlabelled is None and labels.named(classes).has_likely_marker:
        raise InputError(LIKELY_MARKER)
    if unlabelled is None or unlabelled == "":
        return labels
    rest = labels.named(classes).without(unlabelled)
    return rest if rest.listed else replace(rest, names=labels.names)


def parsed_labels(
    value: Any, name: str, unlabelled: object, classes: Sequence[str] | None = None
) -> Labels:
    """`as_labels` and `with_marker`. Of labels that are parsed already, −1 is settled too."""
    is_settled = isinstance(value, Labels) and unlabelled is None
    return value if is_settled else with_marker(as_labels(value, name), unlabelled, classes)


def by_name(*sides: Labels) -> list[Labels]:
    """Sets of labels, renumbered by their classes' names so that a column means one class."""
    texts = [list(map(str, labels.class_names())) for labels in sides]
    names = np.unique([name for side in texts for name in side])
    return [
        labels.renumbered(np.searchsorted(names, side), len(names)).named(names.tolist())
        for labels, side in zip(sides, texts, strict=True)
    ]


def _are_lists(value: Any, prefer_lists: bool) -> bool:
    """Whether each row lists its classes. Only this function tells lists from a matrix.

    Rows of one length that hold only 0 and ±1 are a matrix. Other rows of one length are lists with
    `prefer_lists`, or if they hold several names: a wrong number in a matrix is then an error.
    """
    is_objects = hasattr(value, "dtype") and np.ndim(value) == 1 and value.dtype == object
    if not (is_objects or isinstance(value, list | tuple)):
        return False
    rows = [row for row in value if isinstance(row, list | tuple | set | frozenset | np.ndarray)]
    rows = [row for row in rows if getattr(row, "ndim", 1)]
    if not rows or len(rows) < len(value) or any(isinstance(x, set | frozenset) for x in rows):
        return bool(rows)
    if len({len(row) for row in rows}) > 1 or not len(rows[0]):
        return True
    if prefer_lists:
        return not all(x in (0, 1, -1) for row in rows for x in row)
    return len(rows[0]) > 1 and all(isinstance(x, str) for x in rows[0])


def from_lists(
    lists: Sequence[Sequence[Any]], order: Callable[[Any], Any] = lambda x: (isinstance(x, str), x)
) -> Labels:
    """From each row's names. The columns are sorted by `order`, and by default numbers come first.

    Each row keeps its classes in the order given, which `Labels.columns` gives back.
    """
    lists = [[*dict.fromkeys(row)] for row in lists]
    names = sorted({x for row in lists for x in row}, key=order)
    column = {name: number for number, name in enumerate(names)}
    indices = np.array([column[name] for row in lists for name in row], int)
    entries = np.ones(len(indices), bool), indices, np.cumsum([0, *map(len, lists)])
    matrix = sparse.csr_array(entries, shape=(len(lists), len(names)))
    return Labels(matrix, names=tuple(names), listed=True)


def _titles(frame: Any) -> tuple[str, ...] | None:
    titles = getattr(frame, "column_names", None) or getattr(frame, "columns", None)
    if titles is None or type(titles).__name__ == "RangeIndex":
        return None
    names = tuple(map(str, titles))
    return names if len(set(names)) == len(names) else None


def from_ids(given: np.ndarray | list[str], name: str = "labels") -> Labels:
    """None, NaN and empty text are no label."""
    array = np.array(given, object) if isinstance(given, list) else given
    present = np.ones(len(array), bool)
    if array.dtype.kind in "OT":
        items = array.tolist()
        present = np.array([not is_null(item) for item in items], bool)
        if wrong := [row for row in np.flatnonzero(present) if not np.isscalar(items[row])]:
            raise InputError(
                f"{name} must be class ids, but row {wrong[0]} has {items[wrong[0]]!r}"
            )
        places: dict[Any, int] = {}  # so that one long label pads only the distinct ones
        numbers = [places.setdefault(item, len(places)) for item in array[present].tolist()]
        if any(isinstance(item, str) for item in places):
            longest = max(len(str(item)) for item in places)
            check_fits(
                8 * longest * len(places), f"a label of {longest:,} characters", "shorten it"
            )
            rows = np.full(len(present), len(places))
            rows[present] = numbers
            return from_ids(np.array([*places, ""]), name)[rows]
        array = np.array([*places])[numbers]
    if array.dtype.kind == "S":
        array = np.char.decode(array, "utf-8", "backslashreplace")
    if array.dtype.kind in "fU":
        filled = array != "" if array.dtype.kind == "U" else ~np.isnan(array)
        present[present], array = filled, array[filled]
    if array.dtype.kind == "f":
        if not (whole := (np.abs(array) <= np.float64(2**53)) & (array == np.round(array))).all():
            row = np.flatnonzero(present)[whole.argmin()]
            raise InputError(f"{name} must be class ids, but row {row} has {array[whole.argmin()]}")
        array = array.astype(np.int64)
    if array.dtype.kind not in "biuU":
        raise InputError(f"{name} must be integers or strings, not {array.dtype}")
    columns = np.full(len(present), -1)
    ids, columns[present] = np.unique(array, return_inverse=True)
    return Labels.from_columns(columns[:, None], len(ids), ids)


def is_null(item: object) -> bool:
    return item is None or type(item).__name__ == "NAType" or (np.isscalar(item) and item != item)

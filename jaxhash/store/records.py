"""What a store knows of its items beside their codes: ids, labels and image folders."""

from collections.abc import Iterable, Sequence, Sized
from itertools import pairwise
from typing import Any, NamedTuple, Self
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from jaxhash.base.checks import as_array
from jaxhash.base.errors import InputError
from jaxhash.base.memory import check_fits
from jaxhash.base.text import repeated, some
from jaxhash.data.codes import Codes
from jaxhash.data.items import Item, as_text_ids
from jaxhash.data.labels import Label, as_item_labels, as_label_names, from_lists, with_marker

LARGEST_ID = np.iinfo(np.int64).max

Ids = ArrayLike | Iterable[int] | Iterable[str]
IdArray = NDArray[np.int64] | NDArray[np.str_]
OwnIds = np.ndarray | list[str]  # users' ids: an int64 vector, or a list of text
Tag = tuple[tuple[Label, ...], str | None]  # an item's labels, and the folder of its image


class Records(NamedTuple):
    """The ids, labels and image folders of some items, on their way into a store or out of it."""

    ids: OwnIds | None  # None if the store is to number them
    tags: Sequence[Tag]  # each distinct one once
    numbers: np.ndarray  # of each item's tag
    columns: int | None = None  # of their label matrix, or 0 if the labels had another form

    @classmethod
    def of(
        cls,
        count: int,
        ids: OwnIds | None = None,
        labels: Any = None,
        classes: Sequence[str] | None = None,
        unlabelled: object = "",
        image_root: str | None = None,
        earlier_columns: int | None = None,
    ) -> Self:
        """From labels in any form that `as_item_labels` takes, or None."""
        if labels is None:
            return cls(ids, [((), image_root)], np.zeros(count, np.int32))
        parsed = as_item_labels(labels, earlier_columns).named(classes)
        width = parsed.classes if parsed.ids is None and not parsed.listed else 0
        parsed = with_marker(parsed, unlabelled, classes)
        names, matrix = parsed.class_names(), parsed.matrix
        if parsed.most <= 1:
            sets, numbers = [(), *((name,) for name in names)], parsed.first + 1
        else:
            columns, places = matrix.indices.tolist(), dict[tuple[int, ...], int]()
            rows = (tuple(columns[start:stop]) for start, stop in pairwise(matrix.indptr.tolist()))
            numbers = np.array([places.setdefault(row, len(places)) for row in rows])
            sets = [tuple(names[x] for x in row) for row in places]
        return cls(ids, [(each, image_root) for each in sets], numbers, width)

    @classmethod
    def of_codes(cls, codes: Codes, rows: np.ndarray) -> Self:
        """Those of some rows of a codes file. The ids are text: by default, the row numbers."""
        ids = list(map(str, (rows if codes.ids is None else codes.ids[rows]).tolist()))
        whole = cls.of(len(codes.codes), None, codes.labels, codes.classes, "", codes.image_root)
        return cls(ids, whole.tags, whole.numbers[rows])

    def items(self) -> list[Item]:
        """An `Item` for each. With no ids, they are numbered from 0."""
        ids = np.arange(len(self.numbers)) if self.ids is None else self.ids
        names: list[Any] = ids if isinstance(ids, list) else ids.tolist()
        pairs = zip(names, self.numbers.tolist(), strict=True)
        return [Item(name, *self.tags[number]) for name, number in pairs]

    def label_matrix(self) -> tuple[sparse.csr_array, list[Label]]:
        """A row for each item and a column for each label, and the columns' labels."""
        by_tag = from_lists([labels for labels, _ in self.tags])
        return by_tag.matrix[self.numbers], by_tag.class_names()

    def as_text(self) -> tuple[list[str], list[tuple[str, ...]]]:
        """Each item's id, and each item's labels."""
        items = self.items()
        return [str(x.id) for x in items], [tuple(map(str, x.labels)) for x in items]


class IdSet:
    """Ids that are prepared once, to serve as `allowed` or `excluded` in many searches.

    A plain list is looked up again in each search. This keeps the result, also while items are
    added and removed. Any thread may use it, with any `Collection` or `Index`.

    Args:
        ids: `(items,)`, all integers or all text.

    >>> import jaxhash
    >>> index, wanted = jaxhash.Index(8), IdSet([1, 2])
    >>> _ = index.add(np.uint8([[0], [1], [3]]))
    >>> index.search(np.uint8([[0]]), allowed=wanted)[1].tolist()
    [[1, 2]]
    """

    def __init__(self, ids: Ids) -> None:
        self._ids = own_ids(ids).copy()
        self._members = frozenset(self._ids if isinstance(self._ids, list) else self._ids.tolist())
        self._masks: WeakKeyDictionary[object, tuple[int, np.ndarray]] = WeakKeyDictionary()

    def __reduce__(self) -> tuple[Any, ...]:
        return IdSet, (self._ids,)


class Filter(NamedTuple):
    """The tests that an item must pass. None is no test."""

    allowed: OwnIds | IdSet | None = None
    labels: frozenset[str] | None = None  # of which it must have one
    excluded: OwnIds | IdSet | None = None
    all_labels: frozenset[str] | None = None
    flags: int = 0  # the number of labels given, if they look like a row of a 0/1 matrix

    @classmethod
    def of(
        cls, allowed: Any = None, labels: Any = None, excluded: Any = None, all_labels: Any = None
    ) -> "Filter":
        if allowed is None and labels is None and excluded is None and all_labels is None:
            return _NO_FILTER
        ids = [
            x if x is None or isinstance(x, IdSet) else own_ids(x, name)
            for x, name in ((allowed, "allowed"), (excluded, "excluded"))
        ]
        names, flags = [], 0
        for given in (labels, all_labels):
            found = None if given is None else as_label_names(given)
            names.append(None if found is None else frozenset(map(str, found)))
            if found and set(found) <= {0, 1, -1} and isinstance(given, Sized):
                flags = max(flags, np.size(given))  # type: ignore[arg-type]
        return cls(ids[0], names[0], ids[1], names[1], flags)


_NO_FILTER = Filter()


class Tags:
    """Each combination of labels and folder is kept once, and an item has its number.

    The table only grows, so states can share it, and read it while it grows.
    Fresh rows get another.
    """

    def __init__(self, stored: Iterable[Any] = ()) -> None:
        self.table: list[Tag] = []
        self._numbers: dict[Tag, int] = {}
        self._by_label: dict[str, list[int]] = {}
        self.number((tuple(labels), folder) for labels, folder in stored)

    def number(self, tags: Iterable[Tag]) -> np.ndarray:
        """The tags' numbers. New ones join the table."""
        numbers = []
        for tag in tags:
            if tag not in self._numbers:
                self.table.append(tag)
                for label in tag[0]:
                    self._by_label.setdefault(str(label), []).append(len(self.table) - 1)
                self._numbers[tag] = len(self.table) - 1  # last, in case of an interruption
            numbers.append(self._numbers[tag])
        return np.array(numbers, np.int32)

    def knows(self, label: str) -> bool:
        return label in self._by_label

    def having(self, labels: Iterable[str]) -> np.ndarray:
        """For each tag, whether it has any of these labels."""
        numbers = [number for label in labels for number in self._by_label.get(label, ())]
        passes = np.zeros(max(len(self.table), 1), bool)
        passes[numbers] = True
        return passes

    def used_by(self, numbers: np.ndarray) -> tuple[list[Tag], np.ndarray]:
        """A table of only the tags that these items have, and the items' numbers in it."""
        used = np.bincount(numbers) > 0
        table = [self.table[number] for number in np.flatnonzero(used)]
        return table, (used.cumsum(dtype=np.int32) - 1)[numbers]


def own_ids(value: Any, name: str = "ids") -> OwnIds:
    """One id or several, as an int64 vector or a list of text."""
    plain = isinstance(value, str | bytes | list | tuple | set | range) or hasattr(value, "shape")
    value = list(value) if isinstance(value, Iterable) and not plain else value
    return as_text_ids(value, name) or _integer_ids(value, name)


def _integer_ids(value: Any, name: str) -> np.ndarray:
    """One id or a collection of them, as an int64 vector."""
    if isinstance(value, range) and max(abs(value.start), abs(value.stop)) <= LARGEST_ID:
        value = np.arange(value.start, value.stop, value.step)
    value = list(value) if isinstance(value, set | range) else value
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


def as_integer(text: str, default: Any = None) -> Any:
    """The int64 that is written exactly so, as no integer is written "007", or else `default`."""
    number = int(text) if text.removeprefix("-").isdecimal() and len(text) <= 20 else None
    return number if str(number) == text and abs(number or 0) < 2**63 - 1 else default


def check_distinct(ids: OwnIds) -> None:
    if isinstance(ids, list):
        refuse(repeated(ids), "is repeated")
    elif not (ids[1:] > ids[:-1]).all():
        ranked = np.sort(ids)
        refuse(np.unique(ranked[1:][ranked[1:] == ranked[:-1]]), "is repeated")


def check_rest_fits(found: Sequence[tuple[np.ndarray, np.ndarray]], queries: int) -> None:
    """Refuse a range search of so many queries, if its first results say that it will not fit."""
    size = sum(distances.nbytes + ids.nbytes for distances, ids in found) * queries / len(found)
    if len(found) < queries:
        check_fits(size, f"the results of {queries:,} queries", "use fewer, or a smaller distance")


def refuse(ids: Any, fault: str, advice: str = "") -> None:
    """Raise if there are any such ids."""
    if len(ids):
        others = f", and {len(ids) - 1:,} more" if len(ids) > 1 else ""
        raise InputError(f"the id {some(ids[:1])} {fault}{others}" + advice)

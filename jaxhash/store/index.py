"""`Index`: exact Hamming search over codes that can be added and removed."""

from __future__ import annotations

import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxhash.base import MOST_BITS
from jaxhash.base.checks import PackedCodes, as_count, check_same_rows
from jaxhash.base.errors import InputError
from jaxhash.base.files import PathLike
from jaxhash.base.locks import ReadWriteLock, delaying_forks
from jaxhash.base.memory import check_fits
from jaxhash.store import file
from jaxhash.store.arguments import LARGEST_ID, check_distinct, codes_of, ids_of, refuse
from jaxhash.store.file import Texts

if TYPE_CHECKING:
    from jaxhash.store.rows import Rows

Ids = ArrayLike | Iterable[int]
Neighbours = tuple[NDArray[np.int32], NDArray[np.int64]]

_MOST_ROWS = 2**31 - 1


class Index:
    """Codes under stable ids, for exact Hamming search on a CPU while they change.

    Results are ordered by distance, and then by the order of adding. Any number of threads may
    use one index: each search sees a change whole or not at all. A failed call changes nothing.

    Args:
        bits: the code length, from 1 to 1,024.

    >>> index = Index(4)
    >>> _ = index.add(np.uint8([[0b0011], [0b0001], [0b1111]]), ids=[30, 10, 20])
    >>> index.remove([10])
    >>> distances, ids = index.search(np.uint8([[0b0001]]), k=5)
    >>> len(index), distances.tolist(), ids.tolist()
    (2, [[1, 3]], [[30, 20]])
    """

    _opened: "Rows | None"
    _lock: ReadWriteLock
    _noun = "index"  # in messages

    def __init__(self, bits: int) -> None:
        bits = as_count(bits, "bits", high=MOST_BITS)
        self._start(file.Opened(file.Header(bits, 0, {}), file.empty(bits)))

    @property
    def bits(self) -> int:
        """The code length."""
        return self._bits

    def __len__(self) -> int:
        stored, opened = self._stored, self._opened  # in this order, as `_rows` may be at work
        return len(stored.contents.ids) if opened is None else opened.count

    def __repr__(self) -> str:
        return f"<jaxhash.Index of {len(self):,} codes of {self.bits} bits>"

    def add(self, codes: PackedCodes, ids: Ids | None = None) -> NDArray[np.int64]:
        """Add items. The time is proportional to their number, whatever the index's size.

        Args:
            codes: packed, uint8 `(items, ceil(bits / 8))`.
            ids: integers `(items,)`. By default they count on from the largest that the index has
                ever held, or from 0.

        Returns:
            The ids, int64 `(items,)`.

        Raises:
            InputError: the codes have another length, or an id is repeated or in the index.

        >>> index = Index(8)
        >>> index.add(np.uint8([[7], [9]])).tolist(), index.add(np.uint8([[7]])).tolist()
        ([0, 1], [2])
        """
        codes = codes_of(codes, self.bits, "codes")
        given = None if ids is None else ids_of(ids, "ids")
        with self._changing() as rows:
            new = self._new_ids(rows, given, len(codes))
            with self._lock.writing():
                self._append(rows, codes, new, None, {})
        return new

    def remove(self, ids: Ids) -> None:
        """Remove items. Their memory is freed once removed items outnumber the remaining ones.

        Args:
            ids: integers `(items,)`. They may be added again later.

        Raises:
            InputError: an id is repeated, or is not in the index.

        >>> index = Index(8)
        >>> index.remove(index.add(np.uint8([[7], [9]]))[:1])
        >>> len(index)
        1
        """
        ids = ids_of(ids, "ids")
        check_distinct(ids)
        with self._changing() as rows:
            places = rows.find(ids)
            refuse(ids[places < 0], "is not in the index")
            with self._lock.writing():
                rows.discard(places)

    def search(
        self, query_codes: PackedCodes, k: int = 100, allowed: Ids | None = None
    ) -> Neighbours:
        """Each query's k nearest items, exactly.

        Args:
            query_codes: packed, uint8 `(queries, ceil(bits / 8))`.
            k: the number of neighbours. If there are fewer items to search, all are given.
            allowed: the ids to search among. Any that are not in the index are ignored, since
                another thread may just have removed them.

        Returns:
            The distances, int32, and the ids, int64, both `(queries, min(k, items))`.

        Raises:
            InputError: the codes have another length, `k` is invalid, or the result would not fit
                in memory.

        >>> index = Index(8)
        >>> _ = index.add(np.uint8([[0], [1], [3]]))
        >>> index.search(np.uint8([[0]]), k=1, allowed=[1, 2])[1].tolist()
        [[1]]
        """
        queries, k = codes_of(query_codes, self.bits, "query codes"), as_count(k, "k")
        among = None if allowed is None else ids_of(allowed, "allowed")
        most = min(k, len(self) if among is None else len(among))
        check_fits(32 * len(queries) * most, f"{most:,} results a query", "use fewer at a time")
        with self._reading() as rows:
            return rows.nearest(queries, k, rows.mask(among))

    def within(
        self, query_codes: PackedCodes, radius: int, allowed: Ids | None = None
    ) -> list[Neighbours]:
        """All the items at or within a distance of each query.

        Args:
            query_codes: packed, uint8 `(queries, ceil(bits / 8))`.
            radius: the largest distance, from 0.
            allowed: the ids to search among, as for `search`.

        Returns:
            For each query, the distances, int32 `(found,)`, and the ids, int64 `(found,)`.

        Raises:
            InputError: the codes have another length, or the radius is invalid.

        >>> index = Index(8)
        >>> _ = index.add(np.uint8([[3], [1], [0]]))
        >>> [ids.tolist() for _, ids in index.within(np.uint8([[0], [255]]), radius=1)]
        [[2, 1], []]
        """
        queries = codes_of(query_codes, self.bits, "query codes")
        radius = min(as_count(radius, "radius", low=0), self.bits)
        among = None if allowed is None else ids_of(allowed, "allowed")
        with self._reading() as rows:
            return rows.within(queries, radius, rows.mask(among))

    def save(self, path: PathLike) -> None:
        """Write the index atomically, as an .npz file with a format version and no pickle.

        Other threads may search and change the index meanwhile.

        Args:
            path: the file, whose name is taken as it is.

        >>> import tempfile
        >>> index = Index(8)
        >>> _ = index.add(np.uint8([[7], [9]]), ids=[70, 90])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     index.save(f"{folder}/index.npz")
        ...     Index.load(f"{folder}/index.npz").search(np.uint8([[9]]), k=1)[1].tolist()
        [[90]]
        """
        file.write(path, *self._snapshot())

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Open a saved index. The file is mapped into memory, and only `save` changes it.

        Args:
            path: from `save` or `jaxhash index`. While it is open, replace it only by renaming.

        Returns:
            The index, with its ids and their order of adding.

        Raises:
            InputError: the file is damaged, of another kind, or from a newer release. Above 4 MB
                the arrays' checksums wait for the index's first use, which raises in its place.

        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     Index(12).save(f"{folder}/index.npz")
        ...     Index.load(f"{folder}/index.npz")
        <jaxhash.Index of 0 codes of 12 bits>
        """
        index = cls.__new__(cls)
        index._start(file.read(path)[0])
        return index

    def __getstate__(self) -> tuple[file.Header, file.Contents]:
        """For `copy`, and for passing an index to another process."""
        header, contents = self._snapshot()
        return header, contents._replace(planes=contents.planes.copy(), ids=contents.ids.copy())

    def __setstate__(self, state: tuple[file.Header, file.Contents]) -> None:
        self._start(file.Opened(*state))

    def _start(self, stored: file.Opened) -> None:
        self._bits, self._next_id, self._about = stored.header
        self._stored, self._opened = stored, None
        self._lock, self._opening = ReadWriteLock(), threading.Lock()
        self._one_change = threading.Lock()

    def _rows(self) -> "Rows":
        """The first use checks the file, and imports Numba."""
        with self._opening:
            if self._opened is None:
                from jaxhash.store.rows import Rows

                self._stored.check()
                self._opened = Rows(self._stored.contents)
                self._stored = file.Opened(self._stored.header, file.empty(self._bits))
            return self._opened

    @contextmanager
    def _reading(self) -> Iterator["Rows"]:
        with delaying_forks(), self._lock.reading():
            yield self._rows()

    @contextmanager
    def _changing(self) -> Iterator["Rows"]:
        """Keeps other changes out. Searches go on, except while the caller takes the write lock."""
        with delaying_forks(), self._one_change:
            rows = self._rows()
            yield rows
            if rows.wasteful:
                self._opened = type(rows)(self._contents(rows))

    def _snapshot(self) -> tuple[file.Header, file.Contents]:
        """The items as they are now. The lock is held only while a bit for each is copied."""
        with delaying_forks():
            with self._reading() as rows:
                header = file.Header(self._bits, self._next_id, dict(self._about))
                rows = rows.snapshot()
            return header, self._contents(rows)

    def _contents(self, rows: "Rows") -> file.Contents:
        return rows.contents()

    def _new_ids(self, rows: "Rows", given: np.ndarray | None, count: int) -> np.ndarray:
        """The ids of `count` new items: those that are given, checked, or else unused ones."""
        if rows.size + count > _MOST_ROWS:
            raise InputError(f"the {self._noun} can hold at most {_MOST_ROWS:,} items")
        if given is None:
            if self._next_id + count - 1 > LARGEST_ID:
                raise InputError("no unused ids are left above the largest so far: give ids")
            ids = np.arange(count, dtype=np.int64)
            ids += min(self._next_id, LARGEST_ID)
            return ids
        check_same_rows(count, "the items", len(given), "ids")
        check_distinct(given)
        if count and rows.count and given.min() < self._next_id:
            refuse(given[rows.find(given) >= 0], f"is already in the {self._noun}")
        return given

    def _append(
        self,
        rows: "Rows",
        codes: np.ndarray,
        ids: np.ndarray,
        texts: Texts | None,
        columns: Mapping[str, np.ndarray],
    ) -> None:
        if len(codes):
            rows.append(codes, ids, texts, columns)
            self._next_id = max(self._next_id, int(ids.max()) + 1)

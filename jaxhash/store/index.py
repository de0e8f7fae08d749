"""`Index`: exact Hamming search over codes that can be added and removed."""

from __future__ import annotations

import copy
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from jaxhash.base import MOST_BITS
from jaxhash.base.checks import PackedCodes, as_array, as_count
from jaxhash.base.errors import InputError
from jaxhash.base.files import PathLike
from jaxhash.base.pickles import as_file, migration, through_file
from jaxhash.data.items import text_array
from jaxhash.retrieval.inputs import as_codes
from jaxhash.store import file
from jaxhash.store.records import Filter, IdArray, Ids, IdSet, Records, own_ids
from jaxhash.store.state import Store

Neighbours = tuple[NDArray[np.int32], IdArray]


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

    def __init__(self, bits: int) -> None:
        self._store = Store.empty(file.INDEX, as_count(bits, "bits", high=MOST_BITS))

    @property
    def bits(self) -> int:
        """The code length."""
        return self._store.bits

    def __len__(self) -> int:
        return len(self._store)

    def __repr__(self) -> str:
        return f"<jaxhash.Index of {len(self):,} codes of {self.bits} bits>"

    def add(self, codes: PackedCodes, ids: Ids | None = None) -> IdArray:
        """Add items. The time is proportional to their number, whatever the index's size.

        Args:
            codes: packed, uint8 `(items, ceil(bits / 8))`.
            ids: `(items,)`, all integers or all text, like the ids that are there already. By
                default they count on from the largest integer so far, or from 0.

        Returns:
            The ids, `(items,)`.

        Raises:
            InputError: the codes have another length, or an id is repeated or in the index.

        >>> index = Index(8)
        >>> index.add(np.uint8([[7], [9]])).tolist(), index.add(np.uint8([[7]])).tolist()
        ([0, 1], [2])
        """
        return self._add(codes, ids, replace=False)

    def upsert(self, codes: PackedCodes, ids: Ids) -> IdArray:
        """Add items, and replace those that have the same ids. No search misses a replaced item.

        Args:
            codes, ids: as in `add`.

        Returns:
            The ids, `(items,)`.

        >>> index = Index(8)
        >>> _ = index.add(np.uint8([[7]]), [5]), index.upsert(np.uint8([[0], [1]]), [5, 6])
        >>> [found.tolist() for found in index.search(np.uint8([[0]]))]
        [[[0, 1]], [[5, 6]]]
        """
        return self._add(codes, ids, replace=True)

    def _add(self, codes: PackedCodes, ids: Ids | None, replace: bool) -> IdArray:
        codes, own = checked_codes(codes, self.bits, "codes"), None if ids is None else own_ids(ids)
        is_text = isinstance(own, list)
        is_plain = not (is_text or "tags" in self._store.state.header.about)
        keys = self._store.add(
            codes, own, replace, None if is_plain else Records.of(len(codes), own)
        )
        return text_array(own) if isinstance(own, list) else keys

    def remove(self, ids: Ids) -> None:
        """Remove items. Their memory is freed once removed items outnumber the remaining ones.

        Args:
            ids: `(items,)`. They may be added again later.

        Raises:
            InputError: an id is repeated, or is not in the index.

        >>> index = Index(8)
        >>> index.remove(index.add(np.uint8([[7], [9]]))[:1])
        >>> len(index)
        1
        """
        self._store.remove(own_ids(ids))

    def search(
        self,
        query_codes: PackedCodes,
        k: int = 100,
        allowed: Ids | IdSet | None = None,
        *,
        excluded: Ids | IdSet | None = None,
    ) -> Neighbours:
        """Each query's k nearest items, exactly.

        Args:
            query_codes: packed, uint8 `(queries, ceil(bits / 8))`.
            k: the number of neighbours. If there are fewer items to search, all are given.
            allowed: the ids to search among. Any that are not in the index are ignored, since
                another thread may just have removed them.
            excluded: ids to leave out, with the same rule.

        Returns:
            The distances, int32, and the ids, both `(queries, min(k, items))`.

        Raises:
            InputError: the codes have another length, `k` is invalid, or the result would not fit
                in memory.

        >>> index = Index(8)
        >>> _ = index.add(np.uint8([[0], [1], [3]]))
        >>> index.search(np.uint8([[0]]), k=1, allowed=[1, 2])[1].tolist()
        [[1]]
        """
        queries, k = checked_codes(query_codes, self.bits, "query codes"), as_count(k, "k")
        with self._store.reading() as state:
            mask = state.mask(Filter.of(allowed, excluded=excluded))
            state.check_results_fit(len(queries), min(k, state.rows.count_of(mask)))
            distances, keys = state.rows.nearest(queries, k, mask)
            return distances, state.ids_of_keys(keys)

    def within(
        self,
        query_codes: PackedCodes,
        radius: int,
        allowed: Ids | IdSet | None = None,
        *,
        excluded: Ids | IdSet | None = None,
    ) -> list[Neighbours]:
        """All the items at or within a distance of each query.

        Args:
            query_codes: packed, uint8 `(queries, ceil(bits / 8))`.
            radius: the largest distance, from 0.
            allowed, excluded: as for `search`.

        Returns:
            For each query, the distances, int32 `(found,)`, and the ids, `(found,)`.

        Raises:
            InputError: the codes have another length, the radius is invalid, or the results would
                not fit in memory.

        >>> index = Index(8)
        >>> _ = index.add(np.uint8([[3], [1], [0]]))
        >>> [ids.tolist() for _, ids in index.within(np.uint8([[0], [255]]), radius=1)]
        [[2, 1], []]
        """
        queries = checked_codes(query_codes, self.bits, "query codes")
        radius = min(as_count(radius, "radius", low=0), self.bits)
        with self._store.reading() as state:
            balls = state.rows.within(
                queries, radius, state.mask(Filter.of(allowed, excluded=excluded))
            )
            return [(distances, state.ids_of_keys(keys)) for distances, keys in balls]

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the index atomically, as an .npz file with a format version and no pickle.

        Other threads may search and change the index meanwhile.

        Args:
            path: the file, whose name is taken as it is.
            overwrite: whether to replace a file that was not loaded or saved here, or that someone
                else has changed since. Otherwise that raises an `InputError`.

        >>> import tempfile
        >>> index = Index(8)
        >>> _ = index.add(np.uint8([[7], [9]]), ids=[70, 90])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     index.save(f"{folder}/index.npz")
        ...     Index.load(f"{folder}/index.npz").search(np.uint8([[9]]), k=1)[1].tolist()
        [[90]]
        """
        self._store.save(path, overwrite)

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
        return cls._of(file.read(path)[0])

    @classmethod
    def _of(cls, stored: file.Opened) -> Self:
        index = cls.__new__(cls)
        index._store = Store(file.INDEX, stored)
        return index

    def __copy__(self) -> Self:
        return self._of(self._store.snapshot())

    def __reduce__(self) -> tuple[Any, ...]:
        revisions = dict(self._store.revisions)
        return through_file(self, copy.copy(self).save, revisions)

    @classmethod
    def _unpickled(cls, data: bytes, revisions: Any) -> Self:
        with as_file(data) as path:
            return cls._of(file.read(path, to_replace=True)[0]._replace(revisions=revisions))

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        vars(self).update(migration("pickled_index")(state))


def checked_codes(value: PackedCodes, bits: int, name: str) -> np.ndarray:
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

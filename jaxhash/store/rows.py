"""An index's items in order of adding. The caller checks the arguments, and holds the locks."""

import copy
import threading
from collections.abc import Hashable, Mapping

import numpy as np

from jaxhash.retrieval.bits import prefixes
from jaxhash.retrieval.cpu import kernels, scan, threads
from jaxhash.retrieval.cpu.simd import LANES
from jaxhash.store import grouping, lookup
from jaxhash.store.file import Contents
from jaxhash.store.repeats import Repeats, find_repeats
from jaxhash.store.texts import GROWTH, Texts, appended

_WORTH_GROUPING = 1 << 15  # rows: fewer are scanned in microseconds
_UNGROUPED_SHARE = 1 / 8  # of rows added since, at which the repeats are found anew
_WORTH_DROPPING = 1 << 10  # removed rows
_SELECTIVE = 1 / 4  # under this share of live rows, most groups would be empty
_ROWS_AT_ONCE = 1 << 18

Found = tuple[np.ndarray, np.ndarray]


class Rows:
    """Rows are appended into spare room, and a removed one only loses its bit in `live`.

    A mask, like `live`, has a bit for each row and a uint64 for each block of 64.
    """

    def __init__(self, contents: Contents) -> None:
        self.planes, self.ids, self.texts, self.columns = contents
        self.size = self.count = len(self.ids)  # of rows, and of live ones
        self.live = scan.all_live(self.size)
        self.masks: dict[Hashable, np.ndarray] = {}  # that callers keep until the next change
        self._bounds = np.empty((2, 0), np.uint64)
        self._runs: tuple[lookup.Run, ...] = ()
        self._repeats: Repeats | None = None
        self._examined, self._examining = 0, threading.Lock()

    def find(self, ids: np.ndarray) -> np.ndarray:
        """The live row of each id, or −1."""
        rows = lookup.latest_rows(self._all_runs(), self.ids, ids)
        if self.count < self.size:
            rows[~self.has(self.live, rows)] = -1
        return rows

    def mask(self, ids: np.ndarray | None = None) -> np.ndarray:
        """That of the live rows with these ids, or of all of them."""
        live = self.live[: -(-self.size // LANES)]
        if ids is None:
            return live
        mask = np.zeros_like(live)
        lookup.mark_rows(self._all_runs(), self.ids, ids, mask)
        return mask & live

    def mask_where(self, numbers: np.ndarray, passes: np.ndarray) -> np.ndarray:
        """That of the rows for which `passes[numbers[row]]` holds."""
        mask = np.empty_like(self.mask())
        grouping.mask_where(numbers, passes, mask)
        return mask

    @staticmethod
    def has(mask: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return mask[rows // LANES] >> (rows % LANES).astype(np.uint64) & 1 == 1

    @staticmethod
    def rows_of(mask: np.ndarray) -> np.ndarray:
        return np.flatnonzero(np.unpackbits(mask.view(np.uint8), bitorder="little").view(bool))

    def codes(self, rows: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(self.planes[rows // LANES, :, rows % LANES])

    def bounds(self) -> np.ndarray:
        """`(2, blocks)`: the AND and the OR of the codes' first 64 bits, in each whole block."""
        known, blocks = self._bounds, self.size // LANES
        if known.shape[1] < blocks:
            new = self.planes[known.shape[1] : blocks, :8]
            more = [prefixes(each.reduce(new, axis=2)) for each in (np.bitwise_and, np.bitwise_or)]
            self._bounds = known = np.hstack([known, more])
        return known

    def append(
        self,
        codes: np.ndarray,
        ids: np.ndarray,
        texts: Texts | None,
        columns: Mapping[str, np.ndarray],
    ) -> None:
        start, stop = self.size, self.size + len(codes)
        texts = self.texts if texts is None else self.texts.joined(texts, start)
        columns = {x: appended(self.columns.get(x, y), start, y) for x, y in columns.items()}
        if stop > len(self.ids):
            blocks = -(-max(stop, int(GROWTH * start)) // LANES)
            self.planes, self.live, self.ids = (
                _longer(self.planes, blocks),
                _longer(self.live, blocks),
                _longer(self.ids, LANES * blocks),
            )
        scan.write_rows(codes, self.planes, start)
        self.ids[start:stop] = ids
        added = scan.all_live(stop - start + start % LANES)
        added[0] &= ~np.uint64((1 << start % LANES) - 1)
        self.live[start // LANES :][: len(added)] |= added
        self.size, self.count, self.masks = stop, self.count + len(codes), {}
        self.texts, self.columns = texts, columns

    def discard(self, rows: np.ndarray) -> None:
        np.bitwise_and.at(self.live, rows // LANES, ~(1 << (rows % LANES).astype(np.uint64)))
        self.count, self.masks = self.count - len(rows), {}

    @property
    def wasteful(self) -> bool:
        return self.size - self.count > max(self.count, _WORTH_DROPPING)

    def snapshot(self) -> "Rows":
        """A copy to read from, which later changes leave as it is. Only `live` is copied."""
        snapshot = copy.copy(self)
        snapshot.live = self.mask().copy()
        return snapshot

    def contents(self, rows: np.ndarray | None = None) -> Contents:
        """These rows, or by default the live ones."""
        if rows is None and self.count == self.size:
            columns = {name: column[: self.size] for name, column in self.columns.items()}
            planes = self.planes[: len(self.mask())]
            return Contents(planes, self.ids[: self.size], Texts(*self.texts[:2]), columns)
        rows = self.rows_of(self.mask()) if rows is None else rows
        planes = np.zeros((-(-len(rows) // LANES), *self.planes.shape[1:]), np.uint8)
        for first in range(0, len(rows), _ROWS_AT_ONCE):
            scan.write_rows(self.codes(rows[first : first + _ROWS_AT_ONCE]), planes, first)
        columns = {name: column.take(rows, 0) for name, column in self.columns.items()}
        return Contents(planes, self.ids[rows], self.texts.take(rows), columns)

    def nearest(self, queries: np.ndarray, k: int, mask: np.ndarray) -> Found:
        planes, count = self.planes[: len(mask)], self.count_of(mask)
        k = min(k, count)
        if not k or not len(queries):
            keys = np.empty((len(queries), k), np.int64)
        elif repeats := self._repeats_for(count):
            keys = repeats.nearest(planes, mask, queries, k, count == self.size)
        else:
            keys = scan.nearest(planes, mask, queries, k)
        return self._named(keys)

    def within(self, queries: np.ndarray, radius: int, mask: np.ndarray) -> list[Found]:
        planes, repeats = self.planes[: len(mask)], self._repeats_for(self.count_of(mask))

        def ball(query: np.ndarray) -> np.ndarray:
            if repeats:
                return repeats.within(planes, mask, query, radius)
            return kernels.within(planes, mask, 0, query, radius)

        def some(low: int, high: int) -> list[Found]:
            return [self._named(ball(query)) for query in queries[low:high]]

        parts = threads.share(some, 0, len(queries), threads.worth(len(queries) * planes.size))
        return [found for part in parts for found in part]

    def count_of(self, mask: np.ndarray) -> int:
        return self.count if mask.base is self.live else int(np.bitwise_count(mask).sum())

    def _all_runs(self) -> tuple[lookup.Run, ...]:
        self._runs = runs = lookup.extended(self._runs, self.ids[: self.size])
        return runs

    def _named(self, keys: np.ndarray) -> Found:
        distances, ids = np.empty(keys.shape, np.int32), keys.reshape(-1)
        kernels.name(ids, self.ids, distances.reshape(-1))
        return distances, ids.reshape(keys.shape)

    def _repeats_for(self, count: int) -> Repeats | None:
        """The groups of duplicate codes. One search updates them, while others use the old ones."""
        if count < _SELECTIVE * self.size:
            return None
        due = self.size - self._examined >= max(_WORTH_GROUPING, _UNGROUPED_SHARE * self.size)
        if due and self._examining.acquire(blocking=False):
            try:
                self._repeats = find_repeats(self.planes[: self.size // LANES])
                self._examined = self.size
            finally:
                self._examining.release()
        return self._repeats


def _longer(array: np.ndarray, length: int) -> np.ndarray:
    longer = np.zeros((length, *array.shape[1:]), array.dtype)
    longer[: len(array)] = array
    return longer

"""An index's items in order of adding. The caller checks the arguments, and holds the locks."""

import threading

import numpy as np

from jaxhash.retrieval._cpu import grouping, kernels, scan, threads
from jaxhash.retrieval._cpu.simd import LANES
from jaxhash.retrieval._index import lookup
from jaxhash.retrieval._index.file import Contents
from jaxhash.retrieval._index.repeats import Repeats, find_repeats
from jaxhash.retrieval._index.texts import Texts

_GROWTH = 1.25
_WORTH_GROUPING = 1 << 15  # rows: fewer are scanned in microseconds
_UNGROUPED_SHARE = 1 / 8  # of rows added since, at which the repeats are found anew
_WORTH_DROPPING = 1 << 10  # removed rows
_SELECTIVE = 1 / 4  # under this share of live rows, most groups would be empty
_BLOCKS_AT_ONCE = 1 << 12

Found = tuple[np.ndarray, np.ndarray]


class Rows:
    """Rows are appended into spare room, and a removed one only loses its bit in `live`."""

    def __init__(self, contents: Contents) -> None:
        self.planes, self.ids, self.texts = contents
        self.size = self.count = len(self.ids)  # of rows, and of live ones
        self.live = scan.all_live(self.size)
        self._runs: tuple[lookup.Run, ...] = ()
        self._repeats: Repeats | None = None
        self._examined, self._examining = 0, threading.Lock()

    def find(self, ids: np.ndarray) -> np.ndarray:
        """The live row of each id, or −1."""
        self._runs = runs = lookup.extended(self._runs, self.ids[: self.size])
        rows = lookup.latest_rows(runs, self.ids, ids)
        if self.count < self.size:
            rows[self.live[rows // LANES] >> (rows % LANES).astype(np.uint64) & 1 == 0] = -1
        return rows

    def append(self, codes: np.ndarray, ids: np.ndarray, texts: Texts | None) -> None:
        start, stop = self.size, self.size + len(codes)
        texts = self.texts if texts is None else self.texts.joined(texts, start)
        if stop > len(self.ids):
            blocks = -(-max(stop, int(_GROWTH * start)) // LANES)
            self.planes, self.live, self.ids = (
                _longer(self.planes, blocks),
                _longer(self.live, blocks),
                _longer(self.ids, LANES * blocks),
            )
        kernels.to_planes(codes, self.planes, start)
        self.ids[start:stop] = ids
        added = scan.all_live(stop - start + start % LANES)
        added[0] &= ~np.uint64((1 << start % LANES) - 1)
        self.live[start // LANES :][: len(added)] |= added
        self.size, self.count, self.texts = stop, self.count + len(codes), texts

    def discard(self, rows: np.ndarray) -> None:
        grouping.mark(self.live, rows, False)
        self.count -= len(rows)

    @property
    def wasteful(self) -> bool:
        return self.size - self.count > max(self.count, _WORTH_DROPPING)

    def contents(self) -> Contents:
        """The live rows alone."""
        planes, live = self._in_use()
        if self.count == self.size:
            return Contents(planes, self.ids[: self.size], self.texts)
        kept = np.unpackbits(live.view(np.uint8), count=self.size, bitorder="little").view(bool)
        packed, row = np.zeros((-(-self.count // LANES), *planes.shape[1:]), np.uint8), 0
        for block in range(0, len(planes), _BLOCKS_AT_ONCE):
            chosen = kept[LANES * block : LANES * (block + _BLOCKS_AT_ONCE)]
            codes = scan.as_rows(planes[block : block + _BLOCKS_AT_ONCE], len(chosen))[chosen]
            kernels.to_planes(codes, packed, row)
            row += len(codes)
        return Contents(packed, self.ids[: self.size][kept], self.texts.only(kept))

    def nearest(self, queries: np.ndarray, k: int, allowed: np.ndarray | None) -> Found:
        planes, live, count = self._among(allowed)
        k = min(k, count)
        if not k or not len(queries):
            keys = np.empty((len(queries), k), np.int64)
        elif repeats := self._repeats_for(count):
            keys = repeats.nearest(planes, live, queries, k, count == self.size)
        else:
            keys = scan.nearest(planes, live, queries, k)
        return self._named(keys)

    def within(self, queries: np.ndarray, radius: int, allowed: np.ndarray | None) -> list[Found]:
        planes, live, count = self._among(allowed)
        repeats = self._repeats_for(count)

        def ball(query: np.ndarray) -> np.ndarray:
            if repeats:
                return repeats.within(planes, live, query, radius)
            return kernels.within(planes, live, 0, query, radius)

        def some(low: int, high: int) -> list[Found]:
            return [self._named(ball(query)) for query in queries[low:high]]

        parts = threads.share(some, 0, len(queries), threads.worth(len(queries) * planes.size))
        return [found for part in parts for found in part]

    def _named(self, keys: np.ndarray) -> Found:
        distances, ids = np.empty(keys.shape, np.int32), keys.reshape(-1)
        kernels.name(ids, self.ids, distances.reshape(-1))
        return distances, ids.reshape(keys.shape)

    def _in_use(self) -> tuple[np.ndarray, np.ndarray]:
        blocks = -(-self.size // LANES)
        return self.planes[:blocks], self.live[:blocks]

    def _among(self, allowed: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, int]:
        planes, live = self._in_use()
        if allowed is None:
            return planes, live, self.count
        rows, live = self.find(allowed), np.zeros_like(live)
        grouping.mark(live, rows[rows >= 0], True)
        return planes, live, int(np.bitwise_count(live).sum())

    def _repeats_for(self, count: int) -> Repeats | None:
        """One search brings them up to date, while the others go on with the old ones."""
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

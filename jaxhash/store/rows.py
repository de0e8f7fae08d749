"""An index's items in order of adding. The caller checks the arguments, and holds the locks."""

import copy
import threading
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np

from jaxhash.retrieval.bits import prefixes
from jaxhash.retrieval.cpu import kernels, scan, threads
from jaxhash.retrieval.cpu.compiling import compiled
from jaxhash.retrieval.cpu.simd import LANES
from jaxhash.store.file import GROWTH, Contents, Texts, appended
from jaxhash.store.repeats import Repeats, find_repeats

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
        self._runs: tuple[Run, ...] = ()
        self._repeats: Repeats | None = None
        self._examined, self._examining = 0, threading.Lock()

    def find(self, ids: np.ndarray) -> np.ndarray:
        """The live row of each id, or −1."""
        rows = latest_rows(self._all_runs(), self.ids, ids)
        if self.count < self.size:
            rows[~self.has(self.live, rows)] = -1
        return rows

    def mask(self, ids: np.ndarray | None = None) -> np.ndarray:
        """That of the live rows with these ids, or of all of them."""
        live = self.live[: -(-self.size // LANES)]
        if ids is None:
            return live
        mask = np.zeros_like(live)
        mark_rows(self._all_runs(), self.ids, ids, mask)
        return mask & live

    def mask_where(self, numbers: np.ndarray, passes: np.ndarray) -> np.ndarray:
        """That of the rows for which `passes[numbers[row]]` holds."""
        mask = np.empty_like(self.mask())
        _mask_where(numbers, passes, mask)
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

    def _all_runs(self) -> tuple["Run", ...]:
        self._runs = runs = extended(self._runs, self.ids[: self.size])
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


@compiled
def _mask_where(numbers: np.ndarray, passes: np.ndarray, mask: np.ndarray) -> None:
    for block in range(len(mask)):
        bits, part = np.uint64(0), numbers[LANES * block : LANES * (block + 1)]
        for lane in range(len(part)):
            bits |= np.uint64(passes[np.uint32(part[lane])]) << np.uint64(lane)
        mask[block] = bits


_NONE = np.empty(0, np.int32)
_DENSE = 2  # ids that span at most so many times their number get a table


class Run(NamedTuple):
    """Rows from `start` to `stop`. Ids that are consecutive and in order need neither array."""

    start: int
    stop: int
    least: int
    table: np.ndarray = _NONE  # for dense ids: the row of `least + i`, or −1
    order: np.ndarray = _NONE  # for others: the rows by id


def extended(runs: tuple[Run, ...], ids: np.ndarray) -> tuple["Run", ...]:
    """The runs of `ids`, given those of their first rows."""
    older = list(runs)
    start = older[-1].stop if older else 0
    if start == len(ids):
        return runs
    if older and _is_plain(older[-1]) and _are_consecutive(ids[start - 1 :]):
        return (*older[:-1], older[-1]._replace(stop=len(ids)))
    while older and older[-1].stop - older[-1].start <= len(ids) - start:
        start = older.pop().start
    return (*older, _run(ids[start:], start))


def latest_rows(runs: tuple[Run, ...], ids: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The last row that had each id, or −1. An id that was removed may have been added again."""
    rows = np.full(len(wanted), -1)
    for run in runs:
        _locate(ids, *run, wanted, rows, np.empty(0, np.uint64))
    return rows


def mark_rows(runs: tuple[Run, ...], ids: np.ndarray, wanted: np.ndarray, mask: np.ndarray) -> None:
    """Set the bits of those rows, and perhaps of removed rows that had the same ids."""
    for run in runs:
        _locate(ids, *run, wanted, np.empty(0, np.int64), mask)


def _run(ids: np.ndarray, start: int) -> Run:
    run = Run(start, start + len(ids), int(ids.min()))
    if _are_consecutive(ids):
        return run
    if (span := int(ids.max()) - run.least + 1) > _DENSE * len(ids):
        return run._replace(order=(start + np.argsort(ids, kind="stable")).astype(np.int32))
    table = np.full(span, -1, np.int32)
    np.maximum.at(table, ids - run.least, np.arange(run.start, run.stop, dtype=np.int32))
    return run._replace(table=table)


def _is_plain(run: Run) -> bool:
    return not len(run.table) and not len(run.order)


def _are_consecutive(ids: np.ndarray) -> bool:
    return int(ids[-1]) - int(ids[0]) == len(ids) - 1 and bool((ids[1:] > ids[:-1]).all())


@compiled
def _locate(
    ids: np.ndarray,
    start: int,
    stop: int,
    least: int,
    table: np.ndarray,
    order: np.ndarray,
    wanted: np.ndarray,
    rows: np.ndarray,
    mask: np.ndarray,
) -> None:
    """Find ids in a `Run`. Write their `rows`, or if that is empty, set bits in `mask`."""
    span = np.uint64(len(table) if len(table) else stop - start)
    block, bits = np.int64(0), np.uint64(0)  # neighbouring rows are gathered in a register
    for item in range(len(wanted)):
        if len(order):
            low, size = 0, len(order)
            while size > 1:
                half = size // 2
                low += half * (ids[order[low + half]] <= wanted[item])
                size -= half
            row = np.int64(order[low]) if ids[order[low]] == wanted[item] else -1
        else:
            offset = np.uint64(wanted[item]) - np.uint64(least)  # which wraps if it is negative
            if offset >= span:
                continue
            row = np.int64(table[offset]) if len(table) else start + np.int64(offset)
        if row < 0:
            continue
        if len(rows):
            rows[item] = row
            continue
        if row >> 6 != block:
            mask[block] |= bits
            block, bits = np.int64(row >> 6), np.uint64(0)
        bits |= np.uint64(1) << np.uint64(row & 63)
    if bits:
        mask[block] |= bits

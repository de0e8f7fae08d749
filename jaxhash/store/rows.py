"""The rows of one state of a store, and how they are found by id and by code.

Changes make new `StoredRows` and leave the old ones readable. Both share their arrays: new rows go
into spare room that the old ones never read, and a removed row only gains a bit in a copied mask.
The caller checks the arguments, and appends only to the newest rows.
"""

from __future__ import annotations

import threading
from collections.abc import Hashable, Mapping
from itertools import repeat
from typing import NamedTuple

import numpy as np

from jaxhash.base.memory import check_fits
from jaxhash.retrieval.bits import prefixes
from jaxhash.retrieval.cpu import kernels, scan, threads
from jaxhash.retrieval.cpu.compiling import compiled
from jaxhash.retrieval.cpu.simd import LANES
from jaxhash.store.file import GROWTH, Contents, Texts, appended
from jaxhash.store.records import IdSet, OwnIds, check_rest_fits
from jaxhash.store.repeats import Repeats, find_repeats
from jaxhash.store.shortlist import GROUP

_WORTH_GROUPING = 1 << 15  # rows: fewer are scanned in microseconds
_UNGROUPED_SHARE = 1 / 8  # of rows added since, at which the repeats are found anew
_WORTH_DROPPING = 1 << 10  # removed rows
_SELECTIVE = 1 / 4  # under this share of live rows, most groups would be empty
_ROWS_AT_ONCE = 1 << 18
_FIRST_QUERIES = 16  # whose results say how much memory the others will need
_NONE = np.empty(0, np.int32)
_AND_OR = np.bitwise_and, np.bitwise_or
_DENSE = 2  # ids that span at most so many times their number get a table

Found = tuple[np.ndarray, np.ndarray]


class _Derived:
    """What has been worked out about the first rows, by any of the `StoredRows` that share them.

    Each part is made when it is first needed, and is extended as rows are added. So it may cover
    fewer rows than a reader has, or more.
    """

    def __init__(self) -> None:
        self.bounds = np.empty((2, 0), np.uint64)
        self.runs: tuple[Run, ...] = ()
        self.by_text = _TextLookup()
        self.repeats: Repeats | None = None
        self.examined, self.examining = 0, threading.Lock()  # the rows searched for repeats


class StoredRows:
    """Codes, ids, texts and further columns, in order of adding. A live row is one not removed.

    A mask has a bit for each row, and a uint64 for each block of 64.
    """

    def __init__(self, contents: Contents) -> None:
        self.planes, self.ids, self.texts, self.columns, self.cells = contents
        self.size = self.count = len(self.ids)  # of rows, and of live ones
        self.masks: dict[Hashable, np.ndarray] = {}  # that callers keep for these rows alone
        self._removed = np.zeros(len(self.planes), np.uint64)
        self._live: np.ndarray | None = None
        self._bounds: tuple[np.ndarray, np.ndarray] | None = None
        self._derived = _Derived()

    def find(self, ids: np.ndarray | list[str]) -> np.ndarray:
        """The live row of each id or text, or −1."""
        if isinstance(ids, list):
            rows = self._derived.by_text.latest_rows(self.texts, self.size, ids)
        else:
            rows = _latest_rows(self._all_runs(), self.ids, ids)
        if self.count < self.size:
            rows[self.has(self._removed, rows)] = -1
        return rows

    def mask(self) -> np.ndarray:
        """That of the live rows."""
        if (live := self._live) is None:
            live = scan.all_live(self.size)
            if self.count < self.size:
                live &= ~self._removed[: len(live)]
            self._live = live
        return live

    def mask_of(self, ids: OwnIds | IdSet) -> np.ndarray:
        """That of the live rows with these ids or texts, and perhaps of removed ones."""
        if isinstance(ids, IdSet):
            return self._kept_mask(ids)
        mask = np.zeros_like(self.mask())
        if isinstance(ids, list):
            rows = self._derived.by_text.all_rows(self.texts, self.size, ids)
            _mark_rows((Run(0, self.size, 0),), self.ids, rows, mask)  # a run in which i is row i
        else:
            _mark_rows(self._all_runs(), self.ids, ids, mask)
        return mask

    def _kept_mask(self, wanted: IdSet) -> np.ndarray:
        """A row never changes, so only those that were added since the last call are looked at."""
        ids, (size, mask) = wanted._ids, wanted._masks.get(self._derived, (0, None))
        if mask is None or not 0 <= self.size - size <= len(ids):
            mask = self.mask_of(ids)
        elif size < self.size:
            new = np.arange(size, self.size)
            names = self.texts.at(new) if isinstance(ids, list) else self.ids[new].tolist()
            mask = np.pad(mask, (0, len(self.mask()) - len(mask)))
            _set_bits(mask, new[[name in wanted._members for name in names]])
        wanted._masks[self._derived] = self.size, mask
        return mask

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

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The AND and the OR of the rows' first 64 bits, as `(2, blocks)` and as `(2, groups)`.

        Only whole blocks and whole groups have bounds.
        """
        if self._bounds is None:
            known, blocks = self._derived.bounds, self.size // LANES
            if known.shape[1] < blocks:
                new = self.planes[known.shape[1] : blocks, :8]
                more = [prefixes(each.reduce(new, axis=2)) for each in _AND_OR]
                self._derived.bounds = known = np.hstack([known, more])
            grouped = known[:, : blocks - blocks % GROUP].reshape(2, -1, GROUP)
            groups = [each.reduce(x, axis=1) for each, x in zip(_AND_OR, grouped, strict=True)]
            self._bounds = np.ascontiguousarray(known[:, :blocks]), np.array(groups)
        return self._bounds

    def with_rows(
        self,
        codes: np.ndarray,
        ids: np.ndarray,
        texts: Texts | None,
        columns: Mapping[str, np.ndarray],
    ) -> StoredRows:
        start, stop = self.size, self.size + len(codes)
        if stop > len(self.ids):
            self._check_copy_fits(max(stop, GROWTH * start), "making room for more")
        new = self._successor(stop, self.count + len(codes))
        new.texts = self.texts if texts is None else self.texts.joined(texts, start)
        new.columns = {x: appended(self.columns.get(x, y), start, y) for x, y in columns.items()}
        if stop > len(self.ids):
            blocks = -(-max(stop, int(GROWTH * start)) // LANES)
            new.planes, new._removed = _longer(self.planes, blocks), _longer(self._removed, blocks)
            new.ids = _longer(self.ids, LANES * blocks)
        scan.write_rows(codes, new.planes, start)
        new.ids[start:stop] = ids
        return new

    def without(self, rows: np.ndarray) -> StoredRows:
        new = self._successor(self.size, self.count - len(rows))
        new._removed = self._removed.copy()
        _set_bits(new._removed, rows)
        return new

    @property
    def wasteful(self) -> bool:
        return self.size - self.count > max(self.count, _WORTH_DROPPING)

    def contents(self, rows: np.ndarray | None = None) -> Contents:
        """These rows, or by default the live ones. Only if no row moves are the cells kept."""
        if rows is None and self.count == self.size:
            columns = {name: column[: self.size] for name, column in self.columns.items()}
            planes, texts = self.planes[: len(self.mask())], Texts(*self.texts[:2])
            return Contents(planes, self.ids[: self.size], texts, columns, self.cells)
        rows = self.rows_of(self.mask()) if rows is None else rows
        self._check_copy_fits(len(rows), "arranging the")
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

        found: list[Found] = []
        while (start := len(found)) < len(queries):
            stop = min(2 * start + _FIRST_QUERIES, len(queries))
            for part in threads.share(
                some, start, stop, threads.worth((stop - start) * planes.size)
            ):
                found += part
            check_rest_fits(found, len(queries))
        return found

    def count_of(self, mask: np.ndarray) -> int:
        return self.count if mask is self._live else int(np.bitwise_count(mask).sum())

    def _check_copy_fits(self, rows: float, what: str) -> None:
        each = self.planes.shape[1] + sum(x[:1].nbytes for x in (self.ids, *self.columns.values()))
        each += len(self.texts.data) // max(self.size, 1)
        check_fits(
            rows * each, f"{what} items, which copies all {self.count:,},", "free some memory"
        )

    def _successor(self, size: int, count: int) -> StoredRows:
        new = object.__new__(StoredRows)
        vars(new).update(vars(self), size=size, count=count, masks={}, _live=None)
        new._bounds = self._bounds if size // LANES == self.size // LANES else None
        return new

    def _all_runs(self) -> tuple[Run, ...]:
        known = self._derived.runs
        if known and known[-1].stop > self.size:  # later rows have been looked up already
            earlier = tuple(run for run in known if run.stop <= self.size)
            return _extended(earlier, self.ids[: self.size])
        self._derived.runs = runs = _extended(known, self.ids[: self.size])
        return runs

    def _named(self, keys: np.ndarray) -> Found:
        distances, ids = np.empty(keys.shape, np.int32), keys.reshape(-1)
        kernels.name(ids, self.ids, distances.reshape(-1))
        return distances, ids.reshape(keys.shape)

    def _repeats_for(self, count: int) -> Repeats | None:
        """The groups of duplicate codes. One search updates them, while others use the old ones."""
        if count < _SELECTIVE * self.size:
            return None
        derived = self._derived
        due = self.size - derived.examined >= max(_WORTH_GROUPING, _UNGROUPED_SHARE * self.size)
        if due and derived.examining.acquire(blocking=False):
            try:
                derived.repeats = find_repeats(self.planes[: self.size // LANES])
                derived.examined = self.size
            finally:
                derived.examining.release()
        repeats = derived.repeats
        return repeats if repeats and len(repeats.rows) <= self.size else None


def _set_bits(mask: np.ndarray, rows: np.ndarray) -> None:
    np.bitwise_or.at(mask, rows // LANES, 1 << (rows % LANES).astype(np.uint64))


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


class _TextLookup:
    """From texts to rows. A text has several rows if it was added again, or a file repeats it."""

    def __init__(self) -> None:
        self._latest: dict[str, int] = {}
        self._earlier: dict[int, int] = {}  # for a row, the one before it with the same text
        self._covered, self._extending = 0, threading.RLock()

    def latest_rows(self, texts: Texts, size: int, wanted: list[str]) -> np.ndarray:
        """The last of the first `size` rows that had each text, or −1."""
        if self._covered < size:
            self._extend(texts, size)
        rows = np.fromiter(map(self._latest.get, wanted, repeat(-1)), np.int64, len(wanted))
        while (later := rows >= size).any():
            rows[later] = self._before(rows[later])
        return rows

    def all_rows(self, texts: Texts, size: int, wanted: list[str]) -> np.ndarray:
        """Every one of the first `size` rows that had any of the texts."""
        found = [self.latest_rows(texts, size, wanted)]
        while self._earlier and len(rows := found[-1][found[-1] >= 0]):
            found.append(self._before(rows))
        rows = np.concatenate(found)
        return rows[rows >= 0]

    def _before(self, rows: np.ndarray) -> np.ndarray:
        return np.array([self._earlier.get(row, -1) for row in rows.tolist()], np.int64)

    def _extend(self, texts: Texts, size: int) -> None:
        """A row that is seen twice changes nothing, so this may be interrupted at any point."""
        with self._extending:
            start, latest = self._covered, self._latest
            for row, text in enumerate(texts.at(np.arange(start, size)), start):
                if (last := latest.setdefault(text, row)) < row:
                    self._earlier[row] = last
                    latest[text] = row
            self._covered = max(start, size)


class Run(NamedTuple):
    """From integer ids to the rows from `start` to `stop`.

    Runs merge as they grow, so that no step sorts all the ids. Ids that are consecutive and in
    order need neither array.
    """

    start: int
    stop: int
    least: int
    table: np.ndarray = _NONE  # for dense ids: the row of `least + i`, or −1
    order: np.ndarray = _NONE  # for others: the rows by id


def _extended(runs: tuple[Run, ...], ids: np.ndarray) -> tuple[Run, ...]:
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


def _latest_rows(runs: tuple[Run, ...], ids: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The last row that had each id, or −1. An id that was removed may have been added again."""
    rows = np.full(len(wanted), -1)
    for run in runs:
        _locate(ids, *run, wanted, rows, np.empty(0, np.uint64))
    return rows


def _mark_rows(
    runs: tuple[Run, ...], ids: np.ndarray, wanted: np.ndarray, mask: np.ndarray
) -> None:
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

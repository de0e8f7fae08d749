"""Group duplicate codes. Learned codes repeat, so searching only distinct ones is much faster."""

from dataclasses import dataclass

import numpy as np

from jaxhash.retrieval.cpu import kernels, scan
from jaxhash.retrieval.cpu.compiling import compiled
from jaxhash.retrieval.cpu.kernels import MISSING, ROW, ROW_BITS
from jaxhash.retrieval.cpu.simd import LANES

_SAMPLE = 1 << 14
_LEAST_COPIES = 2  # of a code, on average: with fewer, the lists are not worth their memory
_SPARE_GROUPS = 3  # times k, since a group's rows may be removed or filtered out
_SORTING_COST = 64  # of a result, in rows scanned


@dataclass(frozen=True)
class Repeats:
    """Each distinct code of some whole blocks once, in order of first appearance, with its rows."""

    planes: np.ndarray
    every: np.ndarray  # the distinct codes' `live`
    starts: np.ndarray
    rows: np.ndarray

    @property
    def blocks(self) -> int:
        return len(self.rows) // LANES

    def nearest(
        self, planes: np.ndarray, live: np.ndarray, queries: np.ndarray, k: int, whole: bool
    ) -> np.ndarray:
        """As `scan.nearest`. `whole` says that every row is live, so that k groups are enough."""
        keys, left = np.empty((len(queries), k), np.int64), np.arange(len(queries))
        own_code, near_codes = (1, 0), (k if whole else _SPARE_GROUPS * k, None)
        for count, radius in (own_code, near_codes):
            near = scan.nearest(self.planes, self.every, queries[left], count, radius=radius)
            found = np.empty((len(left), k), np.int64)
            certain = _expand(near, self.starts, self.rows, live, found)
            if radius is None:
                certain |= near[:, -1] == kernels.MISSING  # there are no other groups
            keys[left], left = found, left[~certain]
            if not len(left):
                break
        else:
            keys[left] = scan.nearest(planes, live[: self.blocks], queries[left], k)
        if len(live) == self.blocks:
            return np.sort(keys, axis=1)
        return scan.merged([keys, scan.nearest(planes, live, queries, k, self.blocks)], k)

    def within(
        self, planes: np.ndarray, live: np.ndarray, query: np.ndarray, radius: int
    ) -> np.ndarray:
        """As `kernels.within`, whose scan gives a large ball in order sooner than a sort would."""
        near = kernels.within(self.planes, self.every, 0, query, radius)
        most = len(self.rows) // _SORTING_COST
        few, keys = _members(near, self.starts, self.rows, live, most)
        if not few:
            return kernels.within(planes, live, 0, query, radius)
        later = kernels.within(planes, live, self.blocks, query, radius)
        return np.sort(np.concatenate([keys, later]))


def find_repeats(planes: np.ndarray) -> Repeats | None:
    """The repeats in whole blocks, if they have enough."""
    size = LANES * len(planes)
    if not _may_repeat(planes):
        return None
    groups = np.empty(size, np.int32)
    distinct = np.empty((size // _LEAST_COPIES, planes.shape[1]), np.uint8)
    if (found := _number_codes(planes, groups, distinct)) < 0:
        return None
    starts, rows = np.zeros(found + 1, np.int32), np.empty(size, np.int32)
    list_rows(groups, starts, rows)
    return Repeats(scan.as_planes(distinct[:found]), scan.all_live(found), starts, rows)


def _may_repeat(planes: np.ndarray) -> bool:
    """Check a sample for duplicates.

    With two copies of each code, s of n rows hold about s² / 2n repeats, and half as many are
    required.
    """
    size = LANES * len(planes)
    if size <= 2 * _SAMPLE:
        return True
    rows = np.unique(np.random.default_rng(0).integers(size, size=_SAMPLE))
    sample = np.ascontiguousarray(planes[rows // LANES, :, rows % LANES])
    repeats = len(rows) - len(np.unique(sample.view(f"V{planes.shape[1]}")))
    return repeats >= len(rows) ** 2 / (4 * size)


_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ / φ, for multiplicative hashing


@compiled
def _number_codes(planes: np.ndarray, groups: np.ndarray, distinct: np.ndarray) -> int:
    """Give each row its code's number, in order of first appearance, and list the codes.

    The result is how many there are, or −1 if `distinct` cannot hold them.
    """
    width, found, size = planes.shape[1], 0, 2 * len(distinct) + 1
    table, code = np.full(size, -1, np.int32), np.empty(width, np.uint8)
    for row in range(len(groups)):
        mixed = np.uint64(0)
        for byte in range(width):
            code[byte] = planes[row // LANES, byte, row % LANES]
            mixed = (mixed + np.uint64(code[byte]) + (mixed >> np.uint64(32))) * _GOLDEN
        slot = np.int64((mixed >> np.uint64(32)) * np.uint64(size) >> np.uint64(32))
        while table[slot] >= 0:
            differing = 0
            for byte in range(width):
                differing |= distinct[table[slot], byte] ^ code[byte]
            if not differing:
                break
            slot = (slot + 1) % size
        if table[slot] < 0:
            if found == len(distinct):
                return -1
            for byte in range(width):
                distinct[found, byte] = code[byte]
            table[slot], found = found, found + 1
        groups[row] = table[slot]
    return found


@compiled
def list_rows(groups: np.ndarray, starts: np.ndarray, rows: np.ndarray) -> None:
    """Sort the rows by group, so that group g has `rows[starts[g] : starts[g + 1]]`."""
    for group in groups:
        starts[group] += 1
    for group in range(1, len(starts)):
        starts[group] += starts[group - 1]
    for row in range(len(groups) - 1, -1, -1):
        starts[groups[row]] -= 1
        rows[starts[groups[row]]] = row


@compiled
def _expand(
    near: np.ndarray, starts: np.ndarray, rows: np.ndarray, live: np.ndarray, out: np.ndarray
) -> np.ndarray:
    """Turn each query's ranked groups into its least keys. `out` is left in the order of a heap.

    The result says for which queries no further group could matter. Groups rank as their first
    rows do, so a group whose first row ranks too low ends the search.
    """
    certain = np.zeros(len(near), np.bool_)
    for query in range(len(near)):
        heap = out[query]
        heap.fill(MISSING)
        for key in near[query]:
            if key == MISSING:
                break
            group, distance = key & ROW, key & ~ROW
            for place in range(starts[group], starts[group + 1]):
                row = np.int64(rows[place])
                if distance | row >= heap[0]:
                    break
                if np.int64(live[row // LANES]) >> row % LANES & 1:
                    _replace_largest(heap, distance | row)
            if heap[0] <= max(distance | rows[starts[group]], ROW):  # or all are at distance 0
                certain[query] = True
                break
    return certain


@compiled
def _replace_largest(heap: np.ndarray, key: int) -> None:
    place, child = 0, 1
    while child < len(heap):
        child += child + 1 < len(heap) and heap[child + 1] > heap[child]
        if heap[child] <= key:
            break
        heap[place] = heap[child]
        place, child = child, 2 * child + 1
    heap[place] = key


@compiled
def _members(
    near: np.ndarray, starts: np.ndarray, rows: np.ndarray, live: np.ndarray, most: int
) -> tuple[bool, np.ndarray]:
    """Whether these groups have at most `most` rows, and if so the live ones' keys, unsorted."""
    total = used = 0
    for key in near:
        total += starts[(key & ROW) + 1] - starts[key & ROW]
    keys = np.empty(total if total <= most else 0, np.int64)
    for key in near[: len(keys)]:
        for place in range(starts[key & ROW], starts[(key & ROW) + 1]):
            row = np.int64(rows[place])
            keys[used] = key >> ROW_BITS << ROW_BITS | row
            if np.int64(live[row // LANES]) >> row % LANES & 1:
                used += 1
    return total <= most, keys[:used]

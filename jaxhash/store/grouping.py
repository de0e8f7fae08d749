"""Compiled work on equal codes and on ids."""

import numpy as np

from jaxhash.retrieval.cpu.compiling import compiled
from jaxhash.retrieval.cpu.kernels import MISSING, ROW, ROW_BITS
from jaxhash.retrieval.cpu.simd import LANES

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ / φ, for multiplicative hashing


@compiled
def number_codes(planes: np.ndarray, groups: np.ndarray, distinct: np.ndarray) -> int:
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
def expand(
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
def members(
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


@compiled
def locate(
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
    """Find ids in a `lookup.Run`. Write their `rows`, or if that is empty, set bits in `mask`."""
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


@compiled
def mask_where(numbers: np.ndarray, passes: np.ndarray, mask: np.ndarray) -> None:
    for block in range(len(mask)):
        bits, part = np.uint64(0), numbers[LANES * block : LANES * (block + 1)]
        for lane in range(len(part)):
            bits |= np.uint64(passes[np.uint32(part[lane])]) << np.uint64(lane)
        mask[block] = bits

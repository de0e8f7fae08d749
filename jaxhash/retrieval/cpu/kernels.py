"""Compiled scans. A result is a key, `distance << 32 | row`, so that keys sort as results rank."""

import numpy as np

from jaxhash.retrieval.cpu.compiling import compiled
from jaxhash.retrieval.cpu.simd import LANES, lowest_bit, next_near, turn

ROW_BITS = 32
ROW = (1 << ROW_BITS) - 1
MISSING = np.iinfo(np.int64).max
_TILE_BYTES = 1 << 14  # of codes, which stay in the first cache while the queries pass over them
_RESULTS_AT_ONCE = 1 << 15
_LIMIT, _NEARER, _USED = range(3)  # a query's state


@compiled
def nearest(
    planes: np.ndarray,
    rows: np.ndarray,
    live: np.ndarray,
    start: int,
    stop: int,
    queries: np.ndarray,
    radius: int,
    out: np.ndarray,
) -> None:
    """Fill `out` with each query's least keys within `radius`, from blocks `start` to `stop`.

    The codes are `planes`, or if there are any, plain `rows`, which are turned a tile at a time.
    """
    width, k = queries.shape[1], out.shape[1]
    step, group = max(_TILE_BYTES // (LANES * width), 1), max(_RESULTS_AT_ONCE // k, 1)
    turned = np.empty((step, width, LANES), np.uint8)
    distances = np.empty(LANES, np.uint16)
    keys = np.empty((min(group, len(queries)), 4 * k), np.int64)
    for first in range(0, len(queries), group):
        some = min(group, len(queries) - first)
        counts, state = np.zeros((some, radius + 2), np.int64), np.zeros((some, 3), np.int64)
        for query in range(some):
            state[query, _LIMIT] = radius + 1
        for low in range(start, stop, step):
            high = min(low + step, stop)
            if len(rows):
                to_planes(rows[LANES * low : LANES * high], turned, 0)
            tile, alive = turned[: high - low] if len(rows) else planes[low:high], live[low:high]
            for query in range(some):
                code, block = queries[first + query], 0
                while state[query, _LIMIT] > 0:
                    limit = state[query, _LIMIT]
                    block, mask = next_near(tile, alive, code, limit, block, distances)
                    if mask == 0:
                        break
                    _take(mask, distances, LANES * (low + block), keys, counts, state, query, k)
                    block += 1
        for query in range(some):
            _rank(keys[query, : state[query, _USED]], counts[query], out[first + query])


@compiled
def _take(
    mask: int,
    distances: np.ndarray,
    row: int,
    keys: np.ndarray,
    counts: np.ndarray,
    state: np.ndarray,
    query: int,
    k: int,
) -> None:
    """Keep a block's near codes, and lower the limit until fewer than k are nearer than it."""
    limit, nearer, used = state[query, _LIMIT], state[query, _NEARER], state[query, _USED]
    while mask:
        lane = lowest_bit(mask)
        mask &= mask - 1
        distance = np.int64(distances[lane])
        if distance >= limit:
            continue
        if used == keys.shape[1]:  # under 2 k of them are still within the limit
            used = 0
            for place in range(keys.shape[1]):
                keys[query, used] = keys[query, place]
                used += keys[query, place] >> ROW_BITS <= limit
        keys[query, used] = distance << ROW_BITS | row + lane
        counts[query, distance] += 1
        used, nearer = used + 1, nearer + 1
        while nearer >= k:
            limit -= 1
            nearer -= counts[query, limit]
    state[query, _LIMIT], state[query, _NEARER], state[query, _USED] = limit, nearer, used


@compiled
def _rank(keys: np.ndarray, counts: np.ndarray, out: np.ndarray) -> None:
    """A counting sort by distance, of keys that are in order of row. It uses `counts` up."""
    place = 0
    for distance in range(len(counts)):
        place, counts[distance] = place + counts[distance], place
    for empty in range(place, len(out)):
        out[empty] = MISSING
    for key in keys:
        place = counts[key >> ROW_BITS]
        if place < len(out):
            out[place] = key
            counts[key >> ROW_BITS] += 1


@compiled
def within(
    planes: np.ndarray, live: np.ndarray, start: int, query: np.ndarray, radius: int
) -> np.ndarray:
    """The sorted keys of all that lies within `radius`, from block `start` on."""
    keys, used, block = np.empty(16 * LANES, np.int64), 0, start
    distances, counts = np.empty(LANES, np.uint16), np.zeros(radius + 1, np.int64)
    while block < len(planes):
        block, used = _collect(planes, live, block, query, distances, counts, keys, used)
        if block < len(planes):
            keys, old = np.empty(4 * len(keys), np.int64), keys
            for place in range(used):
                keys[place] = old[place]
    out = np.empty(used, np.int64)
    _rank(keys[:used], counts, out)
    return out


@compiled
def _collect(
    planes: np.ndarray,
    live: np.ndarray,
    block: int,
    query: np.ndarray,
    distances: np.ndarray,
    counts: np.ndarray,
    keys: np.ndarray,
    used: int,
) -> tuple[int, int]:
    """Go on until the codes end or `keys` may overflow."""
    while used + LANES <= len(keys):
        block, mask = next_near(planes, live, query, len(counts), block, distances)
        if mask == 0:
            break
        while mask:
            lane = lowest_bit(mask)
            mask &= mask - 1
            keys[used] = np.int64(distances[lane]) << ROW_BITS | LANES * block + lane
            counts[distances[lane]] += 1
            used += 1
        block += 1
    return block, used


@compiled
def to_planes(rows: np.ndarray, planes: np.ndarray, first: int) -> None:
    """Write `rows` into `planes`, from the place of row `first` on."""
    width, row = rows.shape[1], 0
    while row < len(rows):
        block, lane = divmod(first + row, LANES)
        if lane or width < 4 or row + LANES > len(rows):
            for byte in range(width):
                planes[block, byte, lane] = rows[row, byte]
            row += 1
            continue
        for offset in range(0, width, 4):  # a whole block, four bytes at a time
            byte = min(offset, width - 4)
            turn(rows, row * width + byte, planes, block * width + byte)
        row += LANES


@compiled
def name(keys: np.ndarray, ids: np.ndarray, distances: np.ndarray) -> None:
    """Move the keys' distances out, and put their rows' ids in their place."""
    for place, key in enumerate(keys):
        distances[place], keys[place] = key >> ROW_BITS, ids[key & ROW]

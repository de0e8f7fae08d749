"""The compiled search of a collection: a shortlist by bits, and then each item's whole distance.

An item's planes hold its code and then label-free bits, which say where it lies within its class.
The shortlist counts the bits that differ, but only those of which the query is sure. Every item in
it is then scored on all its quantised features and its soft code.
"""

import numpy as np

from jaxhash.retrieval.cpu.compiling import compiled
from jaxhash.retrieval.cpu.kernels import ROW, ROW_BITS
from jaxhash.retrieval.cpu.simd import (
    LANES,
    count_bits,
    lowest_bit,
    prefetch,
    sum_of_levels,
    weighted_near,
)

GROUP = 32  # blocks that have bounds in common
FREE_WEIGHT = 4  # of a label-free bit in the shortlist; a code's bits weigh more
_SURE_CODE = 0.5  # of a soft code
_SURE_FREE = 0.5  # deviations of the label-free values
_ONE = 1 << 12  # the query's soft code is rounded to multiples of its inverse
_BELOW_ZERO = -1 / 8
_AHEAD = 6  # items whose memory is fetched while one is scored


@compiled
def by_features(
    planes: np.ndarray,
    bounds: np.ndarray,
    groups: np.ndarray,
    mask: np.ndarray,
    keys: np.ndarray,
    signs: np.ndarray,
    finer: np.ndarray,
    factors: np.ndarray,
    soft: np.ndarray,
    directions: np.ndarray,
    codes: np.ndarray,
    vectors: np.ndarray,
    half_norms: np.ndarray,
    weight: float,
    code_weight: int,
    size: int,
    distances: np.ndarray,
    places: np.ndarray,
) -> None:
    """Fill `distances` and `places` with the best items for each query's soft code and vector."""
    bits, found = codes.shape[1], np.empty(4 * size + 16 * LANES, np.int64)
    split, levels = -(-bits // 8), np.zeros((2, soft.shape[1]), np.int32)
    lowest, top = (1 << finer.shape[1] + 1) - 1, 1 << finer.shape[1]
    for query in range(len(codes)):
        vector, scores, rows = vectors[query], distances[query], places[query]
        code, sure = _sure_bits(codes[query], vector, directions, planes.shape[1])
        found, count = _shortlist(
            planes, bounds, groups, mask, code, sure, split, code_weight, size, found
        )
        total = 0.0
        for value in vector:
            total += value
        for bit in range(bits):
            levels[bit & 1, bit >> 1] = round(codes[query, bit] * _ONE)
        scores[:] = np.inf
        for place in range(count):
            later = found[min(place + _AHEAD, count - 1)] & ROW
            prefetch(signs, later)
            prefetch(finer, later)
            prefetch(factors, later)
            prefetch(soft, later)
            row = np.uint64(found[place] & ROW)
            # The levels are whole numbers from 0, and stand for ones that are centred on 0.
            product = (2 * sum_of_levels(signs, finer, row, vector) - lowest * total) / top
            score = half_norms[query] + factors[row, 0] - product * factors[row, 1]
            # Quantising can take a near item's estimate below 0, which is for the query's copy.
            score = max(score, _BELOW_ZERO * score)
            if score > scores[0]:
                continue
            agreement = 0
            for byte in range(soft.shape[1]):
                pair = np.int32(soft[row, byte])
                first, second = _soft_level(pair & 15), _soft_level(pair >> 4)
                agreement += int(np.int32(levels[0, byte] * first + levels[1, byte] * second))
            alike = agreement / (_soft_level(15) * _ONE * bits)
            _offer(scores, rows, keys, np.float32(score * (1 + weight * (1 - alike) / 2)), row)
        _sort(scores, rows, keys)


@compiled
def _soft_level(number: int) -> np.int32:
    """As `two_stage.SOFT_LEVELS`, times a constant, in whole numbers that vectorise."""
    centred = np.int32(2 * number - 15)
    return np.int32(centred * np.int32(675 - centred * centred))


@compiled
def by_codes(
    planes: np.ndarray,
    bounds: np.ndarray,
    groups: np.ndarray,
    mask: np.ndarray,
    keys: np.ndarray,
    codes: np.ndarray,
    costs: np.ndarray,
    distances: np.ndarray,
    places: np.ndarray,
) -> None:
    """The same from packed codes alone. A score is the sum of `costs` over the bits that differ."""
    split, k = codes.shape[1], distances.shape[1]
    code, sure = np.zeros((2, max(planes.shape[1], 8)), np.uint8)
    found = np.empty(4 * k + 16 * LANES, np.int64)
    for query in range(len(codes)):
        for byte in range(split):
            code[byte], sure[byte] = codes[query, byte], 255
        found, count = _shortlist(planes, bounds, groups, mask, code, sure, split, 1, k, found)
        sums, scores, rows = _byte_sums(costs[query]), distances[query], places[query]
        scores[:] = np.inf
        for place in range(count):
            row, score = found[place] & ROW, 0.0
            for byte in range(split):
                score += sums[byte, planes[row >> 6, byte, row & 63] ^ code[byte]]
            _offer(scores, rows, keys, score, np.uint64(row))
        _sort(scores, rows, keys)


@compiled
def _sure_bits(
    codes: np.ndarray, vector: np.ndarray, directions: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """The query's bits as the planes hold them, and which of them are far from changing."""
    code, sure = np.zeros(width, np.uint8), np.zeros(width, np.uint8)
    free, squares = np.zeros(directions.shape[1], np.float32), 0.0
    for feature in range(len(vector)):
        for axis in range(len(free)):
            free[axis] += vector[feature] * directions[feature, axis]
    for value in free:
        squares += float(value * value)
    first, cut = 8 * width - len(free), _SURE_FREE * (squares / len(free)) ** 0.5
    for bit in range(8 * width):
        if bit < len(codes) or bit >= first:
            value = codes[bit] if bit < first else free[bit - first]
            code[bit >> 3] |= (value >= 0) << (bit & 7)
            sure[bit >> 3] |= (abs(value) > (_SURE_CODE if bit < first else cut)) << (bit & 7)
    return code, sure


@compiled
def _shortlist(
    planes: np.ndarray,
    bounds: np.ndarray,
    groups: np.ndarray,
    mask: np.ndarray,
    code: np.ndarray,
    sure: np.ndarray,
    split: int,
    code_weight: int,
    size: int,
    found: np.ndarray,
) -> tuple[np.ndarray, int]:
    """The keys of the `size` nearest items and of all that tie with the last, and their number.

    The bounds of a block, or of a group of blocks, are the AND and the OR of its items' first 64
    bits. They give a least distance, so the nearest are visited first, and most never are.
    """
    prefix, of_code, of_free = np.uint64(0), np.uint64(0), np.uint64(0)
    for byte in range(8):
        prefix |= np.uint64(code[byte]) << np.uint64(8 * byte)
        of_code |= np.uint64(sure[byte] * (byte < split)) << np.uint64(8 * byte)
        of_free |= np.uint64(sure[byte] * (byte >= split)) << np.uint64(8 * byte)

    def least(table: np.ndarray, place: int) -> int:
        if place >= table.shape[1]:  # the last rows have no bounds yet
            return 0
        differing = (table[0, place] & ~prefix) | (~table[1, place] & prefix)
        in_code, in_free = count_bits(differing & of_code), count_bits(differing & of_free)
        return code_weight * in_code + FREE_WEIGHT * in_free

    nearest = np.empty(-(-len(mask) // GROUP), np.int64)
    for group in range(len(nearest)):
        nearest[group] = least(groups, group)
    radius = 8 * (code_weight * split + FREE_WEIGHT * (planes.shape[1] - split))
    distances, counts = np.empty(LANES, np.uint16), np.zeros(radius + 1, np.int64)
    nearer, used, low, high = 0, 0, -1, 0
    while low < radius:
        for group in range(len(nearest)):
            if not low < nearest[group] <= min(high, radius):
                continue
            if used + GROUP * LANES > len(found):
                found, used = _with_room(found, used, radius)
            for block in range(GROUP * group, min(GROUP * (group + 1), len(mask))):
                if not mask[block] or least(bounds, block) > radius:
                    continue
                near = np.int64(mask[block]) & weighted_near(
                    planes, block, code, sure, split, code_weight, FREE_WEIGHT, radius, distances
                )
                while near:
                    lane = lowest_bit(near)
                    near &= near - 1
                    distance = np.int64(distances[lane])
                    found[used] = distance << ROW_BITS | LANES * block + lane
                    counts[distance] += 1
                    used, nearer = used + 1, nearer + (distance < radius)
                while nearer >= size:
                    radius -= 1
                    nearer -= counts[radius]
        low, high = high, 2 * high + 1
    return found, _within(found, used, radius)


@compiled
def _within(found: np.ndarray, used: int, radius: int) -> int:
    """Move the keys within the radius to the front, and count them."""
    kept = 0
    for place in range(used):
        key = found[kept] = found[place]
        kept += key >> ROW_BITS <= radius
    return kept


@compiled
def _with_room(found: np.ndarray, used: int, radius: int) -> tuple[np.ndarray, int]:
    used = _within(found, used, radius)
    if 2 * (used + GROUP * LANES) <= len(found):
        return found, used
    longer = np.empty(4 * (used + GROUP * LANES), np.int64)
    for place in range(used):
        longer[place] = found[place]
    return longer, used


@compiled
def _byte_sums(costs: np.ndarray) -> np.ndarray:
    """For each byte and each of its 256 values, the sum of the costs of the bits that are set."""
    sums = np.empty((len(costs) // 8, 256))
    for byte in range(len(sums)):
        sums[byte, 0] = 0
        for bit in range(8):
            for lower in range(1 << bit):
                sums[byte, (1 << bit) + lower] = sums[byte, lower] + costs[8 * byte + bit]
    return sums


@compiled
def _offer(scores: np.ndarray, rows: np.ndarray, keys: np.ndarray, score: float, row: int) -> None:
    """Keep an item if it beats the worst so far."""
    if score < scores[0] or (score == scores[0] and keys[row] < keys[rows[0]]):
        _replace_worst(scores, rows, keys, len(scores), score, np.int64(row))


@compiled
def _sort(scores: np.ndarray, rows: np.ndarray, keys: np.ndarray) -> None:
    for last in range(len(scores) - 1, 0, -1):
        score, row = scores[last], rows[last]
        scores[last], rows[last] = scores[0], rows[0]
        _replace_worst(scores, rows, keys, last, score, row)


@compiled
def _replace_worst(
    scores: np.ndarray, rows: np.ndarray, keys: np.ndarray, size: int, score: float, row: int
) -> None:
    """In a heap by score and then by key, so that the order of the rows plays no part."""
    place, child = 0, 1
    while child < size:
        if child + 1 < size:
            first, second = scores[child], scores[child + 1]
            if first == second:
                child += keys[rows[child + 1]] > keys[rows[child]]
            else:
                child += second > first
        if scores[child] < score or (scores[child] == score and keys[rows[child]] < keys[row]):
            break
        scores[place], rows[place] = scores[child], rows[child]
        place, child = child, 2 * child + 1
    scores[place], rows[place] = score, row

"""One query's two stages: a shortlist by Hamming distance, ordered by quantised features.

The whole shortlist is scored roughly, by one popcount of each item's signs against those of the
query's larger entries. Only the best are then scored on all their bits, against the real query.
"""

import numpy as np

from jaxhash.retrieval.cpu.compiling import compiled
from jaxhash.retrieval.cpu.simd import LANES, count_bits, lowest_bit, next_near

HAMMING_WEIGHT = 2.0  # a distance grows by this factor times the share of the bits that differ
HALF_NORM, SIGN_SCALE, SCALE = 0, 1, -1  # columns of the items' factors
_LARGE = 0.612  # deviations: the cut that best rounds a normal to −1, 0 and 1


@compiled
def block_distances(
    planes: np.ndarray, mask: np.ndarray, code: np.ndarray, radius: int, block: int, out: np.ndarray
) -> int:
    """Write one block's Hamming distances to `out`, and give the mask of those within `radius`."""
    return next_near(planes[: block + 1], mask, code, radius + 1, block, out)[1]


@compiled
def shortlist(
    planes: np.ndarray,
    bounds: np.ndarray,
    mask: np.ndarray,
    code: np.ndarray,
    prefix: int,
    size: int,
    blocks: np.ndarray,
) -> tuple[int, int]:
    """The least Hamming radius that holds `size` items, and how many `blocks` it lists to cover it.

    A block's `bounds` are the AND and the OR of its codes' first 64 bits, and `prefix` has the
    query's. They give a least distance, so blocks are visited nearest first, and most never are.
    """
    least = np.zeros(len(mask), np.uint8)
    for block in range(bounds.shape[1]):
        least[block] = count_bits((bounds[0, block] & ~prefix) | (~bounds[1, block] & prefix))
    distances, counts = np.empty(LANES, np.uint16), np.zeros(8 * len(code) + 1, np.int64)
    radius, nearer, listed, level = 8 * len(code), 0, 0, 0
    while level <= min(radius, 64):
        for block in range(len(mask)):
            if least[block] != level or not mask[block]:
                continue
            near = block_distances(planes, mask, code, radius, np.int64(block), distances)
            blocks[listed] = block
            listed += near != 0
            while near and level < radius:  # items at the radius itself need no counting
                distance = np.int64(distances[lowest_bit(near)])
                near &= near - 1
                counts[distance] += 1
                nearer += int(distance < radius)
            while nearer >= size:
                radius -= 1
                nearer -= counts[radius]
        level += 1
    return radius, listed


@compiled
def rerank(
    planes: np.ndarray,
    mask: np.ndarray,
    keys: np.ndarray,
    signs: np.ndarray,
    finer: np.ndarray,
    factors: np.ndarray,
    bits: int,
    radius: int,
    blocks: np.ndarray,
    code: np.ndarray,
    query: np.ndarray,
    half_norm: float,
    scores: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Fill `scores` and `rows` with the best items within `radius`, in no particular order.

    If there are no `signs`, an item's score is the sum of `query` over the bits that differ.
    """
    distances, words, weight = np.empty(LANES, np.uint16), signs.shape[1], HAMMING_WEIGHT / bits
    positive, large, count, level = _three_levels(query, words)
    sums = _byte_sums(query)
    for block in blocks:
        near = block_distances(planes, mask, code, radius, block, distances)
        while near:
            lane = np.uint64(lowest_bit(near))
            near &= near - 1
            row, score = np.uint64(LANES * block) + lane, 0.0
            if words:
                differing = 0
                for word in range(words):
                    differing += count_bits((signs[row, word] ^ positive[word]) & large[word])
                product = (count - 2 * differing) * level * factors[row, SIGN_SCALE]
                score = half_norm + factors[row, HALF_NORM] - product
                if score > scores[0] and score > 0:
                    continue
                score += max(score, 0.0) * weight * distances[lane]
            else:
                for byte in range(len(code)):
                    score += sums[byte, planes[block, byte, lane] ^ code[byte]]
            if score < scores[0] or (score == scores[0] and keys[row] < keys[rows[0]]):
                _replace_worst(scores, rows, keys, score, np.int64(row))

    total = 0.0
    for byte in range(8 * words):
        total += sums[byte, 255]
    for place in range(len(rows) if words else 0):
        item, product, hamming = rows[place], 0.0, 0
        if scores[place] == np.inf:
            continue
        for plane in range(1 + finer.shape[1]):
            ones = 0.0
            for word in range(words):
                value, part = finer[item, plane - 1, word] if plane else signs[item, word], 0.0
                for byte in range(8):
                    part += sums[np.uint64(8 * word + byte), np.uint8(value >> np.uint64(8 * byte))]
                ones += part
            product += (2 * ones - total) / (1 << plane)
        for byte in range(len(code)):
            hamming += count_bits(np.uint64(planes[item >> 6, byte, item & 63] ^ code[byte]))
        score = half_norm + factors[item, HALF_NORM] - product * factors[item, SCALE]
        scores[place] = score + max(score, 0.0) * weight * hamming


@compiled
def _three_levels(query: np.ndarray, words: int) -> tuple[np.ndarray, np.ndarray, int, float]:
    """Which entries are positive, which are large, how many are, and the size they stand for."""
    positive, large = np.zeros(words, np.uint64), np.zeros(words, np.uint64)
    squares, sizes, count = 0.0, 1e-300, 0
    for value in query:
        squares += value * value
    cut = _LARGE * (squares / len(query)) ** 0.5
    for place in range(64 * words):
        is_large = abs(query[place]) > cut
        positive[place >> 6] |= np.uint64(query[place] >= 0) << np.uint64(place & 63)
        large[place >> 6] |= np.uint64(is_large) << np.uint64(place & 63)
        sizes, count = sizes + is_large * abs(query[place]), count + is_large
    return positive, large, count, squares / sizes


@compiled
def _byte_sums(query: np.ndarray) -> np.ndarray:
    """For each byte and each of its 256 values, the sum of the query's entries at the set bits."""
    sums = np.empty((len(query) // 8, 256))
    for byte in range(len(sums)):
        sums[byte, 0] = 0
        for bit in range(8):
            for lower in range(1 << bit):
                sums[byte, np.uint64((1 << bit) + lower)] = (
                    sums[byte, lower] + query[8 * byte + bit]
                )
    return sums


@compiled
def _replace_worst(
    scores: np.ndarray, rows: np.ndarray, keys: np.ndarray, score: float, row: int
) -> None:
    """In a heap by score and then by key, so that the order of the rows plays no part."""
    place, child = 0, 1
    while child < len(scores):
        if child + 1 < len(scores):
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

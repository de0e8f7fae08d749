"""The compiled search of a collection: a shortlist by bits, and then each item's whole distance.

Every item of the shortlist is scored on all its quantised features and its soft code.
"""

import numpy as np

from jaxhash.retrieval.cpu.compiling import compiled
from jaxhash.retrieval.cpu.kernels import ROW
from jaxhash.retrieval.cpu.simd import LANES, prefetch, sum_of_levels
from jaxhash.store.file import Cells
from jaxhash.store.quantiser import ZERO_ROW, Rotation
from jaxhash.store.shortlist import (
    CODE_WEIGHT,
    READ_FOR_EACH,
    Probe,
    near_cells,
    near_groups,
    shortlist,
)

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
    cells: Cells,
    signs: np.ndarray,
    finer: np.ndarray,
    factors: np.ndarray,
    soft: np.ndarray,
    directions: np.ndarray,
    rotation: Rotation,
    codes: np.ndarray,
    vectors: np.ndarray,
    half_norms: np.ndarray,
    probes: np.ndarray,
    weight: float,
    share: float,
    size: int,
    distances: np.ndarray,
    places: np.ndarray,
) -> None:
    """Fill `distances` and `places` with the best items for each query's soft code and vector.

    `share` is how much the code counts in the shortlist, as a multiple of the default.
    """
    bits, found = codes.shape[1], np.empty(4 * size + 64 * LANES, np.int64)
    filing_weight, code_weight = -(-CODE_WEIGHT // bits), int(np.ceil(share * CODE_WEIGHT / bits))
    filed = cells.ends[-1] if len(cells.ends) else 0
    split, levels = -(-bits // 8), np.zeros((2, soft.shape[1]), np.int32)
    lowest, top = (1 << finer.shape[1] + 1) - 1, 1 << finer.shape[1]
    for query in range(len(codes)):
        vector, scores, rows = _rotated(vectors[query], rotation), distances[query], places[query]
        code, sure = _sure_bits(probes[query], vector, directions, planes.shape[1])
        probe = Probe(code, sure, split, code_weight)
        whole, total, step = _in_whole_numbers(vector, lowest)
        step /= top
        for bit in range(bits):
            levels[bit & 1, bit >> 1] = round(codes[query, bit] * _ONE)
        wanted = count = zeros = 0
        while count - zeros < size and count >= wanted:  # rows of zeros must not fill the shortlist
            wanted = size + 2 * zeros
            in_cells = near_cells(cells, mask, probe, filing_weight, READ_FOR_EACH * wanted)
            spans = np.concatenate((in_cells, near_groups(groups, filed, LANES * len(mask), probe)))
            found, count = shortlist(planes, bounds, mask, spans, probe, wanted, found)
            scores[:], zeros = np.inf, 0
            for place in range(count):
                later = found[min(place + _AHEAD, count - 1)] & ROW
                prefetch(signs, later)
                prefetch(finer, later)
                prefetch(factors, later)
                prefetch(soft, later)
                row = np.uint64(found[place] & ROW)
                # The levels are whole numbers from 0, and stand for ones that are centred on 0.
                product = (2 * sum_of_levels(signs, finer, row, whole) - lowest * total) * step
                score = half_norms[query] + factors[row, 0] - product * factors[row, 1]
                # Quantising can take a near item's estimate below 0, which is for the query's copy.
                score = max(score, _BELOW_ZERO * score)
                if factors[row, 0] == ZERO_ROW or half_norms[query] == ZERO_ROW:
                    score, zeros = 1.0, zeros + (factors[row, 0] == ZERO_ROW)
                if np.float32(score) <= scores[0]:
                    alike = _agreement(soft, row, levels) / (_soft_level(15) * _ONE * bits)
                    _offer(
                        scores, rows, keys, np.float32(score * (1 + weight * (1 - alike) / 2)), row
                    )
        _sort(scores, rows, keys)


@compiled
def _rotated(vector: np.ndarray, rotation: Rotation) -> np.ndarray:
    """`Rotation.apply` for one row, for which NumPy's calls would take longer than the work."""
    signs, left, right = rotation
    rotated, half_way = np.zeros(signs.shape[1:], np.float32), np.empty(signs.shape[1:], np.float32)
    for place, value in enumerate(vector):
        rotated[place >> 6, place & 63] = value
    for turn in range(len(signs)):
        for word in range(len(rotated)):
            for lane in range(LANES):
                rotated[word, lane] *= signs[turn, word, lane]
        _multiply(left[turn], rotated, half_way)
        _multiply(half_way, right[turn], rotated)
    return rotated.ravel()


@compiled
def _multiply(first: np.ndarray, second: np.ndarray, out: np.ndarray) -> None:
    out[:] = 0
    for row in range(len(first)):
        for inner in range(len(second)):
            factor = first[row, inner]
            for column in range(second.shape[1]):
                out[row, column] += factor * second[inner, column]


@compiled
def _in_whole_numbers(vector: np.ndarray, highest_level: int) -> tuple[np.ndarray, int, float]:
    """The vector as int16 multiples of a step, their sum, and the step.

    The step is far finer than the items' own, but no product with an item can overflow.
    """
    largest, size = np.float32(1e-30), 0.0
    for value in vector:
        largest, size = max(largest, abs(value)), size + abs(value)
    step = max(float(largest) / (2**15 - 1), highest_level * size / 2**30)
    whole, total = np.empty(len(vector), np.int16), 0
    for place in range(len(vector)):
        whole[place] = np.rint(vector[place] * (1 / step))
        total += whole[place]
    return whole, total, step


@compiled
def _agreement(soft: np.ndarray, row: int, levels: np.ndarray) -> int:
    """The inner product of an item's soft code with the query's, in whole numbers."""
    total = 0
    for byte in range(soft.shape[1]):
        pair = np.int32(soft[row, byte])
        first, second = _soft_level(pair & 15), _soft_level(pair >> 4)
        total += int(np.int32(levels[0, byte] * first + levels[1, byte] * second))
    return total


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
    found = np.empty(4 * k + 64 * LANES, np.int64)
    for query in range(len(codes)):
        for byte in range(split):
            code[byte], sure[byte] = codes[query, byte], 255
        probe = Probe(code, sure, split, 1)
        spans = near_groups(groups, 0, LANES * len(mask), probe)
        found, count = shortlist(planes, bounds, mask, spans, probe, k, found)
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
    products, squares = np.empty((1, directions.shape[1]), np.float32), 0.0
    _multiply(vector.reshape(1, -1), directions, products)
    free = products[0]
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

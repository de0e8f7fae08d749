"""A collection's shortlist, and the order of rows that lets a search read few of them.

An item's planes hold its code and then label-free bits, which say where it lies within its class.
The shortlist is the items that differ least from the query, in the bits of which it is sure.

Rows are sorted by code. The AND and the OR of the first 64 bits of a block, or of a group of
blocks, then give a least distance, so most are skipped and no item is missed. That still leaves the
query's whole class. So a large collection is also divided into cells by k-means on the bits, and a
search reads only the nearest cells, and the rows that were added since.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxhash.retrieval.bits import sort_keys
from jaxhash.retrieval.cpu import scan
from jaxhash.retrieval.cpu.compiling import compiled
from jaxhash.retrieval.cpu.kernels import ROW_BITS
from jaxhash.retrieval.cpu.simd import LANES, count_bits, lowest_bit, weighted_near
from jaxhash.store.file import NO_CELLS, Cells, Header
from jaxhash.store.repeats import list_rows

GROUP = 32  # blocks that have bounds in common
FREE_WEIGHT = 4  # of a label-free bit
CODE_WEIGHT = 512  # of the whole code, at the distance's default weight
READ_FOR_EACH = 64  # items of the nearest cells that are read, for each one of the shortlist
_FEWEST_FOR_CELLS = 1 << 17  # items: fewer are read about as quickly with none
_MOST_CROWDING = 2.0  # the size of an item's cell, as a multiple of the mean size
_SAMPLE_A_CELL, _ROUNDS = 40, 6  # of k-means


class Probe(NamedTuple):
    """A query as the planes hold an item."""

    bits: np.ndarray  # uint8 (bytes,), and at least 8
    sure: np.ndarray  # which of them count
    split: int  # the bytes of the code
    code_weight: int  # of each of its bits


@compiled
def shortlist(
    planes: np.ndarray,
    bounds: np.ndarray,
    mask: np.ndarray,
    spans: np.ndarray,
    probe: Probe,
    size: int,
    found: np.ndarray,
) -> tuple[np.ndarray, int]:
    """The keys of the `size` nearest items and of all that tie with the last, and their number.

    `spans` lists the rows to read, each as a start, a stop and a least distance. `found` is room
    for the keys, which is replaced if it is too short.
    """
    bits, sure, split, code_weight = probe
    prefix = _prefix(probe)
    radius = 8 * (code_weight * split + FREE_WEIGHT * (planes.shape[1] - split))
    distances, counts = np.empty(LANES, np.uint16), np.zeros(radius + 1, np.int64)
    nearer = used = 0
    for span in range(len(spans)):
        start, stop = spans[span, 0], spans[span, 1]
        if spans[span, 2] > radius:
            continue
        if used + stop - start > len(found):
            found, used = _with_room(found, used, radius, stop - start)
        for block in range(start // LANES, -(-stop // LANES)):
            near = _lanes(mask[block], block, start, stop)
            if not near or _least(bounds, block, prefix) > radius:
                continue
            near &= weighted_near(
                planes, block, bits, sure, split, code_weight, FREE_WEIGHT, radius, distances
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
    return found, _within(found, used, radius)


@compiled
def near_groups(groups: np.ndarray, first: int, stop: int, probe: Probe) -> np.ndarray:
    """The spans of the rows from `first` to `stop`, a group at a time and the nearest first."""
    prefix, rows = _prefix(probe), GROUP * LANES
    skipped = first // rows
    least = np.empty(-(-stop // rows) - skipped, np.int64)
    for place in range(len(least)):
        least[place] = _least(groups, skipped + place, prefix)
    spans = np.empty((len(least), 3), np.int64)
    for span, place in enumerate(_ranked(least)):
        start = rows * (skipped + place)
        spans[span] = max(start, first), min(start + rows, stop), least[place]
    return spans


@compiled
def near_cells(
    cells: Cells, mask: np.ndarray, probe: Probe, filing_weight: int, enough: int
) -> np.ndarray:
    """The spans of the nearest cells, until they hold `enough` rows of the mask.

    The first is the cell in which the query itself would be filed, so that it finds its copies.
    """
    bits, _, split, code_weight = probe
    every, ranks = np.full(len(bits), 255, np.uint8), np.empty(len(cells.ends), np.int64)
    gaps = np.empty((3, len(ranks)), np.uint16)
    _gaps(cells.centres, Probe(bits, every, split, filing_weight), gaps[0])
    _gaps(cells.centres, Probe(bits, every, split, code_weight), gaps[1])
    _gaps(cells.centres, probe, gaps[2])
    for cell in range(len(ranks)):  # a bit that the query is sure of counts three times
        ranks[cell] = 1 + (np.int64(gaps[1, cell]) + 2 * np.int64(gaps[2, cell])) // FREE_WEIGHT
    if len(ranks):
        ranks[_first_least(gaps[0])] = 0
    spans, count = np.empty((len(ranks), 3), np.int64), 0
    for cell in _ranked(ranks):
        start, stop = cells.ends[cell - 1] if cell else 0, cells.ends[cell]
        spans[count], count = (start, stop, 0), count + 1
        for block in range(start // LANES, -(-stop // LANES)):
            enough -= count_bits(_lanes(mask[block], block, start, stop))
        if enough <= 0:
            break
    return spans[:count]


def needs_cells(header: Header, count: int) -> bool:
    """A search by codes alone is exact, and so has no use for them."""
    return count >= _FEWEST_FOR_CELLS and header.width > header.code_bytes


def arranged(
    places: np.ndarray, codes: np.ndarray, present: Cells, header: Header
) -> tuple[np.ndarray, Cells]:
    """Ascending places, put in the order of their cells and then of their codes, and the cells."""
    if not needs_cells(header, len(places)):
        return places[np.argsort(sort_keys(codes), kind="stable")], NO_CELLS
    centres, ends = present
    wanted = LANES * -(-int(len(places) ** 0.5) // LANES)
    if not len(ends) / 2 <= wanted <= 1.2 * len(ends):  # the collection's size has changed much
        centres, ends = _k_means(codes, wanted, header), NO_CELLS.ends
    filed = np.searchsorted(places, ends[-1] if len(ends) else 0)
    cells = np.searchsorted(ends, places[:filed], side="right")
    cells = np.append(cells, _cells_of(codes[filed:], centres, header))
    sizes = np.bincount(cells, minlength=LANES * len(centres))
    if 0 < filed < len(places) and sizes[cells].mean() > _MOST_CROWDING * sizes.mean():
        return arranged(places, codes, NO_CELLS, header)  # the items have drifted
    return places[np.lexsort((sort_keys(codes), cells))], Cells(centres, sizes.cumsum())


def _k_means(codes: np.ndarray, count: int, header: Header) -> np.ndarray:
    """So many centres, as planes. Each bit of a centre is that of most of its items."""
    sample = codes[np.random.default_rng(0).integers(len(codes), size=_SAMPLE_A_CELL * count)]
    signs, centres = 2 * np.unpackbits(sample, axis=1).astype(np.float32) - 1, sample[:count]
    for _ in range(_ROUNDS):
        pairs = _cells_of(sample, scan.as_planes(centres), header), np.arange(len(sample))
        members = sparse.coo_array((np.ones_like(signs[:, 0]), pairs), (count, len(sample)))
        centres = np.packbits(2 * (members @ signs) + np.unpackbits(centres, axis=1) > 0, axis=1)
    return scan.as_planes(centres)


def _cells_of(codes: np.ndarray, centres: np.ndarray, header: Header) -> np.ndarray:
    """On one thread, since a signal handler that saves must not wait for the pool's locks."""
    cells, weight = np.empty(len(codes), np.int64), -(-CODE_WEIGHT // header.bits)
    _file(centres, codes, header.code_bytes, weight, cells)
    return cells


@compiled
def _file(centres: np.ndarray, codes: np.ndarray, split: int, weight: int, out: np.ndarray) -> None:
    every, gaps = np.full(codes.shape[1], 255, np.uint8), np.empty(LANES * len(centres), np.uint16)
    for row in range(len(codes)):
        _gaps(centres, Probe(codes[row], every, split, weight), gaps)
        out[row] = _first_least(gaps)


@compiled
def _gaps(planes: np.ndarray, probe: Probe, out: np.ndarray) -> None:
    """The distance to every one of these centres."""
    bits, sure, split, code_weight = probe
    for block in range(len(planes)):
        lanes = out[LANES * block :]
        weighted_near(planes, block, bits, sure, split, code_weight, FREE_WEIGHT, 0, lanes)


@compiled
def _first_least(values: np.ndarray) -> int:
    """`argmin`, in a form that vectorises."""
    least = np.uint32(2**32 - 1)
    for place in range(len(values)):
        least = min(least, np.uint32(np.uint32(values[place]) << 16 | place))
    return int(least & 0xFFFF)


@compiled
def _prefix(probe: Probe) -> tuple[int, int, int, int]:
    """The first 64 bits, the sure ones of the code and of the rest, and the code's weight."""
    bits = of_code = of_free = 0
    for byte in range(8):
        bits |= probe.bits[byte] << 8 * byte
        of_code |= probe.sure[byte] * (byte < probe.split) << 8 * byte
        of_free |= probe.sure[byte] * (byte >= probe.split) << 8 * byte
    return bits, of_code, of_free, probe.code_weight


@compiled
def _least(bounds: np.ndarray, place: int, prefix: tuple[int, int, int, int]) -> int:
    """The least distance of any item in a block or a group."""
    if place >= bounds.shape[1]:  # the last rows have no bounds yet
        return 0
    bits, of_code, of_free, code_weight = prefix
    differing = (np.int64(bounds[0, place]) & ~bits) | (~np.int64(bounds[1, place]) & bits)
    in_code, in_free = count_bits(differing & of_code), count_bits(differing & of_free)
    return code_weight * in_code + FREE_WEIGHT * in_free


@compiled
def _lanes(word: int, block: int, start: int, stop: int) -> np.int64:
    """A block's word of a mask, with only the rows from `start` to `stop`."""
    before, after = max(start - LANES * block, 0), max(LANES * (block + 1) - stop, 0)
    return np.int64(word) & -1 << before & ~(-2 << LANES - 1 - after)


@compiled
def _ranked(values: np.ndarray) -> np.ndarray:
    """`argsort` of small whole numbers, by counting."""
    most = 0
    for value in values:
        most = max(most, value)
    order = np.empty(len(values), np.int64)
    list_rows(values, np.zeros(most + 1, np.int64), order)
    return order


@compiled
def _within(found: np.ndarray, used: int, radius: int) -> int:
    """Move the keys within the radius to the front, and count them."""
    kept = 0
    for place in range(used):
        key = found[kept] = found[place]
        kept += key >> ROW_BITS <= radius
    return kept


@compiled
def _with_room(found: np.ndarray, used: int, radius: int, more: int) -> tuple[np.ndarray, int]:
    used = _within(found, used, radius)
    if 2 * (used + more) <= len(found):
        return found, used
    longer = np.empty(4 * (used + more), np.int64)
    for place in range(used):
        longer[place] = found[place]
    return longer, used

"""The kernels, shared among threads."""

import numpy as np

from jaxhash.retrieval.cpu import kernels, threads
from jaxhash.retrieval.cpu.kernels import ROW, ROW_BITS
from jaxhash.retrieval.cpu.simd import LANES

_NO_PLANES, _NO_ROWS = np.empty((0, 1, LANES), np.uint8), np.empty((0, 1), np.uint8)
_FEW_ROWS = 1 << 16
_QUERIES_A_THREAD = 4  # with fewer, the threads divide the codes


def nearest(
    codes: np.ndarray,
    live: np.ndarray,
    queries: np.ndarray,
    k: int,
    start: int = 0,
    radius: int | None = None,
) -> np.ndarray:
    """Keys `(queries, k)` among planes or plain rows, from block `start` on."""
    source = (codes, _NO_ROWS) if codes.ndim == 3 else (_NO_PLANES, codes)
    radius = 8 * queries.shape[1] if radius is None else radius
    sharing = threads.worth(queries.size * LANES * (len(live) - start))

    def part(queries: np.ndarray, low: int, high: int) -> np.ndarray:
        keys = np.empty((len(queries), k), np.int64)
        kernels.nearest(*source, live, low, high, queries, radius, keys)
        return keys

    if sharing == 1:
        return part(queries, start, len(live))
    if len(queries) < _QUERIES_A_THREAD * sharing:
        return merged(threads.share(lambda *x: part(queries, *x), start, len(live), sharing), k)
    by_query = lambda low, high: part(queries[low:high], start, len(live))  # noqa: E731
    return np.concatenate(threads.share(by_query, 0, len(queries), sharing))


def merged(parts: list[np.ndarray], k: int) -> np.ndarray:
    return np.sort(np.concatenate(parts, axis=1), axis=1)[:, :k]


def all_live(rows: int) -> np.ndarray:
    """A bit for each row, and a word for each block."""
    live = np.full(-(-rows // LANES), 2**LANES - 1, np.uint64)
    live[-1:] >>= np.uint64(-rows % LANES)
    return live


def write_rows(rows: np.ndarray, planes: np.ndarray, first: int) -> None:
    """As `kernels.to_planes`, which a few rows are not worth compiling."""
    if len(rows) > _FEW_ROWS:
        kernels.to_planes(rows, planes, first)
    else:
        places = first + np.arange(len(rows))
        planes[places // LANES, :, places % LANES] = rows


def as_planes(rows: np.ndarray) -> np.ndarray:
    planes = np.zeros((-(-len(rows) // LANES), rows.shape[1], LANES), np.uint8)
    write_rows(rows, planes, 0)
    return planes


def search(queries: np.ndarray, database: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The distances and the row numbers that `jaxhash.search` gives."""
    queries, database = np.ascontiguousarray(queries), np.ascontiguousarray(database)
    keys = nearest(database, all_live(len(database)), queries, k)
    return (keys >> ROW_BITS).astype(np.int32), (keys & ROW).astype(np.int32)

"""A collection's search: quantised features, which order a shortlist by Hamming distance.

Learned codes repeat, and one tie can hold a twentieth of all items. So the rows are kept sorted by
code, which makes a shortlist a few long runs of memory. Results never depend on that order.
"""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxhash.base.arrays import pack_signs
from jaxhash.base.locks import delaying_forks
from jaxhash.base.memory import check_fits
from jaxhash.retrieval.bits import prefixes
from jaxhash.retrieval.cpu import threads
from jaxhash.store.file import COLLECTION, Contents
from jaxhash.store.quantiser import MOST_DETAIL, Quantised, Rotation, quantise
from jaxhash.store.state import Store

if TYPE_CHECKING:
    from jaxhash.store.rows import StoredRows

SHORTLIST = 1500
_RESCORED = 100, 10  # on all planes: the best 100 by their signs, and ten more for each result
_BYTES_A_QUERY = 1 << 20  # that a scan would compare in the least time that a query takes
_ROWS_AT_ONCE = 1 << 12


class Encoded(NamedTuple):
    """Rows as a model sees them."""

    values: np.ndarray  # float32 (items, bits), whose signs are the codes
    centred: np.ndarray | None  # float32 (items, features), unless only codes can be compared


class Queries(NamedTuple):
    """Rows in the form in which the search compares them with the stored ones."""

    values: np.ndarray
    rotated: np.ndarray | None = None
    half_norms: Any = None  # of the centred rows


class TwoStage(NamedTuple):
    """What the search keeps in a store's columns, and how it uses them. It holds no items."""

    bits: int
    dimensions: int
    detail: int
    rotation: Rotation

    @classmethod
    def of(cls, bits: int, dimensions: int, detail: int) -> TwoStage:
        with delaying_forks():
            return cls(bits, dimensions, detail, Rotation.random(dimensions if detail else 1))

    @property
    def bytes_per_item(self) -> int:
        """Of the code and the quantised features."""
        return -(-self.bits // 8) + sum(column.nbytes for column in self.columns(1))

    def columns(self, items: int) -> Quantised:
        """Room for so many items."""
        return Quantised.empty(items, self.rotation.words, self.detail)

    def suits(self, contents: Contents) -> bool:
        """Whether the arrays' sizes agree. This is always tested: the kernel checks no bounds."""
        words = -(-(self.dimensions if self.detail else 1) // 64)
        shapes = [(words, 64), (words, words), (64, 64)]
        if (
            self.detail not in range(MOST_DETAIL + 1)
            or [x.shape[1:] for x in self.rotation] != shapes
        ):
            return False
        wanted = self.columns(0)._asdict() | {"tags": np.empty(0, np.int32)}
        found = {name: (x.dtype, x.shape[1:]) for name, x in contents.columns.items()}
        return not len(contents.ids) or found == {
            name: (x.dtype, x.shape[1:]) for name, x in wanted.items()
        }

    def prepared(
        self, chunks: Iterable[Encoded], count: int
    ) -> tuple[np.ndarray, dict[str, np.ndarray], np.ndarray]:
        """The codes, the columns and the order of `count` new items, for `State.with_items`."""
        codes, columns = np.empty((count, -(-self.bits // 8)), np.uint8), self.columns(count)
        start = 0
        for values, centred in chunks:
            place = slice(start, start := start + len(values))
            codes[place] = pack_signs(values)
            if self.detail:
                quantised = quantise(self._rotated(centred), self.detail)
                for column, part in zip(columns, quantised, strict=True):
                    column[place] = part
        order = np.argsort(prefixes(codes), kind="stable")
        for part in (columns.signs, *columns.finer.swapaxes(0, 1), columns.factors):
            part[:] = part[order]
        return codes, columns._asdict(), order

    def restored(self, rows: StoredRows, places: np.ndarray) -> Iterator[np.ndarray]:
        """The centred features as they were kept, a chunk at a time."""
        for start in range(0, len(places), _ROWS_AT_ONCE):
            stored = _stored_at(rows, places[start : start + _ROWS_AT_ONCE])
            with delaying_forks():
                chunk = self.rotation.undo(stored.levels(), self.dimensions)
            lengths = np.maximum((chunk**2).sum(1, keepdims=True), np.float32(1e-30))
            yield chunk * np.sqrt(2 * stored.factors[:, :1] / lengths)

    def queries(self, encoded: Encoded) -> Queries:
        if not self.detail or encoded.centred is None:
            return Queries(encoded.values)
        half_norms = np.vecdot(encoded.centred, encoded.centred) / 2
        return Queries(encoded.values, self._rotated(encoded.centred), half_norms)

    def stored_queries(self, rows: StoredRows, places: np.ndarray) -> Queries:
        ones = np.unpackbits(rows.codes(places), axis=1, count=self.bits, bitorder="little")
        values = 2 * ones.astype(np.float32) - 1
        if not self.detail or not len(places):
            return Queries(values)
        stored = _stored_at(rows, places)
        levels, (half_norms, scales) = stored.levels(), stored.factors.T[[0, -1]]
        # This multiple of the levels is nearest to the row, and 0 away from a copy of it.
        lengths = np.maximum(scales * (levels**2).sum(1), np.float32(1e-30))
        return Queries(values, levels * (2 * half_norms / lengths)[:, None], half_norms)

    def nearest(
        self, rows: StoredRows, mask: np.ndarray, queries: Queries, k: int, shortlist: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The distances and the places of each query's best k, among the rows of the mask."""
        count, total = rows.count_of(mask), len(queries.values)
        k = min(k, count)
        check_fits(24 * total * k, f"{k:,} results a query", "use fewer at a time")
        distances, places = np.empty((total, k), np.float32), np.empty((total, k), np.int64)
        if not k or not total:
            return distances, places

        from jaxhash.store import reranking

        codes = pack_signs(queries.values)
        if queries.rotated is None:
            stored, kept, shortlist = Quantised.empty(0, 0, 0), k, k
            vectors, half_norms = _bit_weights(queries.values), np.zeros(total)
        else:
            stored = Quantised._make(rows.columns[name] for name in Quantised._fields)
            kept, shortlist = min(_RESCORED[0] + _RESCORED[1] * k, count), max(shortlist, k)
            vectors, half_norms = queries.rotated.astype(float), queries.half_norms
        planes, bounds, firsts = rows.planes[: len(mask)], rows.bounds(), prefixes(codes)

        def some(low: int, high: int) -> None:
            blocks = np.empty(len(mask) + 1, np.int64)
            for query in range(low, high):
                code = codes[query]
                radius, listed = reranking.shortlist(
                    planes, bounds, mask, code, firsts[query], shortlist, blocks
                )
                asking = radius, blocks[:listed], code, vectors[query], float(half_norms[query])
                scores, found = np.full(kept, np.inf), np.zeros(kept, np.int64)
                reranking.rerank(planes, mask, rows.ids, *stored, self.bits, *asking, scores, found)
                best = np.lexsort((rows.ids[found], scores))[:k]
                distances[query], places[query] = scores[best], found[best]

        threads.share(some, 0, total, threads.worth(total * _BYTES_A_QUERY))
        return np.maximum(distances, 0), places

    def _rotated(self, centred: Any) -> np.ndarray:
        with delaying_forks():
            return self.rotation.apply(centred)


def _stored_at(rows: StoredRows, places: np.ndarray) -> Quantised:
    return Quantised(*(rows.columns[name][places] for name in Quantised._fields))


def _bit_weights(values: np.ndarray) -> np.ndarray:
    """What each bit adds to a distance if it differs: 1, and its share of the query's |values|.

    The shares sum to less than 1, so they order only the items that tie in Hamming distance. They
    are rounded so that their sums are exact.
    """
    sizes = np.abs(values, dtype=np.float64)
    shares = np.round(sizes / (1.001 * sizes.sum(1, keepdims=True) + 1e-300) * 2**40) / 2**40
    return np.pad(1 + shares, ((0, 0), (0, -values.shape[1] % 8)))


@contextmanager
def compiling_search() -> Iterator[None]:
    """A block during which another process fills Numba's cache, if that is still empty."""
    from jaxhash.retrieval.cpu import compiling
    from jaxhash.store import reranking

    with ExitStack() as stack:
        if not compiling.is_compiled(reranking.rerank):
            program = f"from {__name__} import _search_once; _search_once()"
            command, null = [sys.executable, "-P", "-c", program], subprocess.DEVNULL
            with suppress(OSError):  # the first search then compiles it
                process = subprocess.Popen(command, stdin=null, stdout=null, stderr=null)
                stack.enter_context(process)
                stack.callback(process.kill)
        yield


def _search_once() -> None:
    search, row = TwoStage.of(8, 8, 4), Encoded(*np.ones((2, 1, 8), np.float32))
    codes, columns, _ = search.prepared([row], 1)
    rows = Store.empty(COLLECTION, 8).state.with_items(codes, np.arange(1), None, columns).rows
    search.nearest(rows, rows.mask(), search.queries(row), 1, 1)

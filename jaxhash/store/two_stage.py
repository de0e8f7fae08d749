"""A catalogue that also keeps quantised features, with which it orders a Hamming shortlist.

Learned codes repeat, and one tie can hold a twentieth of all items. So the rows are kept sorted by
code, which makes a shortlist a few long runs of memory. Results never depend on that order.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from jaxhash.base.arrays import pack_signs
from jaxhash.base.files import PathLike
from jaxhash.base.locks import delaying_forks
from jaxhash.base.memory import check_fits
from jaxhash.data.items import Item
from jaxhash.retrieval.bits import prefixes
from jaxhash.retrieval.cpu import threads
from jaxhash.store import file
from jaxhash.store.catalogue import Catalogue, Filter, NewItems, OwnIds, text_array
from jaxhash.store.quantiser import MOST_DETAIL, Quantised, Rotation, quantise

if TYPE_CHECKING:
    from jaxhash.store.rows import Rows

SHORTLIST = 1500
ID_AND_LABEL_BYTES = 8 + 4
_RESCORED = 100, 10  # on all planes: the best 100 by their signs, and ten more for each result
_LONG_RUN = 1 << 15  # rows that are added at once, and need no sorting among the others
_SCATTERED_SHARE = 1 / 8  # of rows in shorter runs, at which all are sorted
_BYTES_A_QUERY = 1 << 20  # that a scan would compare in the least time that a query takes
_ROWS_AT_ONCE = 1 << 12


class Encoded(NamedTuple):
    """Rows as a model sees them."""

    values: np.ndarray  # float32 (items, bits), whose signs are the codes
    centred: np.ndarray | None  # float32 (items, features), unless only codes can be compared


class _Queries(NamedTuple):
    values: np.ndarray
    rotated: np.ndarray | None = None
    half_norms: Any = None  # of the centred rows


class TwoStageIndex(Catalogue):
    _noun = "collection"
    rotation: Rotation

    def __init__(self, bits: int, dimensions: int, detail: int) -> None:
        super().__init__(bits)
        self._about |= {"dimensions": dimensions, "detail": detail}
        with delaying_forks():
            self.rotation = Rotation.random(dimensions if detail else 1)

    @property
    def detail(self) -> int:
        return self._about["detail"]

    @property
    def bytes_per_item(self) -> int:
        quantised = sum(column.nbytes for column in self._columns(1))
        return -(-self.bits // 8) + quantised + ID_AND_LABEL_BYTES

    def extend(self, chunks: Iterable[Encoded], count: int, items: NewItems) -> np.ndarray:
        """Add `count` items, which come a chunk at a time, and give their ids."""
        self.check_new(items, count)
        check_fits(2 * count * self.bytes_per_item, f"adding {count:,} items", "lower the detail")
        codes, columns = np.empty((count, -(-self.bits // 8)), np.uint8), self._columns(count)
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
        keys = self.insert(codes, items, columns._asdict(), order)
        self._sort_if_scattered(count)
        return text_array(items.ids) if isinstance(items.ids, list) else keys.copy()

    def query(
        self, queries: Encoded, k: int, wanted: Filter, shortlist: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The distances and the ids of each query's best k."""
        asking = _Queries(queries.values)
        if self.detail and queries.centred is not None:
            half_norms = np.vecdot(queries.centred, queries.centred) / 2
            asking = _Queries(queries.values, self._rotated(queries.centred), half_norms)
        with self._reading() as rows:
            distances, places = self._best(rows, self._mask(rows, wanted), asking, k, shortlist)
            return distances, self._ids_at(rows, places)

    def like(
        self, ids: OwnIds, k: int, wanted: Filter, shortlist: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same for stored items, each of which is left out of its own results."""
        with self._reading() as rows:
            own, mask = self._places(rows, ids), self._mask(rows, wanted)
            ones = np.unpackbits(rows.codes(own), axis=1, count=self.bits, bitorder="little")
            asking = _Queries(2 * ones.astype(np.float32) - 1)
            if self.detail and len(own):
                stored = self._stored_at(rows, own)
                levels, (half_norms, scales) = stored.levels(), stored.factors.T[[0, -1]]
                # This multiple of the levels is nearest to the row, and 0 away from a copy of it.
                lengths = np.maximum(scales * (levels**2).sum(1), np.float32(1e-30))
                asking = _Queries(
                    asking.values, levels * (2 * half_norms / lengths)[:, None], half_norms
                )
            distances, places = self._best(rows, mask, asking, k + 1, shortlist + 1)
            width = min(k, places.shape[1] - int(rows.has(mask, own).any()))
            others = np.argsort(places == own[:, None], axis=1, kind="stable")[:, :width]
            places = np.take_along_axis(places, others, 1)
            return np.take_along_axis(distances, others, 1), self._ids_at(rows, places)

    def ids(self) -> np.ndarray:
        with self._reading() as rows:
            return self._ids_at(rows, self._listed(rows, rows.mask()))

    def everything(self) -> tuple[np.ndarray, list[Item], Iterator[np.ndarray]]:
        """The codes, the items, and a chunk at a time the centred features as they were kept."""
        with self._reading() as rows:
            rows, places = rows.snapshot(), self._listed(rows, rows.mask())

        def centred() -> Iterator[np.ndarray]:
            for start in range(0, len(places), _ROWS_AT_ONCE):
                stored = self._stored_at(rows, places[start : start + _ROWS_AT_ONCE])
                with delaying_forks():
                    chunk = self.rotation.undo(stored.levels(), self._about["dimensions"])
                lengths = np.maximum((chunk**2).sum(1, keepdims=True), np.float32(1e-30))
                yield chunk * np.sqrt(2 * stored.factors[:, :1] / lengths)

        return rows.codes(places), self._items(rows, places), centred()

    def codes_only(self, dimensions: int) -> Self:
        """A copy without the quantised features, for a model of so many `dimensions`."""
        (header, contents), _ = self.__getstate__()
        index = type(self)(self.bits, dimensions, detail=0)
        header = header._replace(about=header.about | index.about)
        columns = index._columns(len(contents.ids))._asdict() | {"tags": contents.columns["tags"]}
        index._start(file.Opened(header, contents._replace(columns=columns)))
        return index

    def write(
        self, path: PathLike, kind: tuple[str, int], about: Any, others: Mapping[str, np.ndarray]
    ) -> None:
        """As a `kind` of file, which also holds these JSON values and arrays."""
        header, contents = self._snapshot()
        rotation = {f"rotation.{name}": x for name, x in self.rotation._asdict().items()}
        header = header._replace(about=header.about | about)
        file.write(path, header, contents, kind, {**rotation, **others})

    @classmethod
    def read(cls, path: PathLike, kind: tuple[str, int]) -> tuple[Self, dict[str, np.ndarray]]:
        """The index, and all of the file's arrays."""
        stored, arrays = file.read(path, kind)
        index = cls.__new__(cls)
        with file.checking(path):
            index._start(stored)
            index.rotation = Rotation(*(arrays[f"rotation.{name}"] for name in Rotation._fields))
            if not index._suits(stored.contents):
                raise ValueError("its header and its arrays do not agree")
        return index, arrays

    def __getstate__(self) -> Any:
        return super().__getstate__(), self.rotation

    def __setstate__(self, state: Any) -> None:
        super().__setstate__(state[0])
        self.rotation = state[1]

    def _suits(self, contents: file.Contents) -> bool:
        """Whether the arrays' sizes agree.

        The kernel checks no bounds, so this is always tested.
        """
        words = -(-(self._about["dimensions"] if self.detail else 1) // 64)
        shapes = [(words, 64), (words, words), (64, 64)]
        if (
            self.detail not in range(MOST_DETAIL + 1)
            or [x.shape[1:] for x in self.rotation] != shapes
        ):
            return False
        wanted = self._columns(0)._asdict() | {"tags": np.empty(0, np.int32)}
        found = {name: (x.dtype, x.shape[1:]) for name, x in contents.columns.items()}
        return not len(contents.ids) or (
            found == {name: (x.dtype, x.shape[1:]) for name, x in wanted.items()}
            and contents.columns["tags"].view(np.uint32).max() < len(self._tags.table)
        )

    def _start(self, stored: file.Opened) -> None:
        super()._start(stored)
        self._scattered = 0

    def _columns(self, items: int) -> Quantised:
        return Quantised.empty(items, self.rotation.words, self.detail)

    def _rotated(self, centred: Any) -> np.ndarray:
        with delaying_forks():
            return self.rotation.apply(centred)

    def _stored_at(self, rows: "Rows", places: np.ndarray) -> Quantised:
        return Quantised(*(rows.columns[name][places] for name in Quantised._fields))

    def _listed(self, rows: "Rows", mask: np.ndarray) -> np.ndarray:
        places = rows.rows_of(mask)
        return places[np.argsort(rows.ids[places])]

    def _contents(self, rows: "Rows") -> file.Contents:
        places = rows.rows_of(rows.mask())
        keys = prefixes(rows.codes(places))
        if (keys[1:] >= keys[:-1]).all():
            return rows.contents()
        return rows.contents(places[np.argsort(keys, kind="stable")])

    def _sort_if_scattered(self, added: int) -> None:
        with self._changing() as rows:
            self._scattered += added if added < _LONG_RUN else 0
            if self._scattered > max(_LONG_RUN, _SCATTERED_SHARE * rows.size):
                self._opened, self._scattered = type(rows)(self._contents(rows)), 0

    def _best(
        self, rows: "Rows", mask: np.ndarray, queries: _Queries, k: int, shortlist: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The distances and the rows."""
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


def _bit_weights(values: np.ndarray) -> np.ndarray:
    """What each bit adds to a distance if it differs: 1, and its share of the query's |values|.

    The shares sum to less than 1, so they order only the items that tie in Hamming distance. They
    are rounded so that their sums are exact.
    """
    sizes = np.abs(values, dtype=np.float64)
    shares = np.round(sizes / (1.001 * sizes.sum(1, keepdims=True) + 1e-300) * 2**40) / 2**40
    return np.pad(1 + shares, ((0, 0), (0, -values.shape[1] % 8)))

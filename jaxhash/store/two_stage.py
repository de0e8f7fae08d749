"""A collection's search: a shortlist by bits, which quantised features and soft codes then order.

Learned codes say which class an item is in, and one code can hold a tenth of all items. So each
item also gets label-free bits, from the principal axes of the training rows, which tell the members
of a class apart.
"""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxhash.base.arrays import pack_signs, unpack_signs
from jaxhash.base.errors import InputError
from jaxhash.base.locks import delaying_forks
from jaxhash.base.memory import check_fits
from jaxhash.base.scaling import unit_rows
from jaxhash.models.embedding import AXES, TrustedLabels, principal_axes, soft_codes
from jaxhash.models.model import Geometry, Model, ModelInput, project_chunk
from jaxhash.retrieval.bits import sort_keys
from jaxhash.retrieval.cpu import threads
from jaxhash.store.file import COLLECTION, Contents
from jaxhash.store.quantiser import MOST_DETAIL, ZERO_ROW, Quantised, Rotation, quantise
from jaxhash.store.state import Store

if TYPE_CHECKING:
    from jaxhash.store.rows import StoredRows

WEIGHT = 12.0  # a distance grows by up to this factor as the soft codes disagree
SIGN_WEIGHT = 2.0  # the same in a collection that keeps only the codes' signs
_SHORTLIST = 130, 30, 4  # by default: so many, more for each bit of detail, and for each result
_SMALL, _MOST_GROWTH = 25_000, 3.3  # items beyond which it grows with them, and by how much at most
_MORE_FOR_COSINE = 1100  # and up to so many more, as the weight falls to zero
_SCORED_FOR_EACH, _FIRST_K = 16, 32  # in a search by distance
_MOST_SHARE = 8.0  # times the default that the code counts in the shortlist, at any weight
_FREE_BYTES = AXES // 8
_BYTES_A_QUERY = 1 << 19  # that a scan would compare in the least time that a query takes
_ROWS_AT_ONCE, _CHUNK_VALUES = 1 << 12, 1 << 19
# A soft code's entries are kept as one of 16 levels, which lie closest near ±1, as most entries do.
SOFT_LEVELS = np.polyval([-0.5, 0, 1.5, 0], np.linspace(-1, 1, 16)).astype(np.float32)


class Encoded(NamedTuple):
    """Rows as a model sees them. If only their codes can be compared, they have values alone."""

    values: np.ndarray  # float32 (items, bits), whose signs are the codes
    centred: Any = None  # float32 (items, features)
    half_norms: Any = None  # float32 (items,): half their squared lengths, or `ZERO_ROW`
    soft: Any = None  # float32 (items, bits), from −1 to 1


class Queries(NamedTuple):
    """Rows in the form in which the search compares them with the stored ones."""

    codes: np.ndarray  # soft codes, or the model's values if there are no features
    vectors: Any = None  # centred
    half_norms: Any = None  # of those
    probes: Any = None  # the soft codes by which the shortlist is drawn
    are_rotated: bool = False


class TwoStage(NamedTuple):
    """What the search keeps in a store's planes and columns, and how it uses them."""

    bits: int
    dimensions: int
    detail: int
    geometry: Geometry  # after a switch of model, still that of the stored features
    rotation: Rotation
    directions: np.ndarray  # float32 (rotated features, label-free bits)
    signs_only: bool = False  # whether the soft codes are ±1, as they are after a migration

    @classmethod
    def of(
        cls, model: Model, detail: int, geometry: Geometry, rotation: Rotation | None = None
    ) -> TwoStage:
        """The label-free bits cut the model's principal axes at random, or else any directions."""
        with delaying_forks():
            rotation = rotation or Rotation.random(model.dimensions if detail else 1)
            directions = np.empty((0, 0), np.float32)
            if detail:
                axes, generator = principal_axes(model), np.random.default_rng(0)
                if axes is None:
                    axes = np.linalg.qr(generator.normal(size=(model.dimensions, AXES)))[0]
                mixing = np.linalg.qr(generator.normal(size=(AXES, AXES)))[0][: axes.shape[1]]
                directions = np.ascontiguousarray(rotation.apply((axes @ mixing).T).T)
        return cls(model.bits, model.dimensions, detail, geometry, rotation, directions)

    @property
    def free_bytes(self) -> int:
        return _FREE_BYTES if self.detail else 0

    @property
    def bytes_per_item(self) -> int:
        """Of the bits, the quantised features and the soft code."""
        return (
            -(-self.bits // 8) + self.free_bytes + sum(x.nbytes for x in self.columns(1).values())
        )

    def columns(self, items: int) -> dict[str, np.ndarray]:
        """Room for so many items."""
        soft = np.empty((items, -(-self.bits // 2) if self.detail else 0), np.uint8)
        return Quantised.empty(items, self.rotation.words, self.detail)._asdict() | {"soft": soft}

    def suits(self, contents: Contents) -> bool:
        """Whether the arrays' sizes agree. This is always tested: the kernel checks no bounds."""
        words = -(-(self.dimensions if self.detail else 1) // 64)
        columns = self.columns(0) | {"tags": np.empty(0, np.int32)}
        found, wanted = (
            {name: (x.dtype, x.shape[1:]) for name, x in each.items()}
            for each in (contents.columns, columns)
        )
        return (
            self.detail in range(MOST_DETAIL + 1)
            and [x.shape[1:] for x in self.rotation] == [(words, 64), (words, words), (64, 64)]
            and self.directions.shape == ((64 * words, AXES) if self.detail else (0, 0))
            and contents.planes.shape[1] == -(-self.bits // 8) + self.free_bytes
            and (not len(contents.ids) or found == wanted)
        )

    def encoded(
        self,
        model: Model,
        given: ModelInput,
        is_own: bool = True,
        trusted: TrustedLabels | None = None,
    ) -> Iterator[Encoded]:
        """A chunk at a time. If the model is not the collection's own, only its codes count."""
        for place, rows in given.chunks(chunk_size(model)):
            values = project_chunk(model, rows, len(given))
            if not (is_own and self.detail):
                _check_not_too_large(place.start, np.abs(values).max(1))
                yield Encoded(values)
                continue
            with np.errstate(over="ignore", invalid="ignore"):
                scaled = self.geometry.scaled(rows)
                centred = scaled - self.geometry.centre
                half_norms = np.vecdot(centred, centred) / 2
                _check_not_too_large(place.start, values.sum(1) + half_norms)
            if np.count_nonzero(scaled) < scaled.size and unit_rows(self.geometry.normalize):
                half_norms[~scaled.any(1)] = ZERO_ROW
            if self.signs_only:
                soft = np.where(values >= 0, 1, -1).astype(np.float32)
            else:
                soft = soft_codes(model, values)
            soft = trusted.applied(soft, place) if trusted else soft
            yield Encoded(values, centred, half_norms, soft)

    def prepared(
        self, chunks: Iterable[Encoded], count: int
    ) -> tuple[np.ndarray, dict[str, np.ndarray], np.ndarray]:
        """The bits, the columns and the order of `count` new items, for `State.with_items`."""
        split, columns, start = -(-self.bits // 8), self.columns(count), 0
        codes = np.empty((count, split + self.free_bytes), np.uint8)
        for values, centred, half_norms, soft in chunks:
            place = slice(start, start := start + len(values))
            codes[place, :split] = pack_signs(values)
            if self.detail:
                with delaying_forks():
                    rotated = self.rotation.apply(centred)
                codes[place, split:] = self.free_bits(rotated)
                parts = *quantise(rotated, self.detail), packed_soft(soft)
                for column, part in zip(columns.values(), parts, strict=True):
                    column[place] = part
                columns["factors"][place][half_norms == ZERO_ROW, 0] = ZERO_ROW
        order = np.argsort(sort_keys(codes), kind="stable")
        for column in columns.values():
            for part in column.swapaxes(0, 1) if column.ndim == 3 else [column]:
                part[:] = part[order]
        return codes, columns, order

    def restored(self, rows: StoredRows, places: np.ndarray) -> Iterator[tuple[Any, np.ndarray]]:
        """The scaled features and the soft codes as they were kept, a chunk at a time."""
        for start in range(0, len(places), _ROWS_AT_ONCE):
            some = places[start : start + _ROWS_AT_ONCE]
            stored = _quantised(rows.columns, some)
            with delaying_forks():
                chunk = self.rotation.undo(stored.levels(), self.dimensions)
            lengths = np.maximum((chunk**2).sum(1, keepdims=True), np.float32(1e-30))
            half_norms = stored.factors[:, :1]
            scaled = self.geometry.restored(chunk * np.sqrt(2 * np.abs(half_norms) / lengths))
            yield scaled * (half_norms != ZERO_ROW), self._soft(rows, some)

    def queries(self, encoded: Encoded) -> Queries:
        if encoded.centred is None:
            return Queries(encoded.values)
        return Queries(encoded.soft, encoded.centred, encoded.half_norms, encoded.soft)

    def stored_queries(self, rows: StoredRows, places: np.ndarray) -> Queries:
        if not self.detail or not len(places):
            return Queries(unpack_signs(rows.codes(places), self.bits))
        stored = _quantised(rows.columns, places)
        levels, (half_norms, scales) = stored.levels(), stored.factors.T.copy()
        # This multiple of the levels is nearest to the row, and 0 away from a copy of it.
        lengths = np.maximum(scales * (levels**2).sum(1), np.float32(1e-30))
        rotated = levels * (2 * half_norms / lengths)[:, None]
        # A trusted label may contradict the item's bits. Its neighbours then have either value.
        soft, signs = self._soft(rows, places), unpack_signs(rows.codes(places), self.bits)
        probes = np.where(soft * signs > 0, soft, np.float32(0.01) * signs)
        return Queries(soft, rotated, half_norms, probes, are_rotated=True)

    def nearest(
        self,
        rows: StoredRows,
        mask: np.ndarray,
        queries: Queries,
        k: int,
        shortlist: int | None = None,
        weight: float | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The distances and the places of each query's best k, among the rows of the mask."""
        count, total = rows.count_of(mask), len(queries.codes)
        k, by_codes = min(k, count), queries.vectors is None
        distances = np.empty((total, k), np.float64 if by_codes else np.float32)
        places = np.zeros((total, k), np.int64)
        if not k or not total:
            return distances.astype(np.float32), places

        from jaxhash.store import reranking

        stored: tuple[Any, ...] = rows.planes, *rows.bounds(), mask, rows.ids
        if by_codes:
            kernel, settings = reranking.by_codes, ()
            asking: Any = pack_signs(queries.codes), _bit_weights(queries.codes)
        else:
            kernel, asking, rotation = reranking.by_features, queries[:4], self.rotation
            if queries.are_rotated:
                rotation = Rotation(*(each[:0] for each in rotation))  # which has no rounds
            columns = map(rows.columns.get, (*Quantised._fields, "soft"))
            stored += rows.cells, *columns, self.directions, rotation
            settings = self._settings(weight, shortlist, k, count)

        def some(low: int, high: int) -> None:
            own = (each[low:high] for each in asking)
            kernel(*stored, *own, *settings, distances[low:high], places[low:high])

        threads.share(some, 0, total, threads.beside_blas(threads.worth(total * _BYTES_A_QUERY)))
        return distances.astype(np.float32, copy=False), places

    def within(
        self,
        rows: StoredRows,
        mask: np.ndarray,
        queries: Queries,
        distance: float,
        shortlist: int | None,
        weight: float | None,
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each query's distances and places. k grows until the last result is too far."""
        count, left, k = rows.count_of(mask), np.arange(len(queries.codes)), _FIRST_K
        found: list[Any] = [None] * len(left)
        while len(left):
            check_fits(24 * len(left) * min(k, count), "the results", "use a smaller distance")
            arrays: Any = (x if x is None else x[left] for x in queries[:4])
            size = max(shortlist or count, _SCORED_FOR_EACH * k)
            distances, places = self.nearest(rows, mask, Queries(*arrays), k, size, weight)
            inside = (distances <= np.float32(distance)).sum(1)
            for query, number, *results in zip(left, inside, distances, places, strict=True):
                found[query] = tuple(each[:number].copy() for each in results)
            left, k = left[inside == k], 8 * k
        return found

    def _settings(self, weight: float | None, shortlist: int | None, k: int, count: int) -> Any:
        """The weight in the distance, the code's share in the shortlist, and its size."""
        usual = SIGN_WEIGHT if self.signs_only else WEIGHT
        weight = usual if weight is None else weight
        share = min(weight / usual, _MOST_SHARE)
        if shortlist is None:  # the less the codes count, the more items may be the nearest
            shortlist = _SHORTLIST[0] + _SHORTLIST[1] * self.detail + _SHORTLIST[2] * k
            shortlist = round(shortlist * min(max(count / _SMALL, 1), _MOST_GROWTH))
            shortlist += round(max(1 - share, 0) * _MORE_FOR_COSINE)
        return weight, share, min(max(shortlist, k), count)

    def free_bits(self, rotated: np.ndarray) -> np.ndarray:
        with delaying_forks():  # in float64, so that the batch's size does not decide a bit
            return pack_signs(rotated.astype(np.float64) @ self.directions)

    def _soft(self, rows: StoredRows, places: np.ndarray) -> np.ndarray:
        pairs = rows.columns["soft"][places]
        levels = np.stack([pairs & 15, pairs >> 4], axis=2).reshape(len(places), -1)
        return SOFT_LEVELS[levels[:, : self.bits]]


def chunk_size(model: Model) -> int:
    """The rows that are encoded or searched with at a time."""
    return min(max(_CHUNK_VALUES // model.dimensions, 1), _ROWS_AT_ONCE)


def _check_not_too_large(first_row: int, sizes: np.ndarray) -> None:
    if not (finite := np.isfinite(sizes)).all():
        row = first_row + finite.argmin()
        raise InputError(f"the features in row {row} are too large for float32")


def _quantised(columns: Mapping[str, np.ndarray], places: np.ndarray) -> Quantised:
    return Quantised(*(columns[name][places] for name in Quantised._fields))


def packed_soft(soft: np.ndarray) -> np.ndarray:
    levels = np.searchsorted((SOFT_LEVELS[1:] + SOFT_LEVELS[:-1]) / 2, soft)
    levels = np.pad(levels, ((0, 0), (0, soft.shape[1] % 2)))
    return (levels[:, ::2] + 16 * levels[:, 1::2]).astype(np.uint8)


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
        if not compiling.is_compiled(reranking.by_features):
            program = f"from {__name__} import _search_once; _search_once()"
            command, null = [sys.executable, "-P", "-c", program], subprocess.DEVNULL
            with suppress(OSError):  # the first search then compiles it
                process = subprocess.Popen(command, stdin=null, stdout=null, stderr=null)
                stack.enter_context(process)
                stack.callback(process.kill)
        yield


def _search_once() -> None:
    directions, ones = np.ones((64, AXES), np.float32), np.ones((1, 8), np.float32)
    row = Encoded(ones, ones, ones[0, :1], ones)
    search = TwoStage(8, 8, 4, Geometry(*ones[[0, 0]]), Rotation.random(8), directions)
    codes, columns, _ = search.prepared([row], 1)
    empty = Store.empty(COLLECTION, 8, free_bytes=_FREE_BYTES).state
    rows = empty.with_items(codes, np.arange(1), None, columns).rows
    search.nearest(rows, rows.mask(), search.queries(row), 1)

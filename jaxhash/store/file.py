"""A store's arrays and their file. They are laid out as the kernel reads them, and are mapped."""

import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxhash.base import MOST_BITS
from jaxhash.base.archive import map_archive, write_archive
from jaxhash.base.errors import interpreting
from jaxhash.base.files import PathLike, real_path

GROWTH = 1.25
_TEXTS_AT_ONCE = 1 << 16


def appended(array: np.ndarray, used: int, more: np.ndarray) -> np.ndarray:
    """`array` with `more` after its first `used` rows, in its spare room if it has enough."""
    if not used:
        return more
    if used + len(more) > len(array):
        longer = np.zeros((max(used + len(more), int(GROWTH * used)), *more.shape[1:]), more.dtype)
        longer[:used], array = array[:used], longer
    array[used : used + len(more)] = more
    return array


class Texts(NamedTuple):
    """A text for each of the first rows, as one run of UTF-8. Later rows have empty ones."""

    data: np.ndarray
    ends: np.ndarray
    room: tuple[np.ndarray, np.ndarray] | None = None  # the arrays of which those are the starts

    @classmethod
    def of(cls, texts: Sequence[str]) -> "Texts":
        encoded = [text.encode(errors="surrogatepass") for text in texts]
        ends = np.cumsum([len(text) for text in encoded], dtype=np.int64)
        return cls(np.frombuffer(bytearray().join(encoded), np.uint8), ends)

    def at(self, rows: np.ndarray) -> list[str]:
        data, spans = self.data.data, zip(*(x.tolist() for x in self._spans(rows)), strict=True)
        return [str(data[start:end], "utf-8", "surrogatepass") for start, end in spans]

    def joined(self, later: "Texts", row: int) -> "Texts":
        """With `later` for the rows from `row` on. A second call overwrites the first's result."""
        size, (data, ends) = len(self.data), self.room or self[:2]
        new_ends = size + np.pad(later.ends, (row - len(self.ends), 0))
        data, ends = appended(data, size, later.data), appended(ends, len(self.ends), new_ends)
        return Texts(data[: size + len(later.data)], ends[: row + len(later.ends)], (data, ends))

    def take(self, rows: np.ndarray) -> "Texts":
        if not len(self.ends):
            return self
        starts, ends = self._spans(rows)
        lengths, parts = ends - starts, [self.data[:0]]
        for first in range(0, len(rows), _TEXTS_AT_ONCE):
            some = slice(first, first + _TEXTS_AT_ONCE)
            shifts = np.repeat(ends[some] - lengths[some].cumsum(), lengths[some])
            parts.append(self.data[shifts + np.arange(len(shifts))])
        return Texts(np.concatenate(parts), lengths.cumsum())

    def _spans(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not len(self.ends):
            return np.zeros_like(rows), np.zeros_like(rows)
        starts = np.where(rows > 0, self.ends.take(rows - 1, mode="clip"), 0)
        return starts, self.ends.take(rows, mode="clip")


_BLOCK = 64  # codes
_CHECKED_AT_ONCE = 1 << 22  # bytes: a larger file's items are checked at their first use


class Kind(NamedTuple):
    """How the stores of an index and of a collection differ."""

    name: str  # in messages, and in the file's header
    version: int  # of the file's format
    by_code: bool  # whether the rows are kept sorted by code, and not in order of adding


INDEX, COLLECTION = Kind("index", 2, by_code=False), Kind("collection", 3, by_code=True)


class Cells(NamedTuple):
    """How the first rows of a large collection are divided. `shortlist.py` makes and uses them."""

    centres: np.ndarray  # uint8 (blocks, bytes, 64), like the items' planes
    ends: np.ndarray  # int64 (64 blocks,): the row before which each cell stops


NO_CELLS = Cells(np.empty((0, 0, _BLOCK), np.uint8), np.empty(0, np.int64))


class Contents(NamedTuple):
    planes: np.ndarray  # uint8 (blocks, bytes, 64)
    ids: np.ndarray
    texts: Texts
    columns: Mapping[str, np.ndarray] = {}  # further arrays with a row for each item
    cells: Cells = NO_CELLS


class Header(NamedTuple):
    bits: int
    next_id: int
    about: dict[str, Any]

    @property
    def code_bytes(self) -> int:
        return -(-self.bits // 8)

    @property
    def width(self) -> int:
        """The bytes of an item in the planes: its code, and in a collection label-free bits."""
        return self.code_bytes + self.about.get("free_bytes", 0)


class Opened(NamedTuple):
    header: Header
    contents: Contents
    pending: Callable[[], None] | None = None  # a check that must pass before the arrays are used
    revisions: Mapping[str, Any] = {}  # by its real path, what each file held when we last saw it


def empty(header: Header) -> Contents:
    planes = np.empty((0, header.width, _BLOCK), np.uint8)
    return Contents(planes, np.empty(0, np.int64), Texts.of([]), {})


def write(
    path: PathLike,
    header: Header,
    contents: Contents,
    kind: Kind = INDEX,
    others: Mapping[str, np.ndarray] | None = None,
    approve: Callable[[Path], None] | None = None,
) -> None:
    """A collection's file holds `others` beside the store's own arrays."""
    arrays = arrays_of(contents) | dict(others or {})
    write_archive(path, kind.name, kind.version, header._asdict(), arrays, True, approve)


def arrays_of(contents: Contents) -> dict[str, np.ndarray]:
    planes, ids, texts, columns, cells = contents
    arrays = {"planes": planes, "ids": ids, "texts": texts.data, "text_ends": texts.ends}
    arrays |= {f"column.{name}": column for name, column in columns.items()}
    return arrays | {f"cells.{name}": x for name, x in cells._asdict().items() if len(cells.ends)}


def opened(fields: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Opened:
    """The inverse of `arrays_of`, with the header."""
    header = Header(*(fields[name] for name in Header._fields))
    texts, cells = Texts(arrays["texts"], arrays["text_ends"]), under("cells", arrays)
    parts = texts, under("column", arrays), Cells(**cells) if cells else NO_CELLS
    contents = Contents(arrays["planes"], arrays["ids"], *parts)
    if not _agree(header, contents):
        raise ValueError("its header and its arrays do not agree")
    return Opened(header, contents)


def under(part: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The arrays whose names begin with `part.`, by the rest of their names."""
    return {x.removeprefix(f"{part}."): y for x, y in arrays.items() if x.startswith(f"{part}.")}


def read(
    path: PathLike, kind: Kind = INDEX, to_replace: bool = False
) -> tuple[Opened, dict[str, np.ndarray]]:
    """The store, and all of the file's arrays. Only the items' own may still await their check.

    Windows cannot rename over a mapped file. So nothing is mapped there, nor a file `to_replace`.
    """
    in_memory = to_replace or sys.platform == "win32"
    fields, arrays, check, revision = map_archive(path, kind.name, kind.version, in_memory)
    is_large = sum(array.nbytes for array in arrays.values()) > _CHECKED_AT_ONCE
    later = [x for x in arrays if is_large and x.startswith(("column.", "planes", "ids", "text"))]
    check(x for x in arrays if x not in later)
    with interpreting(f"{path} is damaged"):
        header, contents, *_ = stored = opened(fields, arrays)
        if not _has_every_tag(stored):
            raise ValueError("its header and its items' tags do not agree")
    revisions = {str(real_path(path)): [revision]}
    return Opened(header, contents, partial(check, later), revisions), arrays


def _agree(header: Header, contents: Contents) -> bool:
    """Whether the arrays' sizes agree. The kernel checks no bounds, so this is always tested."""
    planes, ids, (texts, ends, _), columns, cells = contents
    return (
        [type(field) for field in header] == [int, int, dict]
        and 1 <= header.bits <= MOST_BITS
        and header.next_id >= 0
        and [x.dtype for x in (planes, ids, texts, ends)] == ["u1", "i8", "u1", "i8"]
        and ids.ndim == texts.ndim == ends.ndim == 1
        and planes.shape == (-(-len(ids) // _BLOCK), header.width, _BLOCK)
        and len(ends) <= len(ids)
        and len(texts) == (ends[-1] if len(ends) else 0)
        and all(column.shape[:1] == ids.shape for column in columns.values())
        and [x.dtype for x in cells] == ["u1", "i8"]
        and cells.ends.shape == (_BLOCK * len(cells.centres),)
        and (not len(cells.ends) or cells.centres.shape[1:] == planes.shape[1:])
        and bool((np.diff(cells.ends, prepend=0, append=len(ids)) >= 0).all())
    )


def _has_every_tag(stored: Opened) -> bool:
    """Whether the table has each item's tag. The kernel that filters checks no bounds."""
    numbers = stored.contents.columns.get("tags", np.empty(0, np.int32))
    size = len(stored.header.about.get("tags", ()))
    return numbers.dtype == np.int32 and (not len(numbers) or numbers.view(np.uint32).max() < size)

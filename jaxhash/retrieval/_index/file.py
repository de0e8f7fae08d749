"""An index's file. Its arrays are laid out as the kernel reads them, and are mapped, not read."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxhash.base.archive import map_archive, write_archive
from jaxhash.base.errors import InputError
from jaxhash.base.files import PathLike
from jaxhash.base.limits import MOST_BITS
from jaxhash.retrieval._index.texts import Texts

KIND, FORMAT_VERSION = "index", 1
_BLOCK = 64  # codes
_CHECKED_AT_ONCE = 1 << 22  # bytes: a larger file is checked at its first use


class Contents(NamedTuple):
    planes: np.ndarray  # uint8 (blocks, bytes, 64)
    ids: np.ndarray
    texts: Texts


class Header(NamedTuple):
    bits: int
    next_id: int
    about: dict[str, Any]


def empty(bits: int) -> Contents:
    planes = np.empty((0, -(-bits // 8), _BLOCK), np.uint8)
    return Contents(planes, np.empty(0, np.int64), Texts.of([]))


def write(path: PathLike, header: Header, contents: Contents) -> None:
    planes, ids, (texts, text_ends) = contents
    arrays = {"planes": planes, "ids": ids, "texts": texts, "text_ends": text_ends}
    write_archive(path, KIND, FORMAT_VERSION, header._asdict(), arrays, aligned=True)


def read(path: PathLike) -> tuple[Header, Contents, Callable[[], None]]:
    """The header, the arrays, and the check that must pass before these are used."""
    fields, arrays, check = map_archive(path, KIND, FORMAT_VERSION)
    try:
        header = Header(*(fields[name] for name in Header._fields))
        texts = Texts(arrays["texts"], arrays["text_ends"])
        contents = Contents(arrays["planes"], arrays["ids"], texts)
    except KeyError as error:
        raise InputError(f"{path} is damaged: it has no {error}") from None
    if not _agree(header, contents):
        raise InputError(f"{path} is damaged: its header and its arrays do not agree")
    if sum(array.nbytes for array in arrays.values()) > _CHECKED_AT_ONCE:
        return header, contents, check
    check()
    return header, contents, lambda: None


def _agree(header: Header, contents: Contents) -> bool:
    """The kernel checks no bounds, so these must hold whatever the checksums say."""
    planes, ids, (texts, ends) = contents
    return (
        [type(field) for field in header] == [int, int, dict]
        and 1 <= header.bits <= MOST_BITS
        and header.next_id >= 0
        and [x.dtype for x in (planes, ids, texts, ends)] == ["u1", "i8", "u1", "i8"]
        and ids.ndim == texts.ndim == ends.ndim == 1
        and planes.shape == (-(-len(ids) // _BLOCK), -(-header.bits // 8), _BLOCK)
        and len(ends) <= len(ids)
        and len(texts) == (ends[-1] if len(ends) else 0)
    )

"""What is known of a stored item beside its code, and what a search found."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple
from uuid import UUID

import numpy as np

from jaxhash.base.errors import InputError
from jaxhash.base.memory import check_fits
from jaxhash.base.text import some

ANSWER_BYTES = 500  # for a neighbour in an `Answer`, and its row of a printed table
_SPREADSHEET_ERRORS = ("#N/A", "#DIV/0!", "#NAME?", "#NUM!", "#REF!", "#VALUE!")
# How people write that there is no value
MISSING = ("", "nan", "NaN", "NA", "N/A", "n/a", "NULL", "null", *_SPREADSHEET_ERRORS)
_SHORT_TEXT = 64  # characters, to which any text may be padded


class Item(NamedTuple):
    """An item of a collection.

    Attributes:
        id: an integer or text. For an image, it is the path within `image_root`.
        labels: the names or ids of its classes, which may be none.
        image_root: the folder of its image, if its features came from one.

    >>> import jaxhash
    >>> data = jaxhash.load_dataset("digits")
    >>> collection = jaxhash.Collection(jaxhash.fit(0, data, bits=12, anchors=50))
    >>> _ = collection.add(data.features[:2], ids=["a.png", "b.png"], labels=["zero", "one"])
    >>> distances, ids = collection.search(data.features[1:2], k=1)
    >>> [(item.id, item.labels) for item in collection.describe(ids[0])]
    [('b.png', ('one',))]
    """

    id: int | str
    labels: tuple[int | str, ...] = ()
    image_root: str | None = None


class Answer(NamedTuple):
    """A query, and its neighbours from the nearest on."""

    query: Item
    neighbours: list[Item]
    distances: list[float]


def is_relevant(query: Item, found: Item) -> bool | None:
    """Whether they share a label. None if either has no label."""
    if not (query.labels and found.labels):
        return None
    return not set(map(str, query.labels)).isdisjoint(map(str, found.labels))


def as_text_ids(value: Any, name: str) -> list[str] | None:
    """The ids as a list of text, or None if none is text. A path or a UUID counts as text."""
    if isinstance(value, str | os.PathLike | UUID):
        value = [value]
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        if array.dtype.kind not in "OSTU":
            return None
        if array.ndim > 1:
            raise InputError(f"{name} must have the shape (items,), not {array.shape}")
        value = np.atleast_1d(array).tolist()
    if not isinstance(value, list | tuple | set | frozenset):
        return None
    kinds = [issubclass(kind, str | bytes | os.PathLike | UUID) for kind in set(map(type, value))]
    if any(kinds) and not all(kinds):
        raise InputError(f"{name} must be all integers or all text, with none missing")
    return [x if type(x) is str else _as_text(x) for x in value] if any(kinds) else None


def _as_text(name: str | bytes | os.PathLike[str] | UUID) -> str:
    return str(name if isinstance(name, UUID) else os.fsdecode(name))


def text_array(texts: Sequence[str], counts: np.ndarray | None = None) -> np.ndarray:
    """NumPy's text type if it suits these texts, or else an array of Python's strings.

    That type pads every text to the longest, and drops a NUL from the end of one. `counts` says how
    often each will be repeated.
    """
    lengths = list(map(len, texts))
    usual = sum(lengths) / max(len(texts), 1)
    usual = usual if counts is None else np.dot(lengths, counts) / max(counts.sum(), 1)
    is_uneven = max(lengths, default=0) > _SHORT_TEXT + 4 * usual
    return np.array(texts, object if is_uneven or any(x.endswith("\0") for x in texts) else str)


def ids_for_file(ids: Any) -> np.ndarray:
    """As integers or as NumPy's text, which are all that a file can hold without a pickle."""
    if (texts := as_text_ids(ids, "ids")) is None:
        return np.array(ids.tolist() if getattr(ids, "dtype", None) == "O" else ids)
    longest = max(map(len, texts))
    what = f"padding {len(texts):,} ids to the longest, of {longest:,} characters,"
    check_fits(4 * longest * len(texts), what, "shorten that id, or use a collection")
    return np.array(texts)


def rows_named(names: Sequence[str], ids: np.ndarray | None, count: int) -> np.ndarray:
    """Every row that has each of these ids, given as text. With no `ids`, they are row numbers."""
    rows: dict[str, list[int]] = {name: [] for name in names}
    for row, name in enumerate(map(str, range(count) if ids is None else ids.tolist())):
        if name in rows:
            rows[name].append(row)
    if unknown := [name for name, found in rows.items() if not found]:
        raise InputError(f"there is no item with the id {some(unknown)} to search with")
    return np.array([row for name in names for row in rows[name]])

"""Codes with what is known of their items, and the files that `jaxhash encode` writes."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from jaxhash.base.archive import read_archive, write_archive
from jaxhash.base.checks import check_same_bits, check_same_rows
from jaxhash.base.errors import InputError, interpreting, message
from jaxhash.base.files import PathLike
from jaxhash.base.text import some
from jaxhash.data.dataset import Split, select_rows
from jaxhash.data.groups import own_rows, row_digests
from jaxhash.data.items import ids_for_file
from jaxhash.data.labels import Labels, as_labels, by_name
from jaxhash.data.stored import SPARSE_PARTS, from_parts, stored_arrays

FORMAT_VERSION = 2
OTHER_SPACE = message(
    "come from different models that share no code space: to make them share one, fit them "
    "together as views, or fit one with {compatible_with}"
)
_BY_ROW = ("labels", "ids", "values")
_HEADER = ("bits", "model", "classes", "image_root")


@dataclass(frozen=True)
class Codes:
    """Packed codes with what is known of their items, as a codes file holds them.

    Attributes:
        codes: uint8 `(items, ceil(bits / 8))`, with the first bit lowest.
        bits: the code length. None for another program's packed codes, if it is not known.
        labels: class ids `(items,)` or a multi-hot matrix `(items, classes)`, or None.
        ids: a name for each item, or None.
        values: the real values `(items, bits)` whose signs the codes are, or None.
        split: which items are training rows, queries and the database, or None.
        model: a fingerprint of the code space. Codes of different spaces cannot be compared.
        classes: the names of the classes, or None.
        image_root: the folder that the ids of images are relative to, or None.
        notes: what the reader found, a line each.

    >>> Codes(np.uint8([[5], [7]]), bits=3, ids=np.array(["a", "b"])).select([1]).ids.tolist()
    ['b']
    """

    codes: np.ndarray
    bits: int | None
    labels: np.ndarray | sparse.csr_array | None = None
    ids: np.ndarray | None = None
    values: np.ndarray | None = None
    split: Split | None = None
    model: str | None = None
    classes: tuple[str, ...] | None = None
    image_root: str | None = None
    notes: tuple[str, ...] = ()

    def select(self, rows: ArrayLike) -> "Codes":
        """Some of the items, with no split.

        Args:
            rows: row numbers `(k,)`, or a boolean mask `(items,)`.

        Returns:
            A copy of those items. If there were no ids, their row numbers become their ids.

        >>> Codes(np.uint8([[5], [7]]), bits=3).select([1]).codes.tolist()
        [[7]]
        """
        return select_rows(self, rows, "codes", "values")


def matched_labels(queries: Codes, database: Codes) -> tuple[Labels, Labels]:
    """Both files' labels, matched by their classes' names if they are numbered differently."""
    sides, labels = (queries, database), (as_labels(queries.labels), as_labels(database.labels))
    forms = {None if x.ids is None else x.ids.dtype.kind == "U" for x in labels}
    both_named = bool(queries.classes and database.classes)
    if len(forms) == 1:
        differ = both_named and queries.classes != database.classes
    else:  # a class id can serve as a name, but a column's number cannot
        differ = all(x.classes or y.ids is not None for x, y in zip(sides, labels, strict=True))
    if not differ:
        return labels
    named = [y.named(x.classes) for x, y in zip(sides, labels, strict=True)]
    names = [list(map(str, x.class_names())) for x in named]
    if not both_named and set(names[0]).isdisjoint(names[1]):
        raise InputError(
            f"the queries' classes ({some(names[0])}) are not among the database's "
            f"({some(names[1])}): name them alike in both files"
        )
    first, second = by_name(*named)
    return first, second


def own_items(
    queries: Codes, database: Codes, query_rows: np.ndarray, database_rows: np.ndarray
) -> np.ndarray | None:
    """Each query's place among the database's rows, if all the queries are its own items.

    An item is known by its code and its id. With no ids, all the codes must be equal, in order.
    """
    sides = queries.codes[query_rows], database.codes[database_rows]
    if queries.ids is None or database.ids is None:
        return np.arange(len(query_rows)) if np.array_equal(*sides) else None
    ids = queries.ids[query_rows], database.ids[database_rows]
    names = (np.array([hash(str(x)) for x in side.tolist()]).view(np.uint64) for side in ids)
    return own_rows(*(row_digests(codes) + x for codes, x in zip(sides, names, strict=True)))


def write_codes(path: PathLike, codes: Codes) -> None:
    """Write a codes file atomically, as `jaxhash encode` does, for the commands and `read_codes`.

    Args:
        path: the .npz file.
        codes: from `encode_items`, or `Codes(packed, bits, labels, ids)` of your own.

    Raises:
        InputError: the codes are not packed, or the labels, ids or values have other lengths.

    >>> import jaxhash, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_codes(f"{folder}/codes.npz", Codes(np.uint8([[5], [7]]), 3, labels=["a", "b"]))
    ...     jaxhash.read_codes(f"{folder}/codes.npz").labels.tolist()
    ['a', 'b']
    """
    codes = _checked(codes)
    arrays = stored_arrays(codes, "codes", "values")
    header = {key: getattr(codes, key) for key in _HEADER}
    write_archive(path, "codes", FORMAT_VERSION, header, arrays)


def _checked(codes: Codes) -> Codes:
    if not isinstance(codes, Codes):
        raise InputError(f"expected Codes(packed, bits), not {type(codes).__name__}")
    packed, bits = np.asarray(codes.codes), codes.bits and int(codes.bits)
    if packed.dtype != np.uint8 or packed.ndim != 2 or (bits and packed.shape[1] != -(-bits // 8)):
        raise InputError(f"codes of {bits} bits cannot be {packed.dtype} of shape {packed.shape}")
    labels, classes, ids = codes.labels, codes.classes, codes.ids
    if sparse.issparse(labels) and getattr(labels, "shape", ())[1:] > (1,):
        labels = as_labels(labels).matrix  # by rows, and with only its ones stored
    elif not (labels is None or np.asarray(labels).dtype.kind in "biuU"):
        labels, classes = as_labels(labels).named(classes).for_dataset()
        if labels.dtype == object:  # text of very uneven lengths
            names, labels = np.unique(labels, return_inverse=True)
            classes = tuple(names)
    ids = None if ids is None else ids_for_file(ids)
    codes = replace(codes, codes=packed, bits=bits, labels=labels, classes=classes, ids=ids)
    for name in _BY_ROW:
        if (column := getattr(codes, name)) is not None:
            check_same_rows(len(packed), "the codes", np.shape(column)[0], f"the {name}")
    return codes


def read_codes_file(path: Path) -> Codes:
    """What `write_codes` wrote."""
    header, arrays = read_archive(path, "codes", FORMAT_VERSION)
    with interpreting(f"the codes file {path} is damaged"):
        rows = len(arrays["codes"])
        if "labels_indptr" in arrays:
            arrays["labels"] = from_parts(*(arrays[f"labels_{part}"] for part in SPARSE_PARTS))
        fields: dict[str, Any] = {key: header[key] for key in _HEADER}
        fields |= {key: arrays.get(key) for key in _BY_ROW}
        if "query_index" in arrays:
            fields["split"] = Split(*(np.arange(rows)[arrays[f"{x}_index"]] for x in Split._fields))
        if any(arrays[key].shape[0] != rows for key in _BY_ROW if key in arrays):
            raise ValueError("its arrays differ in length")
    return Codes(arrays["codes"], **fields)


def check_comparable(queries: Codes, database: Codes) -> None:
    if queries.bits and database.bits:
        check_same_bits(queries.bits, "the queries", database.bits, "the database")
    if queries.model and database.model and queries.model != database.model:
        raise InputError("the queries and the database " + OTHER_SPACE)

"""Codes with what is known of their items, and the files that `jaxhash encode` writes."""

import zipfile
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from jaxhash.base.archive import read_archive, write_archive
from jaxhash.base.errors import InputError
from jaxhash.base.files import PathLike
from jaxhash.data._dataset import Split
from jaxhash.data._readers.labels import StoredLabels
from jaxhash.data._readers.load import load_dataset
from jaxhash.data._readers.messages import listing, naming
from jaxhash.data._readers.sparse import from_parts
from jaxhash.data.items import Item, LabelNames
from jaxhash.data.labels import Labels, as_labels

FORMAT_VERSION = 2  # which adds sparse labels: any other file is written as version 1
_SPARSE_PARTS = ("indices", "indptr", "shape")
_BY_ROW = ("labels", "ids", "values")
_HEADER = ("bits", "model", "classes", "image_root")


@dataclass(frozen=True)
class Codes:
    """Packed codes, with what is known of their items."""

    codes: np.ndarray
    bits: int | None  # unknown for another program's packed codes
    labels: np.ndarray | sparse.csr_array | None = None
    ids: np.ndarray | None = None
    values: np.ndarray | None = None  # from `project`, for asymmetric search
    split: Split | None = None
    model: str | None = None  # a fingerprint: two models' codes cannot be compared
    classes: tuple[str, ...] | None = None
    image_root: str | None = None
    notes: tuple[str, ...] = ()

    def select(self, rows: np.ndarray) -> "Codes":
        """These rows alone, with no split. Rows that have no ids get their row numbers."""
        by_row: dict[str, Any] = {
            x: None if (y := getattr(self, x)) is None else y[rows] for x in _BY_ROW
        }
        by_row["ids"] = rows if self.ids is None else by_row["ids"]
        return replace(self, codes=self.codes[rows], split=None, **by_row)

    def names(self, rows: np.ndarray) -> list[str]:
        return list(map(str, (rows if self.ids is None else self.ids[rows]).tolist()))

    def label_names(self) -> LabelNames:
        labels = None if self.labels is None else self.parsed_labels
        return LabelNames.of(labels, len(self.codes), self.classes)

    def items(self, rows: np.ndarray) -> list[Item]:
        sets, places = self.label_names()
        pairs = zip(self.names(rows), places[rows].tolist(), strict=True)
        return [Item(name, sets[place], self.image_root) for name, place in pairs]

    @cached_property
    def parsed_labels(self) -> Labels:
        return as_labels(self.labels)

    @cached_property
    def column_names(self) -> tuple[str, ...]:
        return StoredLabels(self.parsed_labels, self.classes).names()


def matched_labels(queries: Codes, database: Codes) -> tuple[Labels, Labels]:
    """Both files' labels, matched by their classes' names if they are numbered differently."""
    sides = queries, database
    forms = {None if (ids := x.parsed_labels.ids) is None else ids.dtype.kind == "U" for x in sides}
    both_named = bool(queries.classes and database.classes)
    if len(forms) == 1:
        by_name = both_named and queries.classes != database.classes
    else:  # an id is a name of sorts, but a bare column's number is not
        by_name = all(x.classes or x.parsed_labels.ids is not None for x in sides)
    if not by_name:
        return queries.parsed_labels, database.parsed_labels
    if not both_named and set(queries.column_names).isdisjoint(database.column_names):
        raise InputError(
            f"the queries' classes ({listing(queries.column_names, 4)}) are not among the "
            f"database's ({listing(database.column_names, 4)}): name them alike in both files"
        )
    names, places = np.unique(queries.column_names + database.column_names, return_inverse=True)
    first, second = np.split(places, [len(queries.column_names)])
    return (
        queries.parsed_labels.renumbered(first, len(names)),
        database.parsed_labels.renumbered(second, len(names)),
    )


def write_codes(path: PathLike, codes: Codes) -> None:
    arrays = {
        key: value for key in ("codes", *_BY_ROW) if (value := getattr(codes, key)) is not None
    }
    if codes.split is not None:
        arrays |= {f"{part}_index": rows for part, rows in codes.split._asdict().items()}
    if is_sparse := sparse.issparse(codes.labels):
        labels = arrays.pop("labels")
        arrays |= {f"labels_{part}": getattr(labels, part) for part in _SPARSE_PARTS}
    header = {key: getattr(codes, key) for key in _HEADER}
    write_archive(path, "codes", FORMAT_VERSION if is_sparse else 1, header, arrays)


def read_codes(path: Path, **reading: Any) -> Codes:
    """Our own file. The keywords of `load_dataset` may give it other labels."""
    header, arrays = read_archive(path, "codes", FORMAT_VERSION)
    try:
        rows = len(arrays["codes"])
        if "labels_indptr" in arrays:
            arrays["labels"] = from_parts(*(arrays[f"labels_{part}"] for part in _SPARSE_PARTS))
        fields: dict[str, Any] = {key: header[key] for key in _HEADER} | {
            key: arrays.get(key) for key in _BY_ROW
        }
        if "query_index" in arrays:
            fields["split"] = Split(*(np.arange(rows)[arrays[f"{x}_index"]] for x in Split._fields))
        if any(arrays[key].shape[0] != rows for key in _BY_ROW if key in arrays):
            raise ValueError("its arrays differ in length")
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise InputError(f"the codes file {path} is damaged: {error!r}") from None
    marker, notes = reading.get("unlabelled"), list[str]()
    if reading.get("labels"):
        labelled = load_dataset(path, features="codes", **reading)
        labels = None if labelled.labels is None else as_labels(labelled.labels).values()
        fields |= {"labels": labels, "classes": labelled.classes}
    elif marker is not None and fields["labels"] is not None:
        with naming(str(path)):
            stored = StoredLabels(as_labels(fields["labels"]), fields["classes"])
            fields["labels"], fields["classes"] = stored.without(marker, notes).for_dataset()
    return Codes(arrays["codes"], **fields, notes=tuple(notes))


def check_comparable(queries: Codes, database: Codes) -> None:
    if queries.bits and database.bits and queries.bits != database.bits:
        raise InputError(
            f"codes of different lengths: the queries have {queries.bits} bits and the database "
            f"has {database.bits}"
        )
    if queries.model and database.model and queries.model != database.model:
        raise InputError("the queries and the database were encoded by different models")


def is_ours(path: Path) -> bool:
    """Whether jaxhash wrote this file."""
    return "format_version.npy" in _members(path)


def _members(path: Path) -> list[str]:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.namelist()
    except (OSError, ValueError, zipfile.BadZipFile, NotImplementedError):
        return []  # the general reader will say what is wrong

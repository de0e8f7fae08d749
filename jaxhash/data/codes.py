"""Files of codes: those that `jaxhash encode` writes, and those of other programs."""

import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxhash.base.archive import read_archive, write_archive
from jaxhash.base.errors import InputError
from jaxhash.base.files import PathLike
from jaxhash.data._dataset import Split
from jaxhash.data._readers.load import load_dataset
from jaxhash.data.labels import as_labels

FORMAT_VERSION = 1
_BY_ROW = ("labels", "ids", "values")
_HEADER = ("bits", "model", "classes", "image_root")


@dataclass(frozen=True)
class Codes:
    """Packed codes, with what is known of their items."""

    codes: np.ndarray
    bits: int | None  # unknown for another program's packed codes
    labels: np.ndarray | None = None
    ids: np.ndarray | None = None
    values: np.ndarray | None = None  # from `project`, for asymmetric search
    split: Split | None = None
    model: str | None = None  # a fingerprint: two models' codes cannot be compared
    classes: tuple[str, ...] | None = None
    image_root: str | None = None
    notes: tuple[str, ...] = ()

    def name(self, row: int) -> str:
        return str(row if self.ids is None else self.ids[row])

    def class_names(self, row: int) -> tuple[str, ...]:
        if self.labels is None:
            return ()
        label = self.labels[row]
        names: dict[Any, Any] = dict(enumerate(self.classes or ()))
        values = np.flatnonzero(label) if label.ndim else [label]
        return tuple(str(names.get(value, value)) for value in values)

    def labels_like(self, other: "Codes") -> np.ndarray:
        """The labels in `other`'s numbering, for two files that list their classes differently."""
        assert self.labels is not None and other.labels is not None
        if not (self.classes and other.classes) or self.classes == other.classes:
            return self.labels
        same = np.array(self.classes)[:, None] == np.array(other.classes)
        matrix = same[self.labels] if self.labels.ndim == 1 else self.labels @ same
        if other.labels.ndim == 2:
            return matrix
        if matrix.sum(1).max() > 1:
            raise InputError("the queries have several labels each, and the database has class ids")
        return np.where(matrix.any(1), matrix.argmax(1), len(other.classes))


def write_codes(path: PathLike, codes: Codes) -> None:
    arrays = {
        key: value for key in ("codes", *_BY_ROW) if (value := getattr(codes, key)) is not None
    }
    if codes.split is not None:
        arrays |= {f"{part}_index": rows for part, rows in codes.split._asdict().items()}
    header = {key: getattr(codes, key) for key in _HEADER}
    write_archive(path, "codes", FORMAT_VERSION, header, arrays)


def read_codes(path: Path, **reading: Any) -> Codes:
    """Our own file, or any that `load_dataset` reads with codes in place of features."""
    if not _is_ours(path):
        return _read_foreign(path, reading)
    header, arrays = read_archive(path, "codes", FORMAT_VERSION)
    try:
        rows = len(arrays["codes"])
        fields: dict[str, Any] = {key: header[key] for key in _HEADER} | {
            key: arrays.get(key) for key in _BY_ROW
        }
        if "query_index" in arrays:
            fields["split"] = Split(*(np.arange(rows)[arrays[f"{x}_index"]] for x in Split._fields))
        if any(len(arrays[key]) != rows for key in _BY_ROW if key in arrays):
            raise ValueError("its arrays differ in length")
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise InputError(f"the codes file {path} is damaged: {error!r}") from None
    if reading.get("labels"):
        labelled = load_dataset(path, features="codes", labels=reading["labels"])
        fields |= {"labels": as_labels(labelled.labels).values(), "classes": labelled.classes}
    return Codes(arrays["codes"], **fields)


def check_comparable(queries: Codes, database: Codes) -> None:
    if queries.bits and database.bits and queries.bits != database.bits:
        raise InputError(
            f"codes of different lengths: the queries have {queries.bits} bits and the database "
            f"has {database.bits}"
        )
    if queries.model and database.model and queries.model != database.model:
        raise InputError("the queries and the database were encoded by different models")
    if bool(queries.bits) != bool(database.bits):
        raise InputError(
            "only one of the two files is packed by another program, in an order of bits that we "
            "cannot know: give both in one form"
        )


def image_root(path: PathLike) -> str | None:
    """Where the images are, if `jaxhash features` wrote this file."""
    if "image_root.npy" not in _members(Path(path)):
        return None
    with np.load(path, allow_pickle=False) as file:
        return str(file["image_root"])


def _is_ours(path: Path) -> bool:
    return "format_version.npy" in _members(path)


def _members(path: Path) -> list[str]:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.namelist()
    except (OSError, ValueError, zipfile.BadZipFile, NotImplementedError):
        return []  # the general reader will say what is wrong


def _read_foreign(path: Path, reading: dict[str, Any]) -> Codes:
    dataset = load_dataset(path, **reading)
    stored = np.asarray(dataset.features)
    if np.isin(stored, (0, 1)).all() or np.isin(stored, (-1, 1)).all():
        codes, bits = np.packbits(stored > 0, axis=1, bitorder="little"), stored.shape[1]
        form = f"{bits} bits, one in each column"
    elif np.isin(stored, (-1, 0, 1)).all():
        raise InputError(f"{path} holds −1, 0 and 1: a bit has two values, so take sgn(0) = +1")
    elif np.isin(stored, np.arange(256)).all() and stored.dtype.kind != "u":
        codes, bits, form = stored.astype(np.uint8), None, f"packed in {stored.shape[1]} bytes"
    elif stored.dtype.kind in "iu":
        codes, bits = np.ascontiguousarray(stored).view(np.uint8), None
        form = f"packed in {codes.shape[1]} bytes"
    else:
        raise InputError(
            f"{path} holds no codes: they must be ±1, 0/1 or packed integers. For features, run "
            "jaxhash encode; for real-valued outputs, take their signs"
        )
    labels = None if dataset.labels is None else as_labels(dataset.labels).values()
    notes = (*dataset.notes, f"codes: {form}")
    return Codes(
        codes, bits, labels, dataset.ids, split=dataset.split, classes=dataset.classes, notes=notes
    )

"""Telling a file's format from its first bytes or its name, and listing its arrays."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum, auto
from itertools import islice
from pathlib import Path

from jaxhash.base.checks import widened
from jaxhash.base.errors import InputError
from jaxhash.readers import vector_files
from jaxhash.readers.array_files import map_npy, npz_entries, pytorch_entries
from jaxhash.readers.entry import Entry
from jaxhash.readers.messages import IMAGE_SUFFIXES, RUN_FEATURES, EmptyError, listing, parsing
from jaxhash.readers.options import Options
from jaxhash.readers.shards import find_shards
from jaxhash.readers.tables.arff import open_arff
from jaxhash.readers.tables.delimited import open_table
from jaxhash.readers.tables.parquet import open_parquet
from jaxhash.readers.tables.table import Table
from jaxhash.readers.vector_files import (
    SVMLIGHT_START,
    idx_entry,
    idx_folder_entries,
    is_idx,
    open_unpacked,
    safetensors_entries,
    svmlight_entries,
)
from jaxhash.readers.worker import isolated_entries


class Format(Enum):
    NPY = auto()
    NPZ = auto()
    MATLAB = auto()
    MATLAB_HDF5 = auto()
    HDF5 = auto()
    PYTORCH = auto()
    VECTORS = auto()
    IDX = auto()
    IDX_FOLDER = auto()
    TABLE = auto()
    ARFF = auto()
    PARQUET = auto()
    SAFETENSORS = auto()
    SVMLIGHT = auto()
    SHARDS = auto()


TABLES = (Format.TABLE, Format.ARFF, Format.PARQUET)
MATLAB = (Format.MATLAB, Format.MATLAB_HDF5)

_BY_START = {
    b"\x93NUMPY": Format.NPY,
    b"MATLAB 7.3 MAT": Format.MATLAB_HDF5,
    b"MATLAB 5.0 MAT": Format.MATLAB,
    b"PAR1\x15": Format.PARQUET,
    b"\x89HDF": Format.HDF5,
}
_BY_SUFFIX = {
    ".npy": Format.NPY,
    ".npz": Format.NPZ,
    ".arff": Format.ARFF,
    **dict.fromkeys((".parquet", ".pq"), Format.PARQUET),
    ".mat": Format.MATLAB,
    **dict.fromkeys((".h5", ".hdf5", ".hdf"), Format.HDF5),
    **dict.fromkeys((".pt", ".pth"), Format.PYTORCH),
    **dict.fromkeys((*vector_files.DTYPES, *vector_files.COUNTED_DTYPES), Format.VECTORS),
    ".safetensors": Format.SAFETENSORS,
    **dict.fromkeys((".svm", ".svmlight", ".libsvm"), Format.SVMLIGHT),
}
SHARD_SUFFIXES = (*_BY_SUFFIX, ".csv", ".tsv")
_ARFF_START = re.compile(rb"(?:\xef\xbb\xbf)?(?:\s|%[^\r\n]*+)*+@relation\s", re.IGNORECASE)
_REFUSED = {
    (".pkl", ".pickle", ".joblib"): "pickles are unsafe to load: save the arrays as .npz",
    (".xlsx", ".xls", ".ods"): "save the spreadsheet as CSV",
    (".feather", ".json", ".jsonl"): "this format is not read: save it as CSV, Parquet or .npz",
    (".zip", ".tar", ".tar.gz", ".tgz"): f"unpack the archive; if it holds images, {RUN_FEATURES}",
    IMAGE_SUFFIXES: f"it is an image: {RUN_FEATURES}",
}


def detect(path: Path) -> Format:
    """Name the format. A file that is nothing else is taken for a table."""
    if path.is_dir():
        has_shards = not idx_folder_entries(path) and find_shards(path, SHARD_SUFFIXES)[0]
        return Format.SHARDS if has_shards else Format.IDX_FOLDER
    if not path.exists():
        raise InputError("there is no such file")
    if not path.is_file():
        raise InputError("it is not a regular file: save the data to one")
    if not path.stat().st_size:
        raise EmptyError("the file is empty")
    with path.open("rb") as file:
        head = file.read(16)
    marked = next((kind for start, kind in _BY_START.items() if head.startswith(start)), None)
    if kind := marked or _BY_SUFFIX.get(vector_files.suffix_of(path)):
        return kind
    for suffixes, advice in _REFUSED.items():
        if path.name.lower().endswith(suffixes):
            raise InputError(advice)
    if head.startswith(b"PK\x03\x04"):
        return Format.NPZ
    with parsing("the file"), open_unpacked(path) as unpacked:
        head = unpacked.read(1 << 16)
    if is_idx(head):
        return Format.IDX
    if SVMLIGHT_START.match(head):
        return Format.SVMLIGHT
    return Format.ARFF if _ARFF_START.match(head) else Format.TABLE


def idle_options(kind: Format | None, label_kind: Format | None) -> dict[str, str]:
    """The options for text that features and labels in these formats have no use for, and why."""
    idle = {}
    if kind is not Format.TABLE:
        idle["decimal"] = "on features that are not in a CSV or other delimited text"
    if Format.TABLE not in (kind, label_kind):
        idle["delimiter"] = "without a CSV or other delimited text"
        if Format.ARFF not in (kind, label_kind):
            idle["encoding"] = "without a text file"
    if label_kind not in TABLES:
        idle["label_separator"] = "on labels that are not in a table or a text file"
    return idle


def table_of(path: Path, kind: Format, options: Options) -> Table:
    """Give the columns of any of the `TABLES`."""
    if kind is Format.ARFF:
        return open_arff(path, options.encoding, options.labels)
    return open_parquet(path) if kind is Format.PARQUET else open_table(path, options)


@contextmanager
def opened(path: Path, kind: Format, key: str) -> Iterator[list[Entry]]:
    """Give the arrays of anything but a table. A format with no names gives one, under `key`."""
    match kind:
        case Format.MATLAB | Format.MATLAB_HDF5 | Format.HDF5:
            with isolated_entries("matlab" if kind is Format.MATLAB else "hdf5", path) as entries:
                yield entries
        case Format.NPY:
            yield [Entry.of(key, widened(map_npy(path)))]
        case Format.NPZ:
            yield npz_entries(path)
        case Format.PYTORCH:
            yield pytorch_entries(path)
        case Format.VECTORS:
            yield [vector_files.vectors_entry(path, key)]
        case Format.SAFETENSORS:
            yield safetensors_entries(path)
        case Format.SVMLIGHT:
            yield svmlight_entries(path)
        case Format.IDX:
            yield [idx_entry(path, key)]
        case _:
            yield idx_folder_entries(path) or _refuse_folder(path)


def _refuse_folder(folder: Path) -> list[Entry]:
    for path in islice(folder.rglob("*"), 10_000):
        if path.suffix.lower() in IMAGE_SUFFIXES or path.name in ("train.txt", "data_batch_1"):
            raise InputError(f"the folder holds images or lists of them: {RUN_FEATURES}")
    names = listing(sorted(path.name for path in folder.iterdir())) or "nothing"
    raise InputError(
        f"the folder has no IDX files or numbered shards, so name one file in it: {names}"
    )

"""The formats of benchmarks and embedding stores: IDX, safetensors, svmlight, .fvecs and .fbin.

IDX is the format of MNIST and Fashion-MNIST: plain or gzipped, one file or a folder.
"""

import bz2
import gzip
import os
import re
import struct
from functools import partial
from io import BufferedIOBase
from pathlib import Path

import numpy as np

from jaxhash.base.errors import InputError, require
from jaxhash.base.memory import check_fits
from jaxhash.data.labels import from_lists
from jaxhash.readers.entry import Entry, sparse_entry
from jaxhash.readers.messages import USE_NPY, parsing

_IDX_DTYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_IDX_NAME = re.compile(r"(.+)[-.]idx\d-\w+(\.gz|\.bz2)?")
_BLOCK = 1 << 24
SVMLIGHT_START = re.compile(
    rb"(?:\s*#[^\n]*\n)*+\s*[-+\d.,]*[ \t]+(?:qid:\d+\s+)?\d+:[-+.\deE]+(?:[ \t]+\d+:|\s*[#\n])"
)
_TYPES = {"BOOL": "?", "BF16": "f4", "F16": "f2", "F32": "f4", "F64": "f8"} | {
    f"{kind}{8 * size}": f"{kind.lower()}{size}" for kind in "IU" for size in (1, 2, 4, 8)
}
_CROPPED = re.compile(r"\.crop_nb_(\d+)$")  # as the billion-scale benchmarks name a file's start
DTYPES: dict[str, np.dtype] = {
    ".fvecs": np.dtype("<f4"),
    ".ivecs": np.dtype("<i4"),
    ".bvecs": np.dtype("u1"),
}
COUNTED_DTYPES = {".fbin": "<f4", ".f16bin": "<f2", ".ibin": "<i4", ".u8bin": "u1", ".i8bin": "i1"}


def is_idx(head: bytes) -> bool:
    """Whether a file that starts with these bytes is IDX."""
    return len(head) >= 4 and head[:2] == b"\0\0" and head[2] in _IDX_DTYPES and head[3] > 0


def idx_entry(path: Path, key: str) -> Entry:
    """Describe an IDX file from its header."""
    with parsing(path.name), open_unpacked(path) as file:
        shape, dtype = _idx_header(file)
    return Entry(key, shape, dtype, partial(_idx_array, path))


def idx_folder_entries(folder: Path) -> list[Entry]:
    """Describe the files named like `train-images-idx3-ubyte.gz`, preferring unpacked copies."""
    names = [_IDX_NAME.fullmatch(path.name) for path in folder.iterdir() if path.is_file()]
    files = {name[1]: name[0] for name in sorted(filter(None, names), key=lambda name: not name[2])}
    return [idx_entry(folder / name, key) for key, name in sorted(files.items(), reverse=True)]


def open_unpacked(path: Path) -> BufferedIOBase:
    """Open a file for reading, unpacking it if gzip or bzip2 packed it."""
    with path.open("rb") as file:
        head = file.read(10)
    if re.match(rb"BZh\d1AY&SY", head):
        return bz2.open(path)
    return gzip.open(path) if head.startswith(b"\x1f\x8b") else path.open("rb")


def unpacked_size(path: Path) -> int:
    """In bytes. A packed file is read through for this, but not held."""
    with parsing("the file"), open_unpacked(path) as file:
        return file.seek(0, os.SEEK_END)


def _idx_header(file: BufferedIOBase) -> tuple[tuple[int, ...], np.dtype]:
    if not is_idx(head := file.read(4)):
        raise ValueError("it does not start as an IDX file does")
    return struct.unpack(f">{head[3]}I", file.read(4 * head[3])), np.dtype(_IDX_DTYPES[head[2]])


def _idx_array(path: Path) -> np.ndarray:
    with open_unpacked(path) as file:
        array = np.empty(*_idx_header(file))
        raw = array.reshape(-1).view(np.uint8).data
        count = sum(file.readinto(raw[i : i + _BLOCK]) for i in range(0, len(raw), _BLOCK))
        if count < len(raw) or file.read(1):
            raise ValueError(f"{path.name} is not of the size that its header gives")
    return array


def safetensors_entries(path: Path) -> list[Entry]:
    import ml_dtypes  # noqa: F401 (which teaches NumPy bfloat16)

    safe_open = require("safetensors", "safetensors").safe_open

    def read(key: str, kind: str) -> np.ndarray:
        if kind not in _TYPES:
            raise InputError(f"{key} has the type {kind}, which NumPy lacks: save it as F16 or F32")
        with safe_open(path, "numpy") as file:
            return file.get_tensor(key).astype(_TYPES[kind], copy=False)

    entries = []
    with parsing("the safetensors file"), safe_open(path, "numpy") as file:
        for key in file.keys():  # noqa: SIM118 (it is not a dict)
            kind, shape = (part := file.get_slice(key)).get_dtype(), tuple(part.get_shape())
            dtype = np.dtype(_TYPES.get(kind, "f4"))
            entries.append(Entry(key, shape, dtype, partial(read, key, kind)))
    return entries


def svmlight_entries(path: Path) -> list[Entry]:
    """The first entry is the first column's number. That is 1, unless some feature's is 0."""
    from sklearn.datasets import load_svmlight_file

    check_fits(3 * unpacked_size(path), "reading the text", USE_NPY)
    with parsing("the svmlight file"), open_unpacked(path) as file:
        features, lists = load_svmlight_file(file, multilabel=True, dtype="f4", zero_based=True)
    first = int(features.nnz and features.indices.min() > 0)
    entries = [Entry.of("first index", np.array(first))]
    features = features[:, first:]
    entries.append(sparse_entry("features", features.shape, features.dtype, lambda: features))
    values = np.array([label for row in lists for label in row])
    if np.abs(values).max(initial=0) >= 2**53:
        raise InputError("its labels are too long to be told apart: number them below 2⁵³")
    if all(len(row) == 1 for row in lists):
        return [*entries, Entry.of("labels", values)]
    found = from_lists(lists)
    labels = sparse_entry("labels", found.matrix.shape, found.matrix.dtype, lambda: found.matrix)
    names = np.array([str(name).removesuffix(".0") for name in found.class_names()])
    return [*entries, labels, Entry.of("classes", names)] if len(names) else entries


def suffix_of(path: Path) -> str:
    return Path(_CROPPED.sub("", path.name)).suffix.lower()


def _counted_array(path: Path, dtype: np.dtype) -> np.ndarray:
    """Rows after a header with their number and width. A cropped file may keep the old number."""
    rows, width = np.fromfile(path, "<u4", 2).tolist() if path.stat().st_size >= 8 else (0, 0)
    if cropped := _CROPPED.search(path.name):
        rows = min(rows, int(cropped[1]))
    promised, stored = rows * width * dtype.itemsize, path.stat().st_size - 8
    if promised and stored == 2 * promised and dtype.itemsize == 4:
        raise InputError(
            "it is a benchmark's ground truth, with each query's neighbours and their distances: "
            "name the file of base or query vectors"
        )
    if stored != promised or not promised:
        raise InputError(f"it is truncated or damaged: its header promises {promised + 8:,} bytes")
    return np.memmap(path, dtype, "r", 8, (rows, width))


def vectors_entry(path: Path, key: str) -> Entry:
    """Describe the file from its size and its first row."""
    if counted := COUNTED_DTYPES.get(suffix_of(path)):
        return Entry.of(key, _counted_array(path, np.dtype(counted)))
    dtype, size = DTYPES[suffix_of(path)], path.stat().st_size
    with path.open("rb") as file:
        width = int.from_bytes(file.read(4), "little", signed=True)
    row_size = 4 + width * dtype.itemsize
    if width < 1 or size % row_size:
        raise InputError(
            f"it is truncated or damaged: {size:,} bytes are not whole rows of {width:,} values"
        )

    def read() -> np.ndarray:
        rows = np.asarray(np.memmap(path, [("width", "<i4"), ("values", dtype, (width,))], "r"))
        if (wrong := np.flatnonzero(rows["width"] != width)).size:
            raise InputError(f"it is damaged: row {wrong[0] + 1} is not {width:,} values long")
        return rows["values"].copy()

    return Entry(key, (size // row_size, width), dtype, read)

"""The formats of benchmarks and embedding stores: IDX, safetensors, svmlight, .fvecs and .fbin.

IDX is the format of MNIST and Fashion-MNIST: plain or gzipped, one file or a folder.
"""

import gzip
import math
import re
import struct
from functools import partial
from io import BufferedIOBase
from pathlib import Path

import numpy as np

from jaxhash.base.errors import InputError, require
from jaxhash.data.labels import from_pairs
from jaxhash.readers.entry import Entry, sparse_entry
from jaxhash.readers.messages import parsing

_IDX_DTYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_IDX_NAME = re.compile(r"(.+)[-.]idx\d-\w+(\.gz)?")
_BLOCK = 1 << 24
SVMLIGHT_START = re.compile(
    rb"(?:\s*#[^\n]*\n)*+\s*[-+\d.,]*[ \t]+(?:qid:\d+\s+)?\d+:[-+.\deE]+(?:[ \t]+\d+:|\s*[#\n])"
)
_TYPES = {"BOOL": "?", "BF16": "f4", "F": "f", "I": "i", "U": "u"}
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
    with parsing(path.name), open_maybe_gzipped(path) as file:
        shape, dtype = _idx_header(file)
    return Entry(key, shape, dtype, partial(_idx_array, path))


def idx_folder_entries(folder: Path) -> list[Entry]:
    """Describe the files named like `train-images-idx3-ubyte.gz`, preferring unpacked copies."""
    names = [_IDX_NAME.fullmatch(path.name) for path in folder.iterdir() if path.is_file()]
    files = {name[1]: name[0] for name in sorted(filter(None, names), key=lambda name: not name[2])}
    return [idx_entry(folder / name, key) for key, name in sorted(files.items(), reverse=True)]


def open_maybe_gzipped(path: Path) -> BufferedIOBase:
    """Open a file for reading, unpacking it if it is gzipped."""
    with path.open("rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if packed else path.open("rb")


def _idx_header(file: BufferedIOBase) -> tuple[tuple[int, ...], np.dtype]:
    if not is_idx(head := file.read(4)):
        raise ValueError("it does not start as an IDX file does")
    return struct.unpack(f">{head[3]}I", file.read(4 * head[3])), np.dtype(_IDX_DTYPES[head[2]])


def _idx_array(path: Path) -> np.ndarray:
    with open_maybe_gzipped(path) as file:
        array = np.empty(*_idx_header(file))
        raw = array.reshape(-1).view(np.uint8).data
        count = sum(file.readinto(raw[i : i + _BLOCK]) for i in range(0, len(raw), _BLOCK))
        if count < len(raw) or file.read(1):
            raise ValueError(f"{path.name} is not of the size that its header gives")
    return array


def safetensors_entries(path: Path) -> list[Entry]:
    import ml_dtypes  # noqa: F401 (which teaches NumPy bfloat16)

    safe_open = require("safetensors", "safetensors").safe_open

    def read(key: str, dtype: np.dtype) -> np.ndarray:
        with safe_open(path, "numpy") as file:
            return file.get_tensor(key).astype(dtype, copy=False)

    entries = []
    with parsing("the safetensors file"), safe_open(path, "numpy") as file:
        for key in file.keys():  # noqa: SIM118 (it is not a dict)
            kind, shape = (part := file.get_slice(key)).get_dtype(), tuple(part.get_shape())
            dtype = np.dtype(_TYPES.get(kind) or f"{_TYPES[kind[0]]}{int(kind[1:]) // 8}")
            entries.append(Entry(key, shape, dtype, partial(read, key, dtype)))
    return entries


def svmlight_entries(path: Path) -> list[Entry]:
    """Feature numbers count from 1, unless one of them is 0."""
    from sklearn.datasets import load_svmlight_file

    with parsing("the svmlight file"), open_maybe_gzipped(path) as file:
        features, lists = load_svmlight_file(file, multilabel=True, dtype=np.float32)
    entries = [sparse_entry("features", features.shape, features.dtype, lambda: features)]
    values = np.array([label for row in lists for label in row])
    if all(len(row) == 1 for row in lists):
        return [*entries, Entry.of("labels", values)]
    classes, columns = np.unique(values, return_inverse=True)
    rows = np.repeat(np.arange(len(lists)), [len(row) for row in lists])
    matrix = from_pairs(rows, columns, (len(lists), len(classes))).matrix
    labels = sparse_entry("labels", matrix.shape, matrix.dtype, lambda: matrix)
    names = Entry.of("classes", np.array([f"{name:g}" for name in classes]))
    return [*entries, labels, names] if len(classes) else entries


def vectors_entry(path: Path, key: str) -> Entry:
    """Describe the file from its size and its first row."""
    if counted := COUNTED_DTYPES.get(path.suffix.lower()):
        shape = tuple(np.fromfile(path, "<u4", 2).tolist())
        size = 8 + math.prod(shape) * np.dtype(counted).itemsize
        if len(shape) < 2 or size != path.stat().st_size or not all(shape):
            raise InputError(f"it is truncated or damaged: its header promises {size:,} bytes")
        return Entry.of(key, np.memmap(path, counted, "r", 8, shape))
    dtype, size = DTYPES[path.suffix.lower()], path.stat().st_size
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

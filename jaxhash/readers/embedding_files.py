"""The formats of embedding stores and benchmarks: .fvecs, .fbin, safetensors and svmlight."""

import math
import re
from functools import partial
from pathlib import Path

import numpy as np

from jaxhash.base.errors import (
    InputError,
    require,
)
from jaxhash.data.labels import from_pairs
from jaxhash.readers.entry import Entry, sparse_entry
from jaxhash.readers.idx import open_maybe_gzipped
from jaxhash.readers.messages import parsing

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

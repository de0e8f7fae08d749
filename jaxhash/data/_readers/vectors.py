"""The formats of nearest-neighbour benchmarks.

In .fvecs and its kin, each row is an int32 length and then that many values. In .fbin and its kin,
the numbers of rows and columns come first, and then all the values.
"""

import math
from pathlib import Path

import numpy as np

from jaxhash.base.errors import InputError
from jaxhash.data._readers.entry import Entry

DTYPES: dict[str, np.dtype] = {
    ".fvecs": np.dtype("<f4"),
    ".ivecs": np.dtype("<i4"),
    ".bvecs": np.dtype("u1"),
}
COUNTED_DTYPES = {".fbin": "<f4", ".f16bin": "<f2", ".ibin": "<i4", ".u8bin": "u1", ".i8bin": "i1"}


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

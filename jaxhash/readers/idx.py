"""IDX, the format of MNIST and Fashion-MNIST: plain or gzipped, one file or a folder."""

import gzip
import re
import struct
from functools import partial
from io import BufferedIOBase
from pathlib import Path

import numpy as np

from jaxhash.readers.entry import Entry
from jaxhash.readers.messages import parsing

_DTYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_NAME = re.compile(r"(.+)[-.]idx\d-\w+(\.gz)?")
_BLOCK = 1 << 24


def is_idx(head: bytes) -> bool:
    """Whether a file that starts with these bytes is IDX."""
    return len(head) >= 4 and head[:2] == b"\0\0" and head[2] in _DTYPES and head[3] > 0


def idx_entry(path: Path, key: str) -> Entry:
    """Describe an IDX file from its header."""
    with parsing(path.name), open_maybe_gzipped(path) as file:
        shape, dtype = _header(file)
    return Entry(key, shape, dtype, partial(_array, path))


def idx_folder_entries(folder: Path) -> list[Entry]:
    """Describe the files named like `train-images-idx3-ubyte.gz`, preferring unpacked copies."""
    names = [_NAME.fullmatch(path.name) for path in folder.iterdir() if path.is_file()]
    files = {name[1]: name[0] for name in sorted(filter(None, names), key=lambda name: not name[2])}
    return [idx_entry(folder / name, key) for key, name in sorted(files.items(), reverse=True)]


def open_maybe_gzipped(path: Path) -> BufferedIOBase:
    """Open a file for reading, unpacking it if it is gzipped."""
    with path.open("rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if packed else path.open("rb")


def _header(file: BufferedIOBase) -> tuple[tuple[int, ...], np.dtype]:
    if not is_idx(head := file.read(4)):
        raise ValueError("it does not start as an IDX file does")
    return struct.unpack(f">{head[3]}I", file.read(4 * head[3])), np.dtype(_DTYPES[head[2]])


def _array(path: Path) -> np.ndarray:
    with open_maybe_gzipped(path) as file:
        array = np.empty(*_header(file))
        raw = array.reshape(-1).view(np.uint8).data
        count = sum(file.readinto(raw[i : i + _BLOCK]) for i in range(0, len(raw), _BLOCK))
        if count < len(raw) or file.read(1):
            raise ValueError(f"{path.name} is not of the size that its header gives")
    return array

"""The official CIFAR-10 download: the python or binary version, as an archive or unpacked.

An image's id is its batch and its position there, such as `data_batch_1/17`. The python version's
pickles cannot run code here: the three NumPy callables that they name are replaced by harmless
stand-ins, and any other is refused.
"""

import gzip
import io
import pickle
import re
import tarfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from jaxhash.base.errors import InputError
from jaxhash.base.memory import check_fits
from jaxhash.images.image_set import ImageSet

BATCH = re.compile(r"(data_batch_\d|test_batch)(\.bin)?")
_CLASS_FILES = ("batches.meta", "batches.meta.txt")
_UNPACKED = ("", "cifar-10-batches-py", "cifar-10-batches-bin")
_ARCHIVES = (".tar", ".tar.gz", ".tgz")
_SHAPE = (3, 32, 32)
_VALUES = 3 * 32 * 32
_ARRAY_PARTS = {"_reconstruct", "ndarray", "dtype"}


def holds_batches(source: Path) -> bool:
    """Whether `source` is a folder or an archive of CIFAR-10 batches."""
    if source.is_dir():
        return _batch_folder(source) is not None
    if not source.name.lower().endswith(_ARCHIVES):
        return False
    with _opened(source) as archive:
        names = (PurePosixPath(member.name).name for member in archive if member.isfile())
        return any(map(BATCH.fullmatch, names))


def read_cifar(source: Path) -> ImageSet:
    """The training batches in order, then the test batch, which holds the queries."""
    batches, classes = {}, tuple(map(str, range(10)))
    for name, content in _files(source):
        try:
            if name in _CLASS_FILES:
                classes = _classes(name, content)
            else:
                batches[name.removesuffix(".bin")] = _batch(name, content)
        except Exception as error:  # a damaged pickle can raise nearly anything
            raise InputError(f"{name} in {source} is not a CIFAR-10 file: {error}") from error

    names = sorted(batches)
    pixels, labels = (np.concatenate([batches[name][part] for name in names]) for part in (0, 1))
    if not len(labels) or labels.min() < 0 or labels.max() >= len(classes):
        raise InputError(f"{source} must hold images with labels from 0 to {len(classes) - 1}")
    ids = [f"{name}/{row}" for name in names for row in range(len(batches[name][1]))]
    parts: dict[str, list[int]] = {}
    for row, name in enumerate(ids):
        parts.setdefault("query" if name.startswith("test") else "train", []).append(row)
    return ImageSet(source, ids, labels, classes, pixels=pixels).divided(parts)


def _batch(name: str, content: bytes) -> tuple[np.ndarray, np.ndarray]:
    if name.endswith(".bin"):
        if len(content) % (1 + _VALUES):
            raise ValueError("it ends in the middle of an image")
        records = np.frombuffer(content, np.uint8).reshape(-1, 1 + _VALUES)
        values, labels = records[:, 1:], records[:, 0]
    else:
        record = _unpickle(content)
        values, labels = record["data"], record["labels"]
    return values.reshape(len(labels), *_SHAPE).transpose(0, 2, 3, 1), np.array(labels, np.int64)


def _classes(name: str, content: bytes) -> tuple[str, ...]:
    names = content.split() if name.endswith(".txt") else _unpickle(content)["label_names"]
    return tuple(map(_as_text, names))


def _files(source: Path) -> Iterator[tuple[str, bytes]]:
    """The name and content of each batch and list of classes. Nothing is unpacked to disk."""
    if folder := _batch_folder(source):
        for path in folder.iterdir():
            if _wanted(path.name, path.stat().st_size):
                yield path.name, path.read_bytes()
        return
    with _opened(source) as archive:
        for member in archive:
            name = PurePosixPath(member.name).name
            if member.isfile() and _wanted(name, member.size):
                file = archive.extractfile(member)
                yield name, file.read() if file else b""


def _wanted(name: str, size: int) -> bool:
    if name not in _CLASS_FILES and not BATCH.fullmatch(name):
        return False
    check_fits(8 * size, f"reading CIFAR-10's {name}", "free some memory")
    return True


def _batch_folder(source: Path) -> Path | None:
    for folder in (source / name for name in _UNPACKED):
        if folder.is_dir() and any(
            BATCH.fullmatch(path.name) and path.is_file() for path in folder.iterdir()
        ):
            return folder
    return None


@contextmanager
def _opened(source: Path) -> Iterator[tarfile.TarFile]:
    try:
        with tarfile.open(source) as archive:
            yield archive
    except (tarfile.TarError, EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{source} is damaged or incomplete: download it again") from error


class _Recorded:
    """Keeps the state that NumPy would have been given."""

    state: tuple[Any, ...] = ()

    def __init__(self, *arguments: object) -> None:
        pass

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.state = state


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module.partition(".")[0] == "numpy" and name in _ARRAY_PARTS:
            return _Recorded
        if (module, name) == ("_codecs", "encode"):  # how Python 3 writes bytes in protocol 2
            return lambda text, _: str.encode(text, "latin-1")
        raise pickle.UnpicklingError(f"it asks for {module}.{name}, which is not allowed")


def _unpickle(content: bytes) -> dict[str, Any]:
    """The file's dictionary, with its keys as text and its arrays as uint8."""
    record = _Unpickler(io.BytesIO(content), encoding="bytes").load()
    return {
        _as_text(key): _as_array(value) if isinstance(value, _Recorded) else value
        for key, value in record.items()
    }


def _as_text(value: bytes | str) -> str:
    """Python 2's strings arrive as bytes."""
    return value.decode() if isinstance(value, bytes) else value


def _as_array(recorded: _Recorded) -> np.ndarray:
    _, shape, _, fortran, content = recorded.state
    return np.frombuffer(content, np.uint8).reshape(shape, order="F" if fortran else "C")

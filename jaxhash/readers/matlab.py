"""MATLAB files up to v7, through SciPy. Run this in a worker: damaged files can crash SciPy."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from jaxhash.readers.entry import Entry, sparse_entry

_CONTAINERS = ("struct", "cell", "char")
_MAY_BE_SPARSE = ("sparse", "logical")  # SciPy lists a sparse logical matrix as "logical"
_DTYPES = {"double": "float64", "single": "float32", "logical": "uint8", "sparse": "float64"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def entries(path: Path) -> Iterator[Entry]:
    """List the variables. Only structs, cells and text have to be loaded for that."""
    with path.open("rb") as file:
        variables = scipy.io.whosmat(file)
    if variables:
        _check_complete(path)
    for name, shape, kind in variables:
        if kind in _CONTAINERS:
            yield from _flatten(name, _load(path, name))
        elif kind in _DTYPES:
            shape = tuple(map(int, shape)) if np.prod(shape) != 1 else ()
            describe = sparse_entry if kind in _MAY_BE_SPARSE else Entry
            yield describe(name, shape, np.dtype(_DTYPES[kind]), partial(_load, path, name))


def _check_complete(path: Path) -> None:
    """Add up the variables' sizes: SciPy lists a truncated file as if it had fewer variables."""
    with path.open("rb") as file:
        header = file.read(128)
        if 0 in header[:4]:
            return  # v4, which has no such sizes
        while tag := file.read(8):
            size = int.from_bytes(tag[4:], "little" if header.endswith(b"IM") else "big")
            if file.seek(size, 1) > path.stat().st_size:
                raise ValueError("its last variable is cut short")


def _load(path: Path, name: str) -> Any:
    with path.open("rb") as file:
        return scipy.io.loadmat(file, variable_names=[name])[name]


def _flatten(key: str, value: Any) -> Iterator[Entry]:
    if scipy.sparse.issparse(value):
        yield sparse_entry(key, value.shape, value.dtype, lambda: value)
    elif not isinstance(value, np.ndarray):
        return
    elif value.dtype.names:
        for number, struct in enumerate(value.flat, 1):
            prefix = key if value.size == 1 else f"{key}.{number}"
            for field in value.dtype.names:
                yield from _flatten(f"{prefix}.{field}", struct[field])
    elif not value.dtype.hasobject:
        if value.size != 1:
            yield Entry.of(key, value)
    elif value.size > 1 and all(_is_text(cell) for cell in value.flat):
        yield Entry.of(key, np.array(["".join(cell) for cell in value.flat]))
    else:
        for number, cell in enumerate(value.flat, 1):
            yield from _flatten(f"{key}.{number}", cell)


def _is_text(cell: Any) -> bool:
    return isinstance(cell, np.ndarray) and (cell.dtype.kind == "U" or cell.shape == (0, 0))

"""HDF5, and so MATLAB v7.3. Run this in a worker: damaged files can hang the HDF5 library."""

from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
import scipy.sparse

from jaxhash.readers.entry import Entry, sparse_entry

_TEXT = np.dtype("U32")  # a guess at the length, for the memory estimate


def entries(path: Path) -> Iterator[Entry]:
    """List the datasets. The file stays open for as long as the entries live."""
    return _walk(h5py.File(path, "r", locking=False), "", ())


def _walk(group: h5py.Group, prefix: str, parents: tuple[h5py.Group, ...]) -> Iterator[Entry]:
    for name in group:
        if name.startswith("#") or isinstance(group.get(name, getlink=True), h5py.ExternalLink):
            continue
        node, key = group[name], prefix + name
        if "MATLAB_sparse" in node.attrs:
            yield _matlab_sparse(key, node)
        elif isinstance(node, h5py.Group) and node not in parents:
            yield from _walk(node, f"{key}.", (*parents, group))
        elif isinstance(node, h5py.Dataset) and node.shape and "MATLAB_empty" not in node.attrs:
            yield from _matlab(key, node) if "MATLAB_class" in node.attrs else [_plain(key, node)]


def _plain(key: str, node: h5py.Dataset) -> Entry:
    if h5py.check_string_dtype(node.dtype):
        return Entry(key, node.shape, _TEXT, lambda: node.asstr("utf-8", "replace")[()].astype(str))
    return Entry(key, node.shape, node.dtype, lambda: node[()])


def _matlab(key: str, node: h5py.Dataset) -> Iterator[Entry]:
    """Give a variable as MATLAB shows it: the file has the axes reversed."""
    if _is_char(node):
        if node.shape[-1] > 1:
            yield Entry(key, node.shape[-1:], _TEXT, lambda: np.array(_strings(node)))
    elif h5py.check_ref_dtype(node.dtype):
        cells = [node.file[reference] for reference in node[()].flat]
        if all(_is_char(cell) or "MATLAB_empty" in cell.attrs for cell in cells):
            yield Entry.of(key, np.array(["".join(_strings(cell)) for cell in cells]))
        else:
            for number, cell in enumerate(cells, 1):
                if isinstance(cell, h5py.Dataset) and cell.dtype.kind in "iuf":
                    yield from _matlab(f"{key}.{number}", cell)
    elif node.size > 1:
        yield Entry(key, node.shape[::-1], node.dtype, lambda: node[()].T)


def _is_char(node: h5py.Dataset) -> bool:
    return node.attrs.get("MATLAB_class") in (b"char", "char")


def _strings(node: h5py.Dataset) -> list[str]:
    if "MATLAB_empty" in node.attrs:
        return []
    return [row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in node[()].T]


def _matlab_sparse(key: str, group: h5py.Group) -> Entry:
    shape = (int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1)
    dtype = group["data"].dtype if "data" in group else np.dtype(float)

    def load() -> scipy.sparse.csc_array:
        if "data" not in group:  # all zeros
            return scipy.sparse.csc_array(shape)
        return scipy.sparse.csc_array(tuple(group[n][()] for n in ("data", "ir", "jc")), shape)

    return sparse_entry(key, shape, dtype, load)

"""Arrays that NumPy or PyTorch saved.

Nothing in a .npy or .npz file is unpickled. Of a file from `torch.save`, only tensors are, alone or
in dicts and lists.
"""

import math
import pickle
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from jaxhash.base.archive import npy_header, read_member
from jaxhash.base.checks import widened
from jaxhash.base.errors import InputError, require
from jaxhash.base.memory import check_fits
from jaxhash.data.stored import SPARSE_PARTS, from_parts
from jaxhash.readers.entry import Entry, sparse_entry
from jaxhash.readers.keys import Role, parse_key
from jaxhash.readers.messages import PICKLED, USE_NPY, dimensions, parsing

_CSR_PARTS = (*SPARSE_PARTS, "data")


def map_npy(path: Path) -> np.ndarray:
    """Memory-map a .npy file, read-only."""
    with parsing("the .npy file"):
        with path.open("rb") as file:
            shape, _, dtype = npy_header(file)
            stored = path.stat().st_size - file.tell()
        if dtype.hasobject:
            raise InputError(f"it {PICKLED}")
        if stored < (size := math.prod(shape) * dtype.itemsize):
            raise InputError(
                f"it is truncated: {dimensions(shape)} values take {size:,} bytes, not {stored:,}"
            )
        return np.load(path, mmap_mode="r", allow_pickle=False)


def npz_entries(path: Path) -> list[Entry]:
    """List the arrays of a .npz file from their headers."""
    entries = []
    with parsing("the .npz file"), zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as file:
                    shape, _, dtype = npy_header(file)
                key = name.removesuffix(".npy").replace("/", ".")
                dtype = widened(np.empty(0, dtype)).dtype
                entries.append(Entry(key, shape, dtype, partial(_member, path, name, dtype)))
    arrays = {entry.key: entry for entry in entries}
    if {"data", "format", "shape"} <= arrays.keys():  # as scipy.sparse.save_npz writes it
        from scipy.sparse import load_npz

        shape, dtype = tuple(arrays["shape"].read().ravel()), arrays["data"].dtype
        return [sparse_entry("features", shape, dtype, partial(load_npz, path))]
    for key in [key.removesuffix("_indptr") for key in arrays if key.endswith("_indptr")]:
        complete = {f"{key}_indices", f"{key}_shape"} <= arrays.keys() and key not in arrays
        if complete and parse_key(key).role in (Role.LABELS, Role.Y):
            parts = {x: arrays[f"{key}_{x}"] for x in _CSR_PARTS if f"{key}_{x}" in arrays}
            entries = [entry for entry in entries if entry not in parts.values()]
            entries.append(_from_csr_parts(key, parts))
    return entries


def _from_csr_parts(key: str, parts: dict[str, Entry]) -> Entry:
    def load() -> Any:
        return from_parts(**{name: part.read() for name, part in parts.items()})

    dtype = parts["data"].dtype if "data" in parts else np.dtype(bool)
    with parsing(parts["shape"].key):
        return sparse_entry(key, parts["shape"].read().ravel(), dtype, load)


def _member(path: Path, name: str, dtype: np.dtype) -> np.ndarray:
    if dtype.hasobject:
        raise InputError(f"{name.removesuffix('.npy')} {PICKLED}")
    with zipfile.ZipFile(path) as archive:
        return widened(read_member(archive, name))


def pytorch_entries(path: Path) -> list[Entry]:
    """List the tensors, and the lists of numbers or strings."""
    check_fits(path.stat().st_size, "the PyTorch file", USE_NPY)
    torch = require("torch", "torch")
    with parsing("the PyTorch file"), warnings.catch_warnings(action="ignore"):
        try:
            with torch.sparse.check_sparse_tensor_invariants():
                content = torch.load(path, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError as error:
            raise InputError(
                "it is damaged, or holds objects other than tensors (NumPy arrays too), which "
                "are unsafe to unpickle: save a dict of tensors, or a .npz file"
            ) from error
        if isinstance(content, list | tuple) and len(content) == 2:
            content = dict(zip(("features", "labels"), content, strict=True))
        return list(_flatten(torch, "", content))


def _flatten(torch: Any, key: str, value: Any) -> Iterator[Entry]:
    if isinstance(value, Mapping):
        for name, member in value.items():
            yield from _flatten(torch, f"{key}.{name}" if key else str(name), member)
    elif isinstance(value, torch.Tensor):
        kind = torch.float32 if value.dtype == torch.bfloat16 else value.dtype
        dtype = torch.empty(0, dtype=kind).numpy().dtype
        is_sparse = value.layout != torch.strided and value.sparse_dim() == value.dim() == 2
        if is_sparse and dtype != np.float16:  # which SciPy lacks
            yield sparse_entry(key or "features", value.shape, dtype, partial(_sparse, value, kind))
        else:
            yield Entry(key or "features", tuple(value.shape), dtype, partial(_array, value, kind))
    elif isinstance(value, list | tuple) and value:
        if all(isinstance(item, str | int | float) for item in value):
            yield Entry.of(key, np.array(value))
        elif all(isinstance(item, torch.Tensor) and item.shape == value[0].shape for item in value):
            yield from _flatten(torch, key, torch.stack(list(value)))


def _array(tensor: Any, kind: Any) -> np.ndarray:
    return tensor.detach().to_dense().to(kind).numpy()


def _sparse(tensor: Any, kind: Any) -> sparse.coo_array:
    pairs = tensor.detach().to_sparse_coo().coalesce()
    entries = _array(pairs.values(), kind), tuple(pairs.indices().numpy())
    return sparse.coo_array(entries, shape=tuple(tensor.shape))

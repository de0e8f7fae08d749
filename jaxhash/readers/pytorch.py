"""Tensors saved by `torch.save`, alone or in dicts and lists. Only weights are unpickled."""

import pickle
import warnings
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from jaxhash.base.errors import (
    InputError,
    require,
)
from jaxhash.base.memory import check_fits
from jaxhash.readers.entry import Entry, sparse_entry
from jaxhash.readers.messages import USE_NPY, parsing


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

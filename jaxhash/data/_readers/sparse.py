"""Sparse matrices, which are checked before any use."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from jaxhash.data._readers.entry import Entry


def checked(matrix: Any) -> Any:
    """Check a SciPy matrix's indices, since SciPy trusts them. A dense array passes."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


def from_parts(
    indices: np.ndarray, indptr: np.ndarray, shape: Any, data: np.ndarray | None = None
) -> sparse.csr_array:
    """Put a CSR matrix together. Without `data`, its entries are ones."""
    data = np.ones(len(indices), bool) if data is None else data
    return checked(sparse.csr_array((data, indices, indptr), shape=tuple(map(int, shape))))


def sparse_entry(key: str, shape: Any, dtype: np.dtype, load: Callable[[], Any]) -> Entry:
    """Describe a sparse matrix by the size that it would have when dense."""
    return Entry(key, tuple(map(int, shape)), dtype, lambda: checked(load()), may_be_sparse=True)

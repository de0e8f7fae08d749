"""Sparse matrices, which are checked and made dense."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxhash.data._readers.entry import Entry


def dense(matrix: Any) -> np.ndarray:
    """Expand a SciPy matrix. Its indices are checked first, since SciPy trusts them."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix.toarray()


def sparse_entry(key: str, shape: Any, dtype: np.dtype, load: Callable[[], Any]) -> Entry:
    """Describe a sparse matrix by the size that it will have when dense."""
    return Entry(key, tuple(map(int, shape)), dtype, lambda: dense(load()))

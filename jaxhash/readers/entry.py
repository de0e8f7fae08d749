"""A named array in a file, dense or sparse, whose size is known before it is read."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from jaxhash.base.memory import check_fits
from jaxhash.data.stored import checked_indices
from jaxhash.readers.messages import USE_NPY, dimensions, parsing


@dataclass(frozen=True)
class Entry:
    """An array under its key, which is dotted inside structs and groups."""

    key: str
    shape: tuple[int, ...]
    dtype: np.dtype
    fetch: Callable[[], Any]
    copies: int = 1  # how many times its size reading it allocates
    may_be_sparse: bool = False  # whether `fetch` may give a SciPy matrix

    @classmethod
    def of(cls, key: str, array: np.ndarray) -> "Entry":
        """Wrap an array that is already in memory, or mapped."""
        return cls(key, array.shape, array.dtype, lambda: array, copies=0)

    @property
    def size(self) -> int:
        """Bytes, once dense and in memory."""
        return math.prod(self.shape) * self.dtype.itemsize

    def read(self) -> np.ndarray:
        """Give the array, dense, if it fits in memory."""
        check_fits(self.size * self.copies, str(self), USE_NPY)
        with parsing(self.key):
            array = self.fetch()
            return array.toarray() if sparse.issparse(array) else array

    def read_as_stored(self) -> np.ndarray | sparse.csr_array:
        """As `read`, but a sparse matrix stays sparse, unless it is a vector."""
        if not self.may_be_sparse or len(self.shape) != 2 or 1 in self.shape:
            return self.read()
        check_fits(16 * sum(self.shape), str(self), "it may be damaged")  # where rows start
        with parsing(self.key):
            array = self.fetch()
            return sparse.csr_array(array) if sparse.issparse(array) else array

    def __str__(self) -> str:
        return f"{self.key} ({dimensions(self.shape)})"


def sparse_entry(key: str, shape: Any, dtype: np.dtype, load: Callable[[], Any]) -> Entry:
    """Describe a sparse matrix by the size that it would have when dense."""
    return Entry(
        key, tuple(map(int, shape)), dtype, lambda: checked_indices(load()), may_be_sparse=True
    )

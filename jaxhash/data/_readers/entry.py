"""A named array in a file, whose size is known before it is read."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxhash.base.memory import check_fits
from jaxhash.data._readers.messages import USE_NPY, dimensions, parsing


@dataclass(frozen=True)
class Entry:
    """An array under its key, which is dotted inside structs and groups."""

    key: str
    shape: tuple[int, ...]
    dtype: np.dtype
    fetch: Callable[[], np.ndarray]
    copies: int = 1  # how many times its size reading it allocates

    @classmethod
    def of(cls, key: str, array: np.ndarray) -> "Entry":
        """Wrap an array that is already in memory, or mapped."""
        return cls(key, array.shape, array.dtype, lambda: array, copies=0)

    @property
    def size(self) -> int:
        """Bytes, once dense and in memory."""
        return math.prod(self.shape) * self.dtype.itemsize

    def read(self) -> np.ndarray:
        """Give the array, if it fits in memory."""
        check_fits(self.size * self.copies, str(self), USE_NPY)
        with parsing(self.key):
            return self.fetch()

    def __str__(self) -> str:
        return f"{self.key} ({dimensions(self.shape)})"

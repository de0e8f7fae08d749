"""A hash function run by NumPy, which compiles nothing and still works after a fork."""

from typing import Any

import jax
import numpy as np

from jaxhash.base.locks import delaying_forks
from jaxhash.methods import registry
from jaxhash.solvers.kernel import Expanded, KernelMap

_BLOCK = 128  # rows, whose temporaries stay in cache
_PROBES = 4  # rows on which rounding is measured
_MARGIN = 16  # times that rounding
_MOST_DOUBTFUL = 1 / 4  # of a large batch. Beyond it, some bit is zero for all rows.


class HostFunction:
    """NumPy copies of the arrays of one of our hash functions."""

    def __init__(self, function: Any) -> None:
        def expanded(part: Any) -> Any:
            return Expanded.of(part) if isinstance(part, KernelMap) else part

        arrays = jax.tree.map(np.asarray, function)
        arrays = jax.tree.map(expanded, arrays, is_leaf=lambda x: isinstance(x, KernelMap))
        self._function = jax.tree.map(lambda array: np.asarray(array, order="F"), arrays)

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """float32 `(items, bits)`, for at least one row."""
        if len(rows) <= _PROBES:
            return self._in_blocks(rows, 1)
        return self.settled(rows, self._in_blocks(rows, _BLOCK))

    def settled(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """A batch's values, with the signs that each row has when it is encoded alone.

        A matrix product rounds a row differently according to its place in the batch, which can
        flip a bit whose value is nearly zero. So those few rows are computed again, one at a time.
        """
        rounding = np.abs(self._in_blocks(rows[:_PROBES], 1) - values[:_PROBES]).max(0)
        sizes = np.abs(values)
        rounding = np.maximum(rounding, max(np.median(rounding), 1e-6 * sizes[:_BLOCK].mean()))
        doubtful = np.flatnonzero((sizes < _MARGIN * rounding).any(1))
        if 0 < len(doubtful) <= max(_MOST_DOUBTFUL * len(rows), _BLOCK):
            values[doubtful] = self._in_blocks(rows[doubtful], 1)
        return values

    def _in_blocks(self, rows: np.ndarray, size: int) -> np.ndarray:
        parts = []
        for start in range(0, len(rows), size):
            with delaying_forks(), np.errstate(all="ignore"):
                parts.append(self._function(rows[start : start + size].astype(np.float32)))
        return np.concatenate(parts, dtype=np.float32)


def host_function(function: Any) -> HostFunction | None:
    """None for a whole network and for a user's own function, which only JAX can run."""
    return HostFunction(function) if type(function) in registry.FUNCTIONS else None

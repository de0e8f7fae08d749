"""Running a hash function on many rows: by NumPy if they are few, and otherwise on the device.

A matrix product rounds a row differently according to its place in a batch, which can flip a bit
whose value is nearly zero. So those few rows are computed again, one at a time, and every row gets
the code that it has when it is encoded alone.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxhash.base.arrays import namespace, pack_signs
from jaxhash.base.checks import all_finite, finite_for_device, for_device
from jaxhash.base.compiling import jit
from jaxhash.base.devices import (
    is_cpu,
    one_ahead,
    power_of_two_above,
    power_of_two_below,
    rows_at_once,
    start_jax,
)
from jaxhash.base.locks import delaying_forks, jax_is_usable
from jaxhash.base.sharding import Layout
from jaxhash.methods.functions import HashFunction
from jaxhash.retrieval import pack
from jaxhash.solvers.kernel import Expanded, KernelMap

_FEW_ROWS, _FEW_ROWS_ON_A_CPU = 64, 20_000  # NumPy encodes so many sooner than JAX would
_CHUNK_ROWS = 8192  # on the host
_CHUNK_VALUES = 1 << 24  # so that very wide rows come in smaller chunks
_BLOCK = 128  # rows, whose temporaries stay in cache
_PROBES = 4  # rows on which rounding is measured
_MARGIN = 16  # times that rounding
_MOST_DOUBTFUL = 1 / 4  # of a large batch. Beyond it, some bit is zero for all rows.


def host_chunk_size(width: int) -> int:
    """The rows of this width that the host takes at a time."""
    return min(_CHUNK_ROWS, max(_CHUNK_VALUES // width, 1))


def suits_numpy(rows: int) -> bool:
    """Whether so many rows are encoded sooner without JAX, or must be."""
    return rows <= _FEW_ROWS or not jax_is_usable() or (rows <= _FEW_ROWS_ON_A_CPU and is_cpu())


class HostFunction:
    """One of our hash functions run by NumPy, which compiles nothing and works after a fork."""

    def __init__(self, function: Any) -> None:
        def expanded(part: Any) -> Any:
            return Expanded.of(part) if isinstance(part, KernelMap) else part

        arrays = jax.tree.map(np.asarray, function)
        arrays = jax.tree.map(expanded, arrays, is_leaf=lambda x: isinstance(x, KernelMap))
        self._function = jax.tree.map(lambda array: np.asarray(array, order="F"), arrays)

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """float32 `(items, bits)`, for at least one row."""
        if len(rows) <= _PROBES:
            return self.alone(rows)
        values = self._in_blocks(rows, _BLOCK)
        if len(again := _to_repeat(_doubtful(values, self.alone(rows[:_PROBES])))):
            values[again] = self.alone(rows[again])
        return values

    def alone(self, rows: np.ndarray) -> np.ndarray:
        """The values that each row has in a batch of its own."""
        return self._in_blocks(rows, 1)

    def _in_blocks(self, rows: np.ndarray, size: int) -> np.ndarray:
        parts = []
        for start in range(0, len(rows), size):
            with delaying_forks(), np.errstate(all="ignore"):
                parts.append(self._function(rows[start : start + size].astype(np.float32)))
        return np.concatenate(parts, dtype=np.float32)


def _doubtful(values: Any, alone: Any) -> Any:
    """Which rows have a value within rounding of zero. `alone` has the first rows' true values."""
    xp = namespace(values)
    rounding, sizes = abs(alone - values[: len(alone)]).max(0), abs(values)
    least = xp.maximum(xp.median(rounding), 1e-6 * sizes[:_BLOCK].mean())
    return (sizes < _MARGIN * xp.maximum(rounding, least)).any(1)


def _to_repeat(doubtful: np.ndarray) -> np.ndarray:
    rows = np.flatnonzero(doubtful)
    return rows if len(rows) <= max(_MOST_DOUBTFUL * len(doubtful), _BLOCK) else rows[:0]


def on_device(
    function: HashFunction,
    host: HostFunction | None,
    given: Any,
    packed: bool = False,
    size: int | None = None,
    mesh: Mesh | None = None,
) -> Iterator[tuple[slice, np.ndarray]]:
    """Each chunk's place among the `given` rows, and its values or its `packed` codes.

    The device checks that the rows are finite, and finds the doubtful ones. The host only mends
    those, while the device works on the next chunk.
    """
    start_jax("encoding with this model or mesh")
    width = given[:0].shape[1]
    size = size or rows_at_once(width, host_chunk_size(width))

    def start(place: slice) -> Callable[[], tuple[slice, np.ndarray]]:
        rows = for_device(given[place])
        placed = Layout(len(rows), mesh).place(rows)
        probes = host and host.alone(np.asarray(rows[:_PROBES]))
        return partial(finish, place, rows, _run(moved(placed.sharding), placed, probes, packed))

    @cache
    def moved(sharding: Any) -> HashFunction:
        """The function where the rows are. A model may lie on another device."""
        return jax.device_put(function, sharding) if mesh is None else jax.device_get(function)

    def finish(place: slice, rows: Any, started: Any) -> tuple[slice, np.ndarray]:
        results, doubtful, is_finite = jax.device_get(started)
        if not is_finite:
            finite_for_device(given[place], first_row=place.start)
        results = np.array(results[: len(rows)])
        if host and len(again := _to_repeat(doubtful[: len(rows)])):
            values = host.alone(_take(rows, again))
            results[again] = pack_signs(values) if packed else values
        return place, results

    return (finished() for finished in one_ahead(map(start, _places(len(given), size))))


def _places(total: int, most: int) -> Iterator[slice]:
    """Chunks of few sizes, so that little is compiled. The last may overlap, and is not padded."""
    size = min(most, power_of_two_below(total))
    for first in range(0, total, size):
        length = min(size, power_of_two_above(total - first))
        yield slice(min(first, total - length), min(first + length, total))


def _take(rows: Any, numbers: np.ndarray) -> np.ndarray:
    """Some rows, on the host. A device compiles a program for each count, so it gets few counts."""
    return np.asarray(rows[np.resize(numbers, power_of_two_above(len(numbers)))])[: len(numbers)]


@partial(jit, static_argnames="packed")
def _run(function: HashFunction, rows: Array, probes: Array | None, packed: bool) -> Any:
    values = function(rows).astype(np.float32)
    doubtful = None if probes is None else _doubtful(values, probes)
    return pack(values >= 0) if packed else values, doubtful, all_finite(rows)

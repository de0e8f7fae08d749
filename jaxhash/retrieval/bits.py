"""Packed codes: eight bits a byte, first bit lowest, padding zero."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int32, Shaped, UInt8, UInt32

from jaxhash.base.checks import PackedCodes, as_array
from jaxhash.base.compiling import jit
from jaxhash.base.devices import is_cpu, one_ahead, power_of_two_above, rows_at_once, start_jax
from jaxhash.base.memory import cores
from jaxhash.base.sharding import to_host

_MOST_QUERIES = 1024  # in a chunk, since the last one is padded


def pack(values: Shaped[Array | np.ndarray, "items bits"]) -> UInt8[Array, "items bytes"]:
    """Pack codes eight bits to a byte, as `search` and the metrics take them.

    A value of exactly zero gives a 0 bit here, so that 0/1 codes pack rightly, but a 1 bit in
    `encode`. To get `encode`'s codes from real values, write `pack(values >= 0)`.

    Args:
        values: `(items, bits)` of ±1, 0/1 or booleans. A bit is set where its value is above zero.

    Returns:
        A JAX array, uint8 `(items, ceil(bits / 8))`, with the first bit lowest and padding zero.

    >>> pack(jnp.array([[1, -1, 1]])).tolist()
    [[5]]
    """
    return _pack(as_given(values, "values"))


@jit
def _pack(values: Array) -> Array:
    return jnp.packbits(values > 0, axis=-1, bitorder="little")


def as_given(value: Any, name: str) -> Any:
    """A JAX array as it is, a tensor where it lies, and anything else as a NumPy array."""
    return value if isinstance(value, jax.Array) else as_array(value, name, in_place=True)


def unpack(codes: PackedCodes, bits: int) -> Float[Array, "items bits"]:
    """Packed codes as ±1, which undoes `pack`.

    Args:
        codes: packed, uint8 `(items, bytes)`.
        bits: the code length, which leaves out the padding. It is static under `jit`.

    Returns:
        A JAX array, float32 `(items, bits)`.

    >>> unpack(jnp.array([[5]], jnp.uint8), 3).tolist()
    [[1.0, -1.0, 1.0]]
    """
    start_jax("unpacking")
    ones = jnp.unpackbits(as_given(codes, "codes"), axis=-1, count=bits, bitorder="little")
    return 2 * ones.astype(jnp.float32) - 1


def prefixes(codes: np.ndarray) -> np.ndarray:
    """Each code's first 64 bits, as a uint64."""
    first = np.zeros((len(codes), 8), np.uint8)
    first[:, : codes.shape[1]] = codes[:, :8]
    return first.view(np.uint64)[:, 0]


def sort_keys(codes: np.ndarray) -> np.ndarray:
    """Numbers that order codes by their first byte, then by their second, and so on for eight."""
    return prefixes(codes).byteswap()


def words(codes: UInt8[Array, "items bytes"]) -> UInt32[Array, "items words"]:
    """Packed codes as 32-bit words, the widest that every device has. Words stay as they are."""
    if codes.dtype == jnp.uint32:
        return codes
    padded = jnp.pad(codes, ((0, 0), (0, -codes.shape[1] % 4)))
    return lax.bitcast_convert_type(padded.reshape(len(codes), padded.shape[1] // 4, 4), jnp.uint32)


def hamming(
    query: UInt32[Array, "words ..."], database: UInt32[Array, "words ..."]
) -> Int32[Array, "..."]:
    """Hamming distances, with the words on the first axis and the others broadcast."""
    counts = [lax.population_count(query[word] ^ database[word]) for word in range(len(query))]
    return sum(counts[1:], counts[0]).astype(jnp.int32)


def map_chunks(
    function: Callable[[Any], Any], queries: Any, on_cpu: int, width: int, mesh: Mesh | None
) -> Any:
    """`function(queries)` as NumPy arrays, for a tree of arrays with a query in each row.

    A CPU takes `on_cpu` queries at a time. XLA runs a loop on one core, so there the chunks go to a
    thread for each core. An accelerator takes as many as fit, if each needs `width` entries.
    """
    queries = jax.tree.map(lambda x: as_array(x, "queries", in_place=mesh is None), queries)
    total, device = len(jax.tree.leaves(queries)[0]), jax.config.jax_default_device  # type: ignore[attr-defined]
    size = min(rows_at_once(width, on_cpu), _MOST_QUERIES, power_of_two_above(total))

    def started(start: int) -> Any:
        rows = np.minimum(np.arange(start, start + size), total - 1)  # the last one pads
        with jax.default_device(device):  # which another thread does not inherit
            return function(jax.tree.map(lambda array: array[rows], queries))

    starts = range(0, total, size)
    if len(starts) > 1 and mesh is None and is_cpu():
        with ThreadPoolExecutor(cores()) as pool:
            parts = list(pool.map(lambda start: to_host(started(start)), starts))
    else:
        parts = list(map(to_host, one_ahead(map(started, starts))))
    return jax.tree.map(lambda *arrays: np.concatenate(arrays)[:total], *parts)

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

from jaxhash.base.checks import PackedCodes
from jaxhash.base.compiling import jit
from jaxhash.base.memory import cores
from jaxhash.base.sharding import to_host


@jit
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
    return jnp.packbits(jnp.asarray(values) > 0, axis=-1, bitorder="little")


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
    ones = jnp.unpackbits(jnp.asarray(codes), axis=-1, count=bits, bitorder="little")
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


def map_chunks(function: Callable[[Any], Any], queries: Any, size: int, mesh: Mesh | None) -> Any:
    """`function(queries)` as NumPy arrays, for a tree of arrays with a query in each row.

    XLA runs a loop on one core, so on a CPU the chunks go to a thread for each core.
    """
    queries = jax.tree.map(np.asarray, queries)
    total = len(jax.tree.leaves(queries)[0])
    size = min(size, 1 << (total - 1).bit_length())  # few shapes, so few compilations

    def one(start: int) -> Any:
        rows = np.minimum(np.arange(start, start + size), total - 1)  # the last one pads
        return to_host(function(jax.tree.map(lambda array: array[rows], queries)))

    starts = range(0, total, size)
    if len(starts) > 1 and mesh is None and jax.default_backend() == "cpu":
        with ThreadPoolExecutor(cores()) as pool:
            parts = list(pool.map(one, starts))
    else:
        parts = [one(start) for start in starts]
    return jax.tree.map(lambda *arrays: np.concatenate(arrays)[:total], *parts)

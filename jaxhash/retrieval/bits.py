"""Packed codes: eight bits a byte, first bit lowest, padding zero."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int32, Shaped, UInt8, UInt32

from jaxhash.base.checks import PackedCodes
from jaxhash.base.compiling import jit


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

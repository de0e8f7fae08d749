"""The device side of search: exact top-k, without ranking every item.

The k nearest items lie in the k blocks whose own nearest items are nearest, if ties between
blocks go to the earlier one. So one pass takes each block's minimum, and only k blocks are ranked.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int32, UInt8, UInt32

from jaxhash.retrieval._bits import hamming, words

FAR = 1 << 20  # beyond any distance, and exact in float32


class Blocks(NamedTuple):
    """The database twice: as the pass reads it, and as the chosen blocks are fetched."""

    across: UInt32[Array, "words block blocks"]  # so that XLA vectorises across blocks
    along: UInt32[Array, "blocks block words"]


def block_size(items: int, k: int) -> int:
    """It balances ranking `items / size` minima against ranking `k · size` items."""
    return min(1 << max(items // (2 * k), 1).bit_length() // 2, 256)


@partial(jax.jit, static_argnames="block")
def arrange(database: UInt8[Array, "items bytes"], size: Array | int, block: int) -> Blocks:
    """Blocks of the first `size` items. The rest are copies of the last, to mislead no minimum."""
    codes = words(database)
    codes = jnp.pad(codes, ((0, -len(codes) % block), (0, 0)))
    codes = jnp.where(jnp.arange(len(codes))[:, None] < size, codes, codes[size - 1])
    along = codes.reshape(-1, block, codes.shape[1])
    return Blocks(along.T, along)


@partial(jax.jit, static_argnames="k")
def nearest(
    queries: UInt8[Array, "queries bytes"], blocks: Blocks, size: Array | int, k: int
) -> tuple[Int32[Array, "queries k"], Int32[Array, "queries k"]]:
    """Distances and ids, by distance and then id. Places beyond `size` items get `FAR`."""
    count, block, _ = blocks.along.shape

    def one(query: Array) -> tuple[Array, Array]:
        minima = hamming(query, blocks.across).min(0)
        chosen = jnp.sort(smallest(minima, min(k, count))[1])
        ids = (chosen[:, None] * block + jnp.arange(block, dtype=jnp.int32)).ravel()
        distances = hamming(query, jnp.moveaxis(blocks.along[chosen], 2, 0)).ravel()
        distances, places = smallest(jnp.where(ids < size, distances, FAR), k)
        return distances, ids[places]

    return lax.map(one, words(queries))


def smallest(distances: Array, k: int) -> tuple[Array, Array]:
    """The k least and their places, earlier ones first. `top_k` is fast only on float32."""
    values, places = lax.top_k(-distances.astype(jnp.float32), k)
    return (-values).astype(jnp.int32), places

"""The device side of search: exact top-k, without ranking every item.

The k nearest items lie in the k blocks whose own nearest items are nearest, if ties between
blocks go to the earlier one. So one pass takes each block's minimum, and only k blocks are ranked.
"""

from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int32, UInt8, UInt32

from jaxhash.base.arrays import WIDE, each
from jaxhash.base.compiling import jit
from jaxhash.retrieval.bits import hamming, words

FAR = 1 << 20  # beyond any distance, and exact in float32
QUERIES_AT_ONCE = 32
_TILE = 64  # blocks that stay in cache while those queries pass over them

Codes = UInt8[Array, "items bytes"]
Tiles = UInt32[Array, "tiles words block tile"]
Found = tuple[Int32[Array, "queries k"], Int32[Array, "queries k"]]


def block_size(items: int, k: int) -> int:
    """The block size balances ranking `items / size` minima against ranking `k · size` items."""
    return min(1 << max(items // (2 * k), 1).bit_length() // 2, 256)


@partial(jit, static_argnames="block")
def arrange(database: Codes, size: Array | int, block: int) -> Tiles:
    """The first `size` items, laid out so that XLA vectorises across blocks.

    Copies of the last one fill up, so that its block's minimum stays right.
    """
    codes = words(database)
    codes = jnp.pad(codes, ((0, -len(codes) % (block * _TILE)), (0, 0)))
    codes = jnp.where(jnp.arange(len(codes))[:, None] < size, codes, codes[size - 1])
    return codes.reshape(-1, _TILE, block, codes.shape[1]).transpose(0, 3, 2, 1)


@partial(jit, static_argnames="k")
def nearest(queries: Codes, database: Codes, tiles: Tiles, size: Array | int, k: int) -> Found:
    """Distances and ids, by distance and then id. Places beyond `size` items get `FAR`."""
    block = tiles.shape[2]

    def rank(query: Array, minima: Array) -> Found:
        real = block * jnp.arange(minima.size) < size
        ids = _candidates(jnp.where(real, minima.ravel(), FAR), block, k)
        codes = words(database.at[ids].get(mode="clip"))
        return _best(hamming(query, codes.T), ids, size, k)

    def some(queries: Array) -> Found:
        most = max(WIDE // (len(queries) * block * _TILE), 1)
        minima = each(lambda tile: each(lambda x: hamming(x, tile).min(0), queries), tiles, most)
        return each(lambda pair: rank(*pair), (queries, minima.swapaxes(0, 1)))

    group = min(len(queries), QUERIES_AT_ONCE)
    padded = jnp.pad(words(queries), ((0, -len(queries) % group), (0, 0)))
    distances, ids = lax.map(some, padded.reshape(-1, group, padded.shape[1]))
    return distances.reshape(-1, k)[: len(queries)], ids.reshape(-1, k)[: len(queries)]


@partial(jit, static_argnames="k")
def nearest_directly(queries: Codes, database: Codes, k: int) -> Found:
    """As `nearest`, for a few queries, where `arrange` would cost more than it saves."""
    block = block_size(len(database), k)

    def one(query: Array) -> Found:
        distances = lax.optimization_barrier(hamming(query, words(database).T))
        distances = jnp.pad(distances, (0, -len(database) % block), constant_values=FAR)
        ids = _candidates(distances.reshape(-1, block).min(1), block, k)
        return _best(distances[ids], ids, len(database), k)

    return lax.map(one, words(queries))


def smallest(distances: Array, k: int) -> tuple[Array, Array]:
    """The k least and their places, earlier ones first. `top_k` is fast only on float32."""
    values, places = lax.top_k(-distances.astype(jnp.float32), k)
    return (-values).astype(jnp.int32), places


def _candidates(minima: Array, block: int, k: int) -> Array:
    chosen = jnp.sort(smallest(minima, min(k, len(minima)))[1])
    return (chosen[:, None] * block + jnp.arange(block, dtype=jnp.int32)).ravel()


def _best(distances: Array, ids: Array, size: Array | int, k: int) -> Found:
    distances, places = smallest(jnp.where(ids < size, distances, FAR), k)
    return distances, ids[places]

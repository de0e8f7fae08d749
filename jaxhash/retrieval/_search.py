"""Exact Hamming search: Numba's kernels on a CPU, and a top-k in JAX on other devices.

The top-k does not rank every item. The k nearest items lie in the k blocks whose own nearest items
are nearest, if ties between blocks go to the earlier one. So one pass takes each block's minimum,
and only k blocks are ranked.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Int32, UInt8, UInt32
from numpy.typing import NDArray

from jaxhash.base.arrays import each
from jaxhash.base.checks import PackedCodes, as_count, is_traced
from jaxhash.base.compiling import jit
from jaxhash.base.devices import beside, is_cpu, start_jax
from jaxhash.base.locks import delaying_forks, jax_is_usable
from jaxhash.base.memory import check_fits, explaining_exhaustion
from jaxhash.base.sharding import AXIS, BY_ROW, SHARED, Layout, on_shards
from jaxhash.retrieval.bits import hamming, map_chunks, words
from jaxhash.retrieval.inputs import code_pair

_FEW_QUERIES = 4


@explaining_exhaustion("search", "search a part of the database at a time")
def search(
    query_codes: PackedCodes, database_codes: PackedCodes, k: int = 100, *, mesh: Mesh | None = None
) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
    """Each query's k nearest codes, exactly, by Hamming distance and then by row.

    On a CPU, a NumPy database goes to the kernel that `Index` uses. Under `jit`, on a mesh or an
    accelerator, and for a JAX array, the search is a JAX program with the same results.

    Args:
        query_codes: packed, uint8 `(queries, bytes)`.
        database_codes: packed, uint8 `(items, bytes)`.
        k: the number of neighbours. If the database has fewer items, all are returned.
        mesh: devices to divide the database among. Each host passes the same queries and its own
            rows, which are numbered host by host.

    Returns:
        The distances and the row numbers, both int32 `(queries, min(k, items))`. They are NumPy
        arrays, or under `jit` traced ones.

    Raises:
        InputError: the codes are empty, not packed or of different lengths, `k` is invalid, or
            the result would not fit in memory.

    >>> distances, ids = search(np.uint8([[0b01]]), np.uint8([[0b10], [0b11], [0b00]]), k=2)
    >>> distances.tolist(), ids.tolist()
    ([[1, 1]], [[1, 2]])
    """
    queries, database = code_pair(query_codes, database_codes)
    k = as_count(k, "k")
    if is_traced(queries, database):
        size, k = len(database), min(k, len(database))
        return nearest(queries, database, arrange(database, size, block_size(size, k)), size, k)

    layout = Layout(len(database), mesh)
    k, mesh = min(k, layout.rows), layout.mesh
    check_fits(24 * len(queries) * k, f"{k:,} results for each query", "use fewer at a time")
    if mesh is None and (not jax_is_usable() or (isinstance(database, np.ndarray) and is_cpu())):
        with delaying_forks():
            from jaxhash.retrieval.cpu import scan

            return scan.search(np.asarray(queries), np.asarray(database), k)
    start_jax("a search on a mesh")
    if isinstance(database, np.ndarray) and database.shape[1] % 4 == 0:
        database = np.ascontiguousarray(database).view(np.uint32)  # free here, and not in XLA
    database, block = layout.place(database), block_size(layout.per_device, k)
    if mesh is not None:
        firsts, sizes = layout.extents()
        shards = database, _arrange_shards(database, sizes, block, mesh), firsts, sizes
        program = partial(_nearest_of_shards, shards=shards, k=k, mesh=mesh)
    elif len(queries) <= _FEW_QUERIES:
        program = partial(nearest_directly, database=database, k=k)
    else:
        tiles = arrange(database, layout.rows, block)
        program = partial(nearest, database=database, tiles=tiles, size=layout.rows, k=k)
    with beside(database):
        return map_chunks(program, queries, QUERIES_AT_ONCE, 2 * k, mesh)


@partial(jit, static_argnames=("block", "mesh"))
def _arrange_shards(database: Array, sizes: Array, block: int, mesh: Mesh) -> Array:
    def shard(database: Array, size: Array) -> Array:
        return arrange(database, size[0], block)

    return on_shards(shard, mesh, (BY_ROW, BY_ROW), BY_ROW)(database, sizes)


@partial(jit, static_argnames=("k", "mesh"))
def _nearest_of_shards(queries: Array, shards: Any, k: int, mesh: Mesh) -> tuple[Array, Array]:
    def shard(queries: Array, mine: Any) -> tuple[Array, Array]:
        database, tiles, first, size = mine
        distances, ids = nearest(queries, database, tiles, size[0], min(k, len(database)))
        distances, ids = lax.all_gather((distances, first + ids), AXIS, axis=1, tiled=True)
        distances, places = smallest(distances, k)  # the shards are in order of id
        return distances, jnp.take_along_axis(ids, places, axis=1)

    return on_shards(shard, mesh, (SHARED, BY_ROW), SHARED)(queries, shards)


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
        width = len(queries) * block * _TILE
        minima = each(lambda tile: each(lambda x: hamming(x, tile).min(0), queries), tiles, width)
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

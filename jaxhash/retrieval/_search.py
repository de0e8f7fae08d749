"""Exact Hamming search."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jaxhash._checks import as_count, is_traced
from jaxhash._memory import check_fits
from jaxhash._sharding import AXIS, BY_ROW, SHARED, Layout, on_shards
from jaxhash.retrieval._chunks import map_chunks
from jaxhash.retrieval._inputs import code_pair
from jaxhash.retrieval._nearest import arrange, block_size, nearest, smallest

_QUERIES_AT_ONCE = 32


def search(
    query_codes: Any, database_codes: Any, k: int = 100, *, mesh: Mesh | None = None
) -> tuple[Any, Any]:
    """The distances and row numbers of each query's k nearest codes, by distance and then row.

    Both are int32 `(queries, k)`, with fewer columns if the database has fewer than k rows. With a
    `mesh`, the database is divided among its devices: each host passes its own rows, which are
    numbered host by host, and the same queries.

    >>> import numpy as np
    >>> distances, ids = search(np.uint8([[0b01]]), np.uint8([[0b10], [0b11], [0b00]]), k=2)
    >>> distances.tolist(), ids.tolist()
    ([[1, 1]], [[1, 2]])
    """
    queries, database = code_pair(query_codes, database_codes)
    k = as_count(k, "k")
    if is_traced(queries, database):
        size, k = len(database), min(k, len(database))
        return nearest(queries, arrange(database, size, block_size(size, k)), size, k)

    layout = Layout(len(database), mesh)
    k = min(k, layout.rows)
    check_fits(
        16 * len(queries) * k, f"{k:,} results for each query", "use fewer queries at a time"
    )
    block = block_size(layout.per_device, k)
    if layout.mesh is None:
        blocks = arrange(database, layout.rows, block)
        program = partial(nearest, blocks=blocks, size=layout.rows, k=k)
    else:
        firsts, sizes = layout.extents()
        blocks = _arrange_shards(layout.place(database), sizes, block, layout.mesh)
        program = partial(_nearest_of_shards, shards=(blocks, firsts, sizes), k=k, mesh=layout.mesh)
    return map_chunks(program, queries, _QUERIES_AT_ONCE, layout.mesh)


@partial(jax.jit, static_argnames=("block", "mesh"))
def _arrange_shards(database: Array, sizes: Array, block: int, mesh: Mesh) -> Any:
    def shard(database: Array, size: Array) -> Any:
        return jax.tree.map(lambda array: array[None], arrange(database, size[0], block))

    return on_shards(shard, mesh, (BY_ROW, BY_ROW), BY_ROW)(database, sizes)


@partial(jax.jit, static_argnames=("k", "mesh"))
def _nearest_of_shards(queries: Array, shards: Any, k: int, mesh: Mesh) -> tuple[Array, Array]:
    def shard(queries: Array, mine: Any) -> tuple[Array, Array]:
        blocks, first, size = jax.tree.map(lambda array: array[0], mine)
        distances, ids = nearest(queries, blocks, size, min(k, blocks.across[0].size))
        distances, ids = lax.all_gather((distances, first + ids), AXIS, axis=1, tiled=True)
        distances, places = smallest(distances, k)  # the shards are in order of id
        return distances, jnp.take_along_axis(ids, places, axis=1)

    return on_shards(shard, mesh, (SHARED, BY_ROW), SHARED)(queries, shards)

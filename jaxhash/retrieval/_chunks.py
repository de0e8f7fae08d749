"""Queries, a chunk at a time."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxhash.base.memory import cores
from jaxhash.base.sharding import to_host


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

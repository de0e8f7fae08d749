"""Retrieval scores under `jit`, with which a method chooses among its own candidates."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhash.retrieval._counting import count, items_from_values
from jaxhash.retrieval._precision import expected_average_precision


def query_scores(
    values: Float[Array, "items bits"],
    labels: Float[Array, "items classes"],
    database: tuple[Array, Array] | None = None,
    queries: int | None = None,
) -> Float[Array, " queries"]:
    """For the first `queries` rows, the mean of AP over all and over the nearest tenth.

    Users score both ways. The `database` is values and labels; without one, it is the other rows.
    """
    items = items_from_values(*(database or (values, labels)))
    size = items.codes.shape[1]
    counts = count(items_from_values(values[:queries], labels[:queries]), items, size)
    if database is None:
        labelled = (labels[:queries] > 0).any(1).astype(int)
        counts = counts.at[jnp.arange(len(counts)), 0, labelled].add(-1)
    counts = counts[:, : values.shape[1] + 1].astype(jnp.float32)
    near = expected_average_precision(counts, max(size // 10, 1))
    return (expected_average_precision(counts) + near) / 2

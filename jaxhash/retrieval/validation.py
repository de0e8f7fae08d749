"""Retrieval scores under `jit`, with which a method chooses among its own candidates."""

from typing import Any, cast

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxhash.base.label_matrix import LabelMatrix, LabelSets, has_label, shared
from jaxhash.retrieval._counting import count, items_from_values
from jaxhash.retrieval._precision import Counts, expected_average_precision


def query_scores(
    values: Float[Array, "items bits"],
    labels: LabelMatrix,
    database: tuple[Array, LabelMatrix] | None = None,
    queries: int | None = None,
) -> Float[Array, " queries"]:
    """For the first `queries` rows, the mean of AP over all and over the nearest tenth.

    Users score both ways. The `database` is values and labels; without one, it is the other rows.
    """
    counts = query_counts(values, labels, database, queries).astype(jnp.float32)
    return scores_from_counts(counts, len((database or (values,))[0]))


def query_counts(
    values: Float[Array, "items bits"],
    labels: LabelMatrix,
    database: tuple[Array, LabelMatrix] | None = None,
    queries: int | None = None,
    size: Array | int | None = None,
) -> Int[Array, "queries distances 2"]:
    """Each query's misses and hits at each distance, among the first `size` rows of a database."""
    (others, theirs), asking = database or (values, labels), labels[:queries]
    mine: Any = asking
    if isinstance(asking, LabelSets) and isinstance(theirs, LabelSets):
        if asking.columns.shape[1] == theirs.columns.shape[1] == 1:
            mine, theirs = asking.columns[:, 0], theirs.columns[:, 0]
        else:  # each query is made a class, which the rows relevant to it have
            mine, theirs = jnp.eye(len(asking), dtype=bool), shared(theirs, asking)
    items, size = (
        items_from_values(others, cast(Array, theirs)),
        len(others) if size is None else size,
    )
    counts = count(items_from_values(values[:queries], mine), items, size)
    counts = counts[:, : values.shape[1] + 1]
    if database is None:  # a query is not its own result
        itself = has_label(asking)[:, None, None] == jnp.array([False, True])[None, None]
        counts -= (itself & (jnp.arange(counts.shape[1]) == 0)[None, :, None]).astype(counts.dtype)
    return counts


def scores_from_counts(counts: Counts, size: int) -> Counts:
    """The scores of `query_scores`, for a database of `size` rows. NumPy needs no compilation."""
    near = expected_average_precision(counts, max(size // 10, 1))
    return (expected_average_precision(counts) + near) / 2

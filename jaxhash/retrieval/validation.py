"""Retrieval scores under `jit`, with which a method chooses among its own candidates."""

from typing import Any, cast

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhash.base.label_matrix import LabelMatrix, LabelSets, has_label, shared
from jaxhash.retrieval._counting import count, items_from_values
from jaxhash.retrieval._precision import expected_average_precision


def query_scores(
    values: Float[Array, "items bits"],
    labels: LabelMatrix,
    database: tuple[Array, LabelMatrix] | None = None,
    queries: int | None = None,
) -> Float[Array, " queries"]:
    """For the first `queries` rows, the mean of AP over all and over the nearest tenth.

    Users score both ways. The `database` is values and labels; without one, it is the other rows.
    """
    (others, theirs), asking = database or (values, labels), labels[:queries]
    mine: Any = asking
    if isinstance(asking, LabelSets) and isinstance(theirs, LabelSets):
        if asking.columns.shape[1] == theirs.columns.shape[1] == 1:
            mine, theirs = asking.columns[:, 0], theirs.columns[:, 0]
        else:  # each query is made a class, which the rows relevant to it have
            mine, theirs = jnp.eye(len(asking), dtype=bool), shared(theirs, asking)
    items, size = items_from_values(others, cast(Array, theirs)), len(others)
    counts = count(items_from_values(values[:queries], mine), items, size)
    if database is None:
        labelled = has_label(asking).astype(int)
        counts = counts.at[jnp.arange(len(counts)), 0, labelled].add(-1)
    counts = counts[:, : values.shape[1] + 1].astype(jnp.float32)
    near = expected_average_precision(counts, max(size // 10, 1))
    return (expected_average_precision(counts) + near) / 2

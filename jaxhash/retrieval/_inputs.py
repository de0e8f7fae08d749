"""Checks on the codes and labels that search and the metrics are given."""

from typing import Any

import jax
import numpy as np

from jaxhash.base.checks import as_array, check_same_rows
from jaxhash.base.errors import InputError
from jaxhash.data.labels import Labels, as_labels
from jaxhash.retrieval._relevance import comparable

TIES = ("expected", "index")


def as_codes(value: Any, name: str) -> Any:
    """Packed codes. An array that is on a device stays there."""
    codes = value if isinstance(value, jax.Array) else as_array(value, name)
    if codes.ndim != 2 or codes.dtype != np.uint8:
        advice = "jaxhash.pack packs ±1 and 0/1 codes"
        if codes.dtype == np.int8:
            advice += (
                "; view packed int8 as uint8, but add 128 to sentence-transformers' `binary`; "
                "quantised embeddings are not bits"
            )
        raise InputError(
            f"{name} must be packed, as uint8 (items, bytes), not {codes.dtype} of shape "
            f"{codes.shape}: {advice}"
        )
    if codes.size == 0:
        raise InputError(f"{name} are empty: their shape is {codes.shape}")
    return codes


def code_pair(queries: Any, database: Any) -> tuple[Any, Any]:
    queries, database = as_codes(queries, "query codes"), as_codes(database, "database codes")
    if queries.shape[1] != database.shape[1]:
        raise InputError(
            f"codes of different lengths: the queries have {queries.shape[1]} bytes and the "
            f"database has {database.shape[1]}"
        )
    return queries, database


def label_pair(queries: Any, database: Any, query_rows: int, database_rows: int) -> tuple[Any, Any]:
    """Labels with one meaning on both sides, as `comparable` gives them."""
    if isinstance(queries, jax.core.Tracer) or isinstance(database, jax.core.Tracer):
        pair: list[Any] = [jax.numpy.asarray(labels) for labels in (queries, database)]
        pair = [
            x > 0 if x.ndim == 2 and x.shape[1] > 1 else x.ravel().astype(np.int32) for x in pair
        ]
        if pair[0].shape[1:] != pair[1].shape[1:]:
            raise InputError("give the query and the database labels in one form")
    else:
        pair = [as_labels(queries, "query labels"), as_labels(database, "database labels")]
    check_same_rows(query_rows, "query codes", len(pair[0]), "query labels")
    check_same_rows(database_rows, "database codes", len(pair[1]), "database labels")
    return comparable(*pair) if isinstance(pair[0], Labels) else (pair[0], pair[1])


def check_ties(ties: object) -> None:
    if not isinstance(ties, str) or ties not in TIES:
        raise InputError(f"ties must be 'expected' or 'index', not {ties!r}")

"""Checks on the codes and labels that search and the metrics are given."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxhash.base.checks import as_array, check_same_rows
from jaxhash.base.errors import InputError
from jaxhash.data.labels import Labels, as_labels, with_marker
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


def label_pair(
    queries: Any, database: Any, query_rows: int, database_rows: int, unlabelled: object = None
) -> tuple[Any, Any]:
    """Labels with one meaning on both sides, as `comparable` gives them."""
    if isinstance(queries, jax.core.Tracer) or isinstance(database, jax.core.Tracer):
        pair = [_traced(x, unlabelled, none) for x, none in ((queries, 0), (database, 1))]
        if pair[0].shape[1:] != pair[1].shape[1:]:
            raise InputError("give the query and the database labels in one form")
    else:
        pair = [
            parsed_labels(queries, "query labels", unlabelled),
            parsed_labels(database, "database labels", unlabelled),
        ]
    check_same_rows(query_rows, "query codes", len(pair[0]), "query labels")
    check_same_rows(database_rows, "database codes", len(pair[1]), "database labels")
    return comparable(*pair) if isinstance(pair[0], Labels) else (pair[0], pair[1])


def parsed_labels(value: Any, name: str, unlabelled: object) -> Labels:
    """Labels that are parsed already have been warned of already."""
    if isinstance(value, Labels) and unlabelled is None:
        return value
    return with_marker(as_labels(value, name), unlabelled, stacklevel=5)


def _traced(labels: Any, unlabelled: Any, side: int) -> Any:
    """A row with no label gets an id that no row of the other side has."""
    labels = jnp.asarray(labels)
    if labels.ndim == 2 and labels.shape[1] > 1:
        if unlabelled is not None:
            raise InputError("unlabelled names a class id, but the labels are a matrix")
        return labels > 0
    ids = labels.ravel().astype(np.int32)
    missing = jnp.isnan(labels.ravel()) | (unlabelled is not None and ids == int(unlabelled))
    return jnp.where(missing, np.iinfo(np.int32).min + side, ids)


def check_ties(ties: object) -> None:
    if not isinstance(ties, str) or ties not in TIES:
        raise InputError(f"ties must be 'expected' or 'index', not {ties!r}")

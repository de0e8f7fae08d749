"""The codes and labels that search and the metrics are given: checked, and in the cheapest form."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxhash.base.checks import as_array, check_same_rows
from jaxhash.base.compiling import usual_settings
from jaxhash.base.errors import InputError
from jaxhash.base.label_matrix import FEW_CLASSES
from jaxhash.data.groups import numbered_groups
from jaxhash.data.labels import Labels, as_item_labels, by_name, parsed_labels, with_marker
from jaxhash.retrieval.bits import as_given

TIES = ("expected", "index")


def as_codes(value: Any, name: str) -> Any:
    """Packed codes. An array that is on a device stays there."""
    codes = as_given(value, name)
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
    if _has_tracer(queries, database):
        pair = [_traced(x, unlabelled, none) for x, none in ((queries, 0), (database, 1))]
        if pair[0].shape[1:] != pair[1].shape[1:]:
            raise InputError("give the query and the database labels in one form")
    else:
        theirs = parsed_labels(database, "database labels", unlabelled)
        if theirs.listed and not isinstance(queries, Labels):  # however few the queries are
            queries = with_marker(as_item_labels(queries, 0, "query labels"), unlabelled)
        pair = [parsed_labels(queries, "query labels", unlabelled), theirs]
    check_same_rows(query_rows, "query codes", len(pair[0]), "query labels")
    check_same_rows(database_rows, "database codes", len(pair[1]), "database labels")
    return comparable(*pair) if isinstance(pair[0], Labels) else (pair[0], pair[1])


@usual_settings
def _traced(labels: Any, unlabelled: Any, side: int) -> Any:
    """A row with no label gets an id that no row of the other side has."""
    labels, unlabelled = jnp.asarray(labels), None if unlabelled == "" else unlabelled
    if labels.ndim == 2 and labels.shape[1] > 1:
        if unlabelled is None:
            return labels > 0
        if unlabelled not in range(labels.shape[1]):
            raise InputError("unlabelled names a class, but the label matrix has no such column")
        return (labels > 0).at[:, int(unlabelled)].set(False)
    ids = labels.ravel().astype(np.int32)
    missing = jnp.isnan(labels.ravel()) | (unlabelled is not None and ids == int(unlabelled))
    return jnp.where(missing, np.iinfo(np.int32).min + side, ids)


def group_pair(
    queries: Any, database: Any, query_rows: int, database_rows: int
) -> tuple[Any, Any] | None:
    """Numbers that are equal where the groups are, or None if no groups are given."""
    if (queries is None) != (database is None):
        raise InputError("give query_groups and database_groups together")
    if queries is None:
        return None
    ours, theirs = (as_array(side, "groups").ravel() for side in (queries, database))
    check_same_rows(query_rows, "query codes", len(ours), "query groups")
    check_same_rows(database_rows, "database codes", len(theirs), "database groups")
    if _has_tracer(ours, theirs):
        return ours, theirs
    numbers = numbered_groups(np.concatenate([ours, theirs]))
    return numbers[: len(ours)], numbers[len(ours) :]


def _has_tracer(*sides: Any) -> bool:
    """Unlike `is_traced`, this is false for constants under `jit`, which can still be read."""
    return any(isinstance(side, jax.core.Tracer) for side in sides)


def check_ties(ties: object) -> None:
    if not isinstance(ties, str) or ties not in TIES:
        raise InputError(f"ties must be 'expected' or 'index', not {ties!r}")


_NO_LABEL = -2  # a query's, which must differ from a database row's −1


def with_same_columns(query: Labels, database: Labels) -> tuple[Labels, Labels]:
    """A column then means one class on both sides. Classes that no query has may be dropped."""
    if query.names and database.names and query.names != database.names:
        if set(query.names).isdisjoint(database.names) and not (query.listed or database.listed):
            raise InputError(
                "the label frames share no column name: name them alike, or give them as arrays "
                "to pair their columns by position"
            )
        query, database = by_name(query, database)
    elif (query.listed and database.ids is not None) or (database.listed and query.ids is not None):
        query, database = by_name(query, database)
    if query.ids is not None and database.ids is not None:
        kinds = {x.ids.dtype.kind == "U" for x in (query, database) if x.classes}  # type: ignore[union-attr]
        if len(kinds) > 1:
            raise InputError("one of the query and database labels is text and the other numbers")
        database = database.among(query.ids)
    forms = [f"{x.classes} columns" if x.ids is None else "class ids" for x in (query, database)]
    if forms[0] != forms[1]:
        raise InputError(
            f"the query labels have {forms[0]} and the database labels {forms[1]}: "
            "give both in one form"
        )
    return query, database


def comparable(query: Labels, database: Labels) -> tuple[Any, Any]:
    """Both as int32 ids, as boolean matrices, or with sets of many classes as sparse ones."""
    query, database = with_same_columns(query, database)
    if query.ids is not None:  # the form must not depend on the rows, which differ by host
        ids = np.where(query.labelled, query.first, _NO_LABEL).astype(np.int32)
        return ids, database.first.astype(np.int32)
    if query.classes <= FEW_CLASSES:
        return query.dense(), database.dense()
    return query.matrix, database.matrix.tocsc()


def relevant_rows(queries: Any, database: Any) -> np.ndarray:
    """A boolean `(database, queries)` matrix for a few queries, from what `comparable` gives."""
    if not sparse.issparse(database):
        if database.ndim == 1:
            return database[:, None] == queries
        return np.stack([database[:, query].any(1) for query in queries], axis=1)
    return (database @ queries.T).toarray()

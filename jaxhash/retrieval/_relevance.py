"""Two sets of labels in the form in which the metrics compare them most cheaply."""

import warnings
from typing import Any

import numpy as np
from scipy import sparse

from jaxhash.base.errors import InputError
from jaxhash.base.label_matrix import FEW_CLASSES
from jaxhash.data.labels import Labels, by_name

_NO_LABEL = -2  # a query's, which must differ from a database row's −1


def comparable(query: Labels, database: Labels) -> tuple[Any, Any]:
    """Both as int32 ids, as boolean matrices, or with sets of many classes as sparse ones."""
    if query.names and database.names and query.names != database.names:
        if set(query.names).isdisjoint(database.names):
            warnings.warn(
                "the label frames share no column name, so columns go by position", stacklevel=5
            )
        else:
            query, database = by_name((query, query.names), (database, database.names))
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
    if query.ids is not None:  # the form must not depend on the rows, which differ by host
        ids = np.where(query.labelled, query.columns()[:, 0], _NO_LABEL).astype(np.int32)
        return ids, database.columns()[:, 0]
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

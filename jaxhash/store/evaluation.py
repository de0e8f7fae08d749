"""How good the first results are, with and without hashing."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxhash.base.checks import FeaturesLike, LabelsLike, check_same_rows
from jaxhash.data import Dataset
from jaxhash.data.labels import as_labels, with_marker
from jaxhash.models.model import Geometry, Model, ModelInput, encode
from jaxhash.retrieval.ranking import Ranking, hits_among
from jaxhash.store.collection import ID_AND_LABEL_BYTES, Collection

DEPTH = 10
_QUERIES_AT_ONCE = 1024


class FirstResults(NamedTuple):
    """The quality of one kind of search, and its cost in memory.

    Attributes:
        precision_at_1: how often the first result shares a label with its query.
        precision_at_10: the same share among the first ten results.
        bytes_per_item: what is stored of an item, apart from its id and its labels.

    >>> import jaxhash
    >>> data = jaxhash.load_dataset("digits")
    >>> x, y = data.features, data.labels
    >>> model = jaxhash.fit(0, x[300:], y[300:], bits=12, anchors=50)
    >>> found = first_results(model, x[:300], x[300:], y[:300], y[300:])
    >>> found["floats"].bytes_per_item / found["codes"].bytes_per_item  # the saving in memory
    128.0
    """

    precision_at_1: float
    precision_at_10: float
    bytes_per_item: int


def first_results(
    model: Model,
    queries: FeaturesLike | Dataset,
    database: FeaturesLike | Dataset,
    query_labels: LabelsLike,
    database_labels: LabelsLike,
    *,
    detail: int = 4,
    unlabelled: int | str | None = None,
) -> dict[str, FirstResults]:
    """Compare three searches of a database, to see whether hashing helps on this data.

    Args:
        model: from `fit` or `load`. It should not have been trained on the queries.
        queries: features `(queries, model.dimensions)`.
        database: features `(items, model.dimensions)`.
        query_labels: class ids `(queries,)` or a multi-hot matrix `(queries, classes)`.
        database_labels: in the same form.
        detail: as in `Collection`.
        unlabelled: as in `mean_average_precision`.

    Returns:
        The `FirstResults` of "floats", an exact search of the float32 features as the model scales
        them; of "codes", by Hamming distance alone, with ties averaged; and of "collection".

    Raises:
        InputError: the features or the labels do not suit the model or each other.

    >>> import jaxhash
    >>> data = jaxhash.load_dataset("digits")
    >>> x, y = data.features, data.labels
    >>> model = jaxhash.fit(0, x[300:], y[300:], bits=12, anchors=50)
    >>> found = first_results(model, x[:300], x[300:], y[:300], y[300:])
    >>> {name: scores.bytes_per_item for name, scores in found.items()}
    {'floats': 256, 'codes': 2, 'collection': 46}
    >>> found["collection"].precision_at_1 > found["codes"].precision_at_1
    True
    """
    labels = tuple(with_marker(as_labels(x), unlabelled) for x in (query_labels, database_labels))
    collection = Collection(model, detail)
    check_same_rows(len(ModelInput(model, database)), "the database", len(labels[1]), "its labels")
    collection.add(database, ids=np.arange(len(labels[1])))  # and not a `Dataset`'s own ids
    ranking = Ranking(encode(model, queries), encode(model, database), labels[0], labels[1])

    def precisions(rows: np.ndarray) -> tuple[float, float]:
        hits = hits_among(rows, *labels)
        return float(hits[:, 0].mean()), float(hits.mean())

    by_codes = (float(ranking.precision(k, "expected").mean()) for k in (1, DEPTH))
    floats, both = exact_search(model, queries, database), collection.search(queries, DEPTH)[1]
    return {
        "floats": FirstResults(*precisions(floats), 4 * model.dimensions),
        "codes": FirstResults(next(by_codes), next(by_codes), -(-model.bits // 8)),
        "collection": FirstResults(
            *precisions(both), collection.bytes_per_item - ID_AND_LABEL_BYTES
        ),
    }


def exact_search(
    model: Model, queries: FeaturesLike | Dataset, database: FeaturesLike | Dataset
) -> np.ndarray:
    """The rows of each query's ten nearest items, by the features as the model scales them."""
    geometry, found = Geometry.of(model), []
    for _, asking in ModelInput(model, queries).chunks(_QUERIES_AT_ONCE):
        centred = geometry.centred(asking)
        best, rows = np.empty((len(asking), 0), np.float32), np.empty((len(asking), 0), int)
        for place, chunk in ModelInput(model, database).chunks():
            items = geometry.centred(chunk)
            scores = np.hstack([best, np.vecdot(items, items) / 2 - centred @ items.T])
            kept = np.argpartition(scores, min(DEPTH, scores.shape[1]) - 1)[:, :DEPTH]
            numbers = np.arange(place.start, place.start + len(chunk))
            rows = np.hstack([rows, np.broadcast_to(numbers, (len(asking), len(chunk)))])
            best, rows = np.take_along_axis(scores, kept, 1), np.take_along_axis(rows, kept, 1)
        found.append(np.take_along_axis(rows, np.lexsort((rows, best)), 1))
    return np.vstack(found)

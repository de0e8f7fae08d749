"""How good the first results are, with and without hashing."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from copy import deepcopy
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from jaxhash.base.checks import FeaturesLike, LabelsLike, check_same_rows
from jaxhash.base.errors import InputError, message, warn
from jaxhash.base.scaling import scale_rows, unit_rows
from jaxhash.data import Dataset
from jaxhash.data.frames import check_same_order
from jaxhash.data.groups import first_rows, own_rows, related_rows, row_digests
from jaxhash.data.labels import Labels, parsed_labels
from jaxhash.models.model import Geometry, Model, ModelInput, encode
from jaxhash.retrieval.ranking import Ranking, hits_among
from jaxhash.store.collection import ID_AND_LABEL_BYTES, Collection

if TYPE_CHECKING:
    from sklearn.linear_model import LogisticRegression

DEPTH = 10
_FETCHED = DEPTH + 1  # since one may be the query itself
_QUERIES_AT_ONCE = 1024
_C_VALUES = 1.0, 10.0, 100.0, 1000.0, 10_000.0
_ROWS_TO_CHOOSE, _LAST_PASSES = 10_000, 50  # C is chosen on a sample of so many rows
_MOST_WORK = 10**9  # the classifier's training rows × features × classes
_FEWEST_ROWS_A_CLASS = 5  # on average, in a sample that is worth training on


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
    train_features: FeaturesLike | Dataset | None = None,
    train_labels: LabelsLike | None = None,
) -> dict[str, FirstResults]:
    """Compare searches of a database, to see whether hashing helps on this data.

    Args:
        model: from `fit` or `load`. It should not have been trained on the queries.
        queries: features `(queries, model.dimensions)`. If all are in the database, each is left
            out of its own results.
        database: features `(items, model.dimensions)`.
        query_labels: class ids `(queries,)` or a multi-hot matrix `(queries, classes)`.
        database_labels: in the same form.
        detail: as in `Collection`.
        unlabelled: as in `mean_average_precision`.
        train_features: the rows that the model was trained on, to compare it with a classifier.
        train_labels: their labels. Rows with no label are skipped.

    Returns:
        The `FirstResults` of "floats", an exact search of the float32 features as the model scales
        them; of "codes", by Hamming distance alone, with ties averaged; and of "collection".

        With the training rows, also of "logistic": an exact search by `cosine + √p(query) ·
        √p(item)`, where p holds a logistic regression's class probabilities. A warning says if it
        was trained on a sample of a large set, or was left out, as it is for thousands of classes.

    Raises:
        InputError: the features or the labels do not suit the model or each other.

    >>> import jaxhash
    >>> data = jaxhash.load_dataset("digits")
    >>> x, y = data.features, data.labels
    >>> model = jaxhash.fit(0, x[300:], y[300:], bits=12, anchors=50)
    >>> found = first_results(model, x[:300], x[300:], y[:300], y[300:])
    >>> {name: scores.bytes_per_item for name, scores in found.items()}
    {'floats': 256, 'codes': 2, 'collection': 60}
    >>> found["collection"].precision_at_1 > found["codes"].precision_at_1
    True
    """
    for pair in (
        (queries, query_labels),
        (database, database_labels),
        (train_features, train_labels),
    ):
        check_same_order(*pair)
    labels = [parsed_labels(x, "labels", unlabelled) for x in (query_labels, database_labels)]
    if (train_features is None) != (train_labels is None):
        raise InputError(message("give both {train_features} and {train_labels}, or neither"))
    collection = Collection(model, detail)
    check_same_rows(len(ModelInput(model, database)), "the database", len(labels[1]), "its labels")
    # A `Dataset`'s own ids and labels play no part.
    collection.add(database, ids=np.arange(len(labels[1])), unlabelled="")
    own = own_rows(*(_digests(ModelInput(model, rows)) for rows in (queries, database)))
    groups = None if own is None else (own, np.arange(len(labels[1])))
    ranking = Ranking(
        encode(model, queries), encode(model, database), labels[0], labels[1], groups=groups
    )

    def precisions(rows: np.ndarray) -> tuple[float, float]:
        if own is not None:
            itself_last = np.argsort(rows == own[:, None], stable=True)
            rows = np.take_along_axis(rows, itself_last, 1)[:, :-1]
        hits = hits_among(rows[:, :DEPTH], *labels)
        return float(hits[:, 0].mean()), float(hits.mean())

    by_codes = (float(ranking.precision(k, "expected").mean()) for k in (1, DEPTH))
    floats, both = exact_search(model, queries, database), collection.search(queries, _FETCHED)[1]
    found = {
        "floats": FirstResults(*precisions(floats), 4 * model.dimensions),
        "codes": FirstResults(next(by_codes), next(by_codes), -(-model.bits // 8)),
        "collection": FirstResults(
            *precisions(both), collection.bytes_per_item - ID_AND_LABEL_BYTES
        ),
    }
    if train_features is not None:
        taught = parsed_labels(train_labels, "train_labels", unlabelled)
        training = ModelInput(model, train_features)
        check_same_rows(len(training), "train_features", len(taught), "train_labels")
        rows, note = classifier_rows(taught, model.dimensions)
        if note:
            warn(note)
        if len(rows):
            wanted = np.isin(np.arange(len(taught)), rows)
            sample = [chunk[wanted[place]] for place, chunk in training.chunks()]
            classifier = ClassifierSearch(model, np.vstack(sample), taught[rows])
            size = 4 * (model.dimensions + classifier.classes)
            found["logistic"] = FirstResults(
                *precisions(classifier.search(queries, database)), size
            )
    return found


def _digests(rows: ModelInput) -> np.ndarray:
    return np.concatenate([row_digests(chunk) for _, chunk in rows.chunks()])


def exact_search(
    model: Model, queries: FeaturesLike | Dataset, database: FeaturesLike | Dataset
) -> np.ndarray:
    """The rows of each query's nearest items, by the features as the model scales them."""
    geometry = Geometry.of(model)

    def distances(asking: np.ndarray, chunk: np.ndarray) -> np.ndarray:
        items = geometry.centred(chunk)
        halves = np.vecdot(items, items) / 2
        if unit_rows(geometry.normalize):  # a zero row is put as far away as a cosine of 0
            halves += ~geometry.scaled(chunk).any(1) / np.float32(2)
        return halves - geometry.centred(asking) @ items.T

    return _nearest(ModelInput(model, queries), ModelInput(model, database), distances)


def _nearest(
    queries: ModelInput,
    database: ModelInput,
    distances: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> np.ndarray:
    """Each query's nearest rows, by the `distances` from some queries to some items."""
    found = []
    for _, asking in queries.chunks(_QUERIES_AT_ONCE):
        best, rows = np.empty((len(asking), 0), np.float32), np.empty((len(asking), 0), int)
        for place, chunk in database.chunks():
            scores = np.hstack([best, distances(asking, chunk)])
            kept = np.argpartition(scores, min(_FETCHED, scores.shape[1]) - 1)[:, :_FETCHED]
            numbers = np.arange(place.start, place.start + len(chunk))
            rows = np.hstack([rows, np.broadcast_to(numbers, (len(asking), len(chunk)))])
            best, rows = np.take_along_axis(scores, kept, 1), np.take_along_axis(rows, kept, 1)
        found.append(np.take_along_axis(rows, np.lexsort((rows, best)), 1))
    return np.vstack(found)


def classifier_rows(labels: Labels, dimensions: int) -> tuple[np.ndarray, str | None]:
    """The training rows for a `ClassifierSearch`, and a note unless they are all the labelled ones.

    A large set is sampled, to bound the time and the memory. No rows means no classifier.
    """
    rows, classes = np.flatnonzero(labels.labelled), np.count_nonzero(labels.sizes)
    work = _MOST_WORK // 2 if labels.most > 1 else _MOST_WORK  # separate regressions are slower
    most = work // (max(dimensions, 128) * max(int(classes), 20))  # narrow rows are not much faster
    note, left_out = None, "the classifier is left out of the comparison: "
    if len(rows) > most:
        if most < _FEWEST_ROWS_A_CLASS * classes:
            size = f"{classes:,} classes and {dimensions:,} features"
            return rows[:0], f"{left_out}with {size}, it would take too long to train"
        note = (
            f"to save time, the classifier was trained on {most:,} of the {len(rows):,} "
            "labelled training rows, so it may do better with all of them"
        )
        rows = np.sort(np.random.default_rng(0).choice(rows, most, replace=False))
    if not labels[rows].varying.any():
        return rows[:0], left_out + "it needs training rows with different labels"
    return rows, note


class ClassifierSearch:
    """The usual way to use labels without hashing: rank by `cosine + √p(query) · √p(item)`.

    p holds the class probabilities of scikit-learn's logistic regression, or of one regression for
    each label if rows have several. Its C is chosen by the log loss on a fifth of the training
    rows, or of a sample of many. All must have labels. The model only says how to read and
    scale the features.
    """

    def __init__(self, model: Model, features: FeaturesLike | Dataset, labels: Labels) -> None:
        self._model, self._geometry = model, Geometry.of(model)
        chunks = ModelInput(model, features).chunks()
        rows = np.vstack([self._geometry.scaled(chunk) for _, chunk in chunks])
        self._centre = rows.mean(0, dtype=float).astype(np.float32)
        rows -= self._centre
        self._spread = float(np.sqrt(np.einsum("ij,ij", rows, rows, dtype=float) / len(rows))) or 1
        rows /= self._spread

        varying = labels.varying
        self._several, self.classes = labels.most > 1, int(varying.sum())
        targets = labels.matrix[:, varying].toarray() if self._several else labels.columns()
        # The warnings are of tiny classes, or of a C too large to converge. With more threads,
        # NumPy's and SciPy's pools compete, and it takes twice as long.
        with warnings.catch_warnings(action="ignore", category=UserWarning), threadpool_limits(1):
            self._regressions = _regress(rows, targets.T)

    def vectors(self, rows: np.ndarray) -> np.ndarray:
        """float32 `(items, dimensions + classes)`, whose inner products are the scores."""
        scaled = self._geometry.scaled(rows)
        inputs = (scaled - self._centre) / self._spread
        chances = [regression.predict_proba(inputs) for regression in self._regressions]
        joined = np.column_stack([each[:, 1] for each in chances]) if self._several else chances[0]
        return np.hstack([scale_rows(scaled, np.array(True)), np.sqrt(joined)], dtype=np.float32)

    def search(
        self, queries: FeaturesLike | Dataset, database: FeaturesLike | Dataset
    ) -> np.ndarray:
        """The rows of each query's best items, by an exact search."""
        sides = ModelInput(self._model, queries), ModelInput(self._model, database)
        return _nearest(*sides, lambda asking, items: -self.vectors(asking) @ self.vectors(items).T)


def _regress(rows: np.ndarray, targets: np.ndarray) -> list[LogisticRegression]:
    """A regression for each row of `targets`. Their one C rises while the held-out loss falls."""
    from sklearn.linear_model import LogisticRegression  # slow to import

    order = np.random.default_rng(0).permutation(len(rows))
    held, shown = np.zeros((2, len(rows)), bool)
    classes = max(len(np.unique(target)) for target in targets)
    sample = order[: max(_ROWS_TO_CHOOSE, 100 * classes)]
    held[first_rows(sample, len(sample) // 5, related_rows(rows))] = shown[sample] = True
    for target in targets:  # each class keeps a row to be learned from
        first = order[np.unique(target[order], return_index=True)[1]]
        held[first], shown[first] = False, True
    shown &= ~held
    seen, unseen = rows[shown], rows[held]

    # No warm start: with many classes it stops at once, and every C then seems the same.
    regressions = [LogisticRegression(max_iter=200) for _ in targets]
    best = [_with_c(regression, _C_VALUES[0]) for regression in deepcopy(regressions)]
    least = np.inf
    for c in _C_VALUES if held.any() else ():
        loss = 0.0
        for regression, target in zip(regressions, targets, strict=True):
            chances = _with_c(regression, c).fit(seen, target[shown]).predict_proba(unseen)
            right = chances[target[held, None] == regression.classes_]
            loss -= np.log(np.maximum(right, 1e-12)).sum()
        if loss >= least:
            break
        best, least = deepcopy(regressions), loss
    if len(sample) < len(rows):  # the sample's solution is near, so few passes over all rows do
        best = [
            regression.set_params(warm_start=True, max_iter=_LAST_PASSES) for regression in best
        ]
    return [regression.fit(rows, target) for regression, target in zip(best, targets, strict=True)]


def _with_c(regression: LogisticRegression, c: float) -> LogisticRegression:
    """From scikit-learn 1.10 on, the penalty is given as alpha, which is 1 / C."""
    penalty = {"alpha": 1 / c} if "alpha" in regression.get_params() else {"C": c}
    return regression.set_params(**penalty)

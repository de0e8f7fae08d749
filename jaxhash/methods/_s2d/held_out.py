"""The rows that `s2d-refine` trains on, and those that it holds out to compare its candidates."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhash.base.arrays import padded, padded_size
from jaxhash.base.compiling import jit
from jaxhash.base.draws import ModelDraw
from jaxhash.base.label_matrix import sum_by_row
from jaxhash.base.per_view import by_view, directions, each_view, map_views
from jaxhash.methods.descent import has_few_rows
from jaxhash.methods.refinement import SAMPLE, Rows
from jaxhash.methods.training_set import TrainingSet
from jaxhash.retrieval.precision import query_counts, scores_from_counts

MOST_ROWS = 150_000  # the default number of steps visits each of these only twice
_FEWEST_HELD_OUT = 40  # fewer cannot tell two models apart


class HeldOut:
    """A sample of the data in random order, whose last `held` rows are held out.

    Attributes:
        rows: the sample, on this host.
        trained: how many of its rows come before the held-out ones.
        few: whether `has_few_rows`.
    """

    def __init__(self, data: TrainingSet, anchors: int, codewords: np.ndarray | None) -> None:
        numbers = data.sample(MOST_ROWS, ModelDraw.REFINEMENT)
        given = numbers[numbers < len(data) - data.guessed]  # guessed labels cannot judge a model
        held = min(len(given) // 5, max(500, len(given) // 20), 1000)
        self.held = held if held >= _FEWEST_HELD_OUT else 0
        self.trained, self.few = len(numbers) - self.held, has_few_rows(len(given), anchors)
        numbers = np.concatenate(
            [numbers[~np.isin(numbers, given[: self.held])], given[: self.held]]
        )
        self.rows, self._broadcast = data.subset(numbers, same_anchors=True), data.broadcast
        self._labels, self._codewords = self.rows.label_matrix(self.rows.labels), codewords

    def take(self, numbers: Any) -> Rows:
        return Rows(by_view(self.rows.features[numbers], self.rows.widths), self._labels[numbers])

    def sample(self, size: int) -> Rows:
        """Of the first `size` rows, on the device. Some may come twice, to fill a usual size."""
        numbers = np.arange(padded_size(min(len(self.rows), SAMPLE))) % size
        return jax.device_put(self.take(numbers))

    def scores(self, function: Any) -> np.ndarray:
        """`(2, held)`: each held-out row's score among trained rows, and among the other held-out.

        A user's database may hold either kind.
        """
        sample = self.sample(self.trained)
        numbers = padded(np.arange(self.trained, len(self.rows)), padded_size(self.held))
        queries = self.take(numbers)
        values = map_views(_values, function, queries.features, sample.features)
        counts = _counts(values, queries.labels, sample.labels, self.held, self._codewords)
        sizes = len(sample.labels), self.held
        by_direction = np.asarray(counts, float)[:, :, : self.held]
        scores = [list(map(scores_from_counts, each, sizes)) for each in by_direction]
        return self._broadcast(np.mean(scores, axis=0))


@jit
def _values(function: Any, queries: Array, sample: Array) -> list[Array]:
    return jnp.split(function(jnp.vstack([queries, sample])), [len(queries)])


@jit
def _counts(values: Any, labels: Any, theirs: Any, held: Array, codewords: Array | None) -> Array:
    """For each direction, the queries' counts among the sample and among the held-out rows."""
    fixed = None if codewords is None else [sum_by_row(x, codewords) for x in (labels, theirs)]
    counts = []
    for (queries, _), (others, sample) in directions(each_view(values), fixed):
        among_trained = query_counts(queries, labels, (sample, theirs))
        database = None if others is queries else (others, labels)
        counts.append([among_trained, query_counts(queries, labels, database, size=held)])
    return jnp.array(counts)

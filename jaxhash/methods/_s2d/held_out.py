"""The rows that `s2d-refine` trains on, and those that it holds out to compare its candidates."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhash.base.arrays import padded, padded_size
from jaxhash.base.compiling import jit
from jaxhash.base.draws import ModelDraw
from jaxhash.methods.refinement import SAMPLE, Rows
from jaxhash.retrieval.validation import query_counts, scores_from_counts
from jaxhash.training.descent import has_few_rows
from jaxhash.training.training_set import TrainingSet

MOST_ROWS = 150_000  # the default steps would meet each of these only twice
_FEWEST_HELD_OUT = 40  # fewer cannot tell two models apart


class HeldOut:
    """A sample of the data in random order, whose last `held` rows are held out.

    Attributes:
        rows: the sample, on this host.
        trained: how many of its rows come before the held-out ones.
        few: whether `has_few_rows`.
    """

    def __init__(self, data: TrainingSet, anchors: int) -> None:
        numbers = data.sample(MOST_ROWS, ModelDraw.REFINEMENT)
        given = numbers[numbers < len(data) - data.guessed]  # guessed labels cannot judge a model
        held = min(len(given) // 5, max(500, len(given) // 20), 2000)
        self.held = held if held >= _FEWEST_HELD_OUT else 0
        self.trained, self.few = len(numbers) - self.held, has_few_rows(len(given), anchors)
        numbers = np.concatenate(
            [numbers[~np.isin(numbers, given[: self.held])], given[: self.held]]
        )
        self.rows, self._agreed = data.subset(numbers, same_anchors=True), data.agreed
        self._labels = self.rows.label_matrix(self.rows.labels)

    def take(self, numbers: Any) -> Rows:
        return Rows(self.rows.features[numbers], self._labels[numbers])  # type: ignore[arg-type]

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
        values = _values(function, queries.features, sample.features)
        counts = _counts(*values, queries.labels, sample.labels, self.held)
        sizes = len(sample.features), self.held
        scores = map(scores_from_counts, np.asarray(counts, float)[:, : self.held], sizes)
        return self._agreed(np.stack(list(scores)))


@jit
def _values(function: Any, queries: Array, sample: Array) -> list[Array]:
    return jnp.split(function(jnp.vstack([queries, sample])), [len(queries)])


@jit
def _counts(queries: Array, sample: Array, labels: Any, theirs: Any, held: Array) -> Array:
    among_trained = query_counts(queries, labels, (sample, theirs))
    return jnp.stack([among_trained, query_counts(queries, labels, size=held)])

"""Which rows the S2D methods train on, where only some have a label."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxhash.base.compiling import jit
from jaxhash.base.draws import ModelDraw
from jaxhash.base.sharding import from_all_hosts
from jaxhash.data.labels import as_labels
from jaxhash.methods._s2d import soft, spreading
from jaxhash.retrieval.validation import query_scores
from jaxhash.solvers import kernel
from jaxhash.training.functions import HashFunction
from jaxhash.training.training_set import TrainingSet

_FEWEST_KNOWN = 50  # fewer cannot show a gain
_ANCHORS = 1000
_FOLDS = 4  # one of which is held out

Probe = Callable[[TrainingSet], HashFunction]


def with_guesses(data: TrainingSet, normalize: bool, probe: Probe) -> TrainingSet:
    """The labelled rows and others with guessed labels, or the labelled rows alone.

    Held-out labelled rows choose how far labels spread, and then retrieve one another under
    `probe`'s model of either set. The choice is made once, for all fits of `data`.
    """
    known, sizes = data.census
    worthwhile = _FEWEST_KNOWN <= known <= soft.MOST_ROWS // 2 and 4 * data.unlabelled >= known
    if not worthwhile or len(sizes) > soft.MOST_CLASSES:
        return data.labelled()
    name = "guesses", normalize
    if name not in data.notes:
        data.notes[name] = _guessed(data, normalize, probe)
    return data.notes[name] or data.labelled()


def _guessed(data: TrainingSet, normalize: bool, probe: Probe) -> TrainingSet | None:
    labelled = np.concatenate(from_all_hosts(data.labels.labelled, data.layout.mesh))
    rows, known = data.sample(len(data), ModelDraw.GUESSING), data.census[0]
    rows = rows[np.argsort(~labelled[rows], kind="stable")][: soft.MOST_ROWS]
    sample, held = data.subset(rows), known // _FOLDS
    features, labels = sample.features, sample.labels.dense()
    start = kernel.init(features[: min(known, _ANCHORS)], 1.0, normalize)
    graph = spreading.neighbours(features, normalize) if data.most_labels == 1 else None

    def guesses(first: int) -> np.ndarray:
        shown = labels & (np.arange(len(labels)) >= first)[:, None]
        found = spreading.guess(
            start, sample.device_features, jnp.asarray(shown, "f4"), graph, known
        )
        return data.agreed(np.array(found))

    def completed(guess: np.ndarray, first: int, last: int | None = None) -> TrainingSet:
        whole = np.vstack([labels[:known], guess[known:]])
        return data.like(features[first:last], as_labels(whole[first:last]))

    candidates = guesses(held)
    best = np.argmax((candidates[:, :held] & labels[:held]).sum((1, 2)))
    parts = completed(candidates[best], held, known), completed(candidates[best], held)
    asking = features[:held], labels[:held]
    without, with_them = data.agreed([_score(probe(part), *asking) for part in parts])
    if with_them <= without:
        return None
    chosen = completed(guesses(0)[best], 0)
    chosen.origin, chosen.guessed = rows, len(rows) - known
    return chosen


@jit
def _score(function: Any, features: jax.Array, labels: jax.Array) -> jax.Array:
    return query_scores(function(features), labels).mean()

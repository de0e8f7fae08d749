"""Which rows the S2D methods train on, where only some have a label."""

from collections.abc import Callable, Hashable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhash.base.arrays import padded, padded_size, trimmed_size
from jaxhash.base.compiling import jit
from jaxhash.base.draws import ModelDraw
from jaxhash.base.progress import finished
from jaxhash.base.sharding import from_all_hosts
from jaxhash.data.groups import hold_out
from jaxhash.data.labels import as_labels
from jaxhash.methods._s2d import soft, spreading
from jaxhash.methods.functions import HashFunction
from jaxhash.methods.training_set import TrainingSet
from jaxhash.retrieval.precision import query_counts, scores_from_counts
from jaxhash.solvers import kernel

_FEWEST_KNOWN = 50  # fewer cannot show a gain
_ANCHORS = 1000
_FOLDS = 4  # one of which is held out

Probe = Callable[[TrainingSet], HashFunction]


def with_guesses(data: TrainingSet, probe: Probe, kind: Hashable) -> TrainingSet:
    """The labelled rows and others with guessed labels, or the labelled rows alone.

    Held-out labelled rows choose how far labels spread, and then retrieve one another under
    `probe`'s model of either set. The choice is made once for each `kind` of probe, for all fits
    of `data`.
    """
    known, sizes = data.class_counts
    worthwhile = _FEWEST_KNOWN <= known <= soft.MOST_ROWS // 2 and 4 * data.unlabelled >= known
    if not worthwhile or len(sizes) > soft.MOST_CLASSES:
        return data.labelled()
    guessed = data.once(("guesses", data.normalize, kind), lambda: _guessed(data, probe))
    return guessed or data.labelled()


def _guessed(data: TrainingSet, probe: Probe) -> TrainingSet | None:
    labelled = np.concatenate(from_all_hosts(data.labels.labelled, data.mesh))
    rows, known = data.sample(len(data), ModelDraw.GUESSING), data.class_counts[0]
    rows = rows[np.argsort(~labelled[rows], kind="stable")][: soft.MOST_ROWS]
    sample = data.subset(rows)
    judges, _ = hold_out(np.arange(known), known // _FOLDS, sample.related, len(rows))
    if not len(judges):
        return None
    # Any other row of their groups has no label, so it can give none away.
    order = np.concatenate([judges, np.setdiff1d(np.arange(len(rows)), judges)])
    groups = None if sample.related is None else sample.related[order]
    rows, sample, held = rows[order], sample.subset(order), len(judges)
    features, labels = sample.features, sample.labels.dense()
    start = kernel.init(features[: min(trimmed_size(known), _ANCHORS)], 1.0, data.normalize)
    graph = spreading.neighbours(features, data.normalize) if data.most_labels == 1 else None
    backwards = (x[known - 1 :: -1].astype(np.float32) for x in (features, labels))  # held out last
    inputs = (padded(x, padded_size(known)) for x in backwards)
    own = soft.numbered(groups, np.arange(known)[::-1], padded_size(known))
    found = soft.classify(start, *inputs, known - held, known, own)

    def guesses(first: int) -> np.ndarray:
        shown = jnp.asarray(labels & (np.arange(len(labels)) >= first)[:, None], "f4")
        classifier = found.without_held_out if first else found.classifier
        matrices = spreading.guess(classifier, found.factor, sample.device_features, shown, graph)
        return data.broadcast(np.array(finished(matrices, "guessing labels")))

    def completed(
        guess: np.ndarray, first: int, last: int | None = None, **fields: Any
    ) -> TrainingSet:
        whole = np.vstack([labels[:known], guess[known:]])
        fields["groups"] = None if groups is None else groups[first:last]
        return data.like(features[first:last], as_labels(whole[first:last]), **fields)

    candidates = guesses(held)
    best = np.argmax((candidates[:, :held] & labels[:held]).sum((1, 2)))
    parts = (
        completed(candidates[best], held, known),
        completed(candidates[best], held, size=len(sample)),  # so the final fit shares its programs
    )
    asking = features[:held], labels[:held], np.arange(held) if groups is None else groups[:held]
    without, with_them = data.broadcast([_score(probe(x), *asking) for x in parts])
    if with_them <= without:
        return None
    return completed(guesses(0)[best], 0, origin=rows, guessed=len(rows) - known)


def _score(function: Any, features: np.ndarray, labels: np.ndarray, groups: np.ndarray) -> float:
    held = len(features)
    rows = (padded(x, padded_size(held)) for x in (features, labels, groups.astype(np.int32)))
    counts = np.asarray(_counts(function, *rows, held), float)
    return float(scores_from_counts(counts[:held], held).mean())


@jit
def _counts(function: Any, features: Array, labels: Array, groups: Array, held: Array) -> Array:
    return query_counts(function(features), labels, size=held, groups=groups)

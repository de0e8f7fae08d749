"""Which labels are wrong, by a model of how labels go wrong.

A classifier that has not seen a row gives the chances of its true class. A share of the labels is
then replaced, by a class that depends on the true one. Both parts are fitted to the given labels,
and Bayes' rule gives each row's true class from its scores and its label together.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxhash.base.arrays import dot, padded, padded_size, trimmed_size
from jaxhash.base.compiling import jit
from jaxhash.base.draws import ModelDraw
from jaxhash.base.errors import Caution, InputError
from jaxhash.base.progress import finished, reporter
from jaxhash.data.groups import first_rows
from jaxhash.data.labels import Labels
from jaxhash.methods._s2d import soft
from jaxhash.methods.functions import values_of
from jaxhash.methods.training_set import TrainingSet
from jaxhash.solvers import kernel

_ANCHORS = 1000
_SAMPLE = 10_240  # rows that the classifier learns from, or as many as give each class `_A_CLASS`
_A_CLASS, _FEWEST_A_CLASS = 20, 3
_ROWS_AT_ONCE = 4096
_NEGLIGIBLE = 0.005  # of the labels. So few are as likely the classifier's own errors.
_ROUNDS = 12  # of expectation maximisation
_MOST_WRONG = 0.8  # of the share that labels drawn at random would have
_EVIDENCE = 5.0  # the gain in log-likelihood below which no label is taken to be wrong
_PRIOR = 30.0  # errors that each class is taken to have made already, evenly among the others


class Noise(NamedTuple):
    """`softmax(factor · scores + bias)` gives the true class, and `confusion` then its label."""

    factor: Float[Array, ""]
    bias: Float[Array, " classes"]
    confusion: Float[Array, "true given"]

    def chances(self, scores: Array) -> Array:
        return jax.nn.softmax(self.factor * scores + self.bias[None])

    def joint(self, scores: Array, labels: Array) -> Array:
        """The chance of each true class together with the row's label. No label says nothing."""
        given = jnp.where(labels.any(1, keepdims=True), self.confusion.T[labels.argmax(1)], 1)
        return self.chances(scores) * given + 1e-30


@jit
def fit_noise(
    scores: Float[Array, "items classes"], labels: Float[Array, "items classes"]
) -> Noise:
    """The likeliest model. It starts from the best one in which errors go to any class alike."""
    weight, present = labels.sum(1, keepdims=True), labels.any(0)
    same = jnp.eye(len(present), dtype=scores.dtype)
    others, zero = (1 - same) * present[None], jnp.where(present, 0, -1e9).astype(scores.dtype)
    evenly = others / others.sum(1, keepdims=True)
    most = _MOST_WRONG * (1 - 1 / present.sum())
    rates, factors = jnp.linspace(1e-4, most, 40), jnp.geomspace(0.1, 200, 24)

    def even_fits(factor: Array) -> Array:
        right = (Noise(factor, zero, same).chances(scores) * labels).sum(1, keepdims=True)
        chance = (1 - rates[None]) * right + rates[None] * (1 - right) / (present.sum() - 1)
        return (weight * jnp.log(chance)).sum(0)

    def improved(noise: Noise, _: None) -> tuple[Noise, None]:
        truth = noise.joint(scores, labels)
        truth *= weight / truth.sum(1, keepdims=True)
        counts, expected = dot(truth.T, labels), (weight * noise.chances(scores)).sum(0)
        rate = jnp.maximum(1 - jnp.trace(counts) / weight.sum(), 1e-4)
        errors = counts * others + _PRIOR * evenly
        confusion = (1 - rate) * same + rate * errors / errors.sum(1, keepdims=True)
        bias = noise.bias + jnp.log((truth.sum(0) + 1) / (expected + 1))

        def likelihood(factor: Array) -> Array:
            return dot(
                weight[:, 0], jnp.log(Noise(factor, bias, confusion).joint(scores, labels).sum(1))
            )

        nearby = noise.factor * jnp.array([1, 0.87, 1.15], scores.dtype)
        return Noise(nearby[lax.map(likelihood, nearby).argmax()], bias, confusion), None

    # A classifier that is unsure and one that is sure of much-changed labels can fit about as well.
    fits = lax.map(even_fits, factors).at[:, 0].add(_EVIDENCE)
    row, column = jnp.unravel_index(fits.argmax(), fits.shape)
    start = Noise(factors[row], zero, (1 - rates[column]) * same + rates[column] * evenly)
    return lax.scan(improved, start, length=_ROUNDS)[0]


@jit
def _judged(noise: Noise, scores: Array, labels: Array) -> tuple[Array, Array]:
    joint = noise.joint(scores, labels)
    return labels.sum(1) * (joint * (1 - labels)).sum(1) / joint.sum(1), joint.argmax(1)


def _why_not(data: TrainingSet) -> str | None:
    """Why these labels cannot be checked, if they cannot."""
    known, sizes = data.class_counts
    if np.count_nonzero(sizes) < 2:
        return "they are missing, or hold a single class"
    if data.most_labels > 1:
        return "it needs one label a row, and some rows have several"
    if len(sizes) > soft.MOST_CLASSES:
        return f"it takes at most {soft.MOST_CLASSES:,} classes, and there are {len(sizes):,}"
    if known < _FEWEST_A_CLASS * np.count_nonzero(sizes):
        return f"the classes have fewer than {_FEWEST_A_CLASS} rows on average"
    if data.mesh is not None and data.mesh.is_multi_process:
        return "it needs all the rows on one host"
    return None


def doubts(data: TrainingSet) -> tuple[np.ndarray, np.ndarray, float]:
    """Each row's chance of a wrong label, its likeliest class's column, and the share wrong."""
    if reason := _why_not(data):
        raise InputError(f"the labels cannot be checked: {reason}")
    return data.once(("doubts", data.normalize), lambda: _doubts(data))


def _doubts(data: TrainingSet) -> tuple[np.ndarray, np.ndarray, float]:
    """The classifier learns from a sample of whole groups. Several views' scores are averaged."""
    shuffled = data.sample(len(data), ModelDraw.DOUBTS)
    shuffled = shuffled[data.labels.labelled[shuffled]]
    groups = data.related
    count = min(max(_SAMPLE, _A_CLASS * data.labels.classes), soft.MOST_ROWS)
    taught = shuffled[np.isin(shuffled, first_rows(shuffled, count, groups))][: soft.MOST_ROWS]

    def padded_rows(view: TrainingSet, rows: np.ndarray) -> np.ndarray:
        return padded(np.asarray(view.fetch(rows), np.float32), padded_size(len(rows)))

    def labels_of(rows: np.ndarray) -> np.ndarray:
        return padded(data.labels[rows].dense().astype(np.float32), padded_size(len(rows)))

    found, labels = [], labels_of(taught)
    for view in data.views:
        features, own = padded_rows(view, taught), soft.numbered(groups, taught, len(labels))
        anchors = features[: min(trimmed_size(len(taught)), _ANCHORS)]
        start = kernel.init(anchors, 1.0, view.normalize)
        found.append(soft.classify(start, features, labels, len(taught), len(taught), own))
    scores: Any = sum(each.scores for each in found) / len(found)
    noise = finished(fit_noise(scores, labels), "checking labels")
    doubt, suggested = np.zeros(len(data), np.float32), np.zeros(len(data), int)

    def judge(rows: np.ndarray, scores: Any) -> None:
        judged = jax.device_get(_judged(noise, scores, labels_of(rows)))
        doubt[rows], suggested[rows] = (each[: len(rows)] for each in judged)

    judge(taught, scores)
    rest = np.setdiff1d(np.arange(len(data)), taught)
    for first in range(0, len(rest), _ROWS_AT_ONCE):
        rows, pairs = rest[first : first + _ROWS_AT_ONCE], zip(found, data.views, strict=True)
        judge(
            rows, sum(values_of(x.classifier, padded_rows(y, rows)) for x, y in pairs) / len(found)
        )
    return doubt, suggested, float(doubt[shuffled].mean())


def corrected(data: TrainingSet) -> TrainingSet:
    """The same rows, each with its likeliest class. A row with no label still has none."""

    def make() -> TrainingSet:
        _, suggested, rate = doubts(data)
        if rate < _NEGLIGIBLE:
            return data
        columns = np.where(data.labels.labelled, suggested, -1)
        changed, known = np.sum(columns != data.labels.first), data.class_counts[0]
        reporter(None)(Caution(f"training with {changed:,} of the {known:,} labels corrected"))
        matrix = Labels.from_columns(columns[:, None], data.labels.classes).matrix
        return replace(data, labels=replace(data.labels, matrix=matrix), _known={})

    return data.alike(data.once(("corrected", data.normalize), make))

"""`s2d-open` as a method: learn a metric, with its choices made on classes that are left out."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhash.base.arrays import dot
from jaxhash.base.blocks import streaming
from jaxhash.base.compiling import jit
from jaxhash.base.draws import ModelDraw
from jaxhash.base.label_matrix import LabelMatrix
from jaxhash.base.sharding import to_host
from jaxhash.data.labels import Labels
from jaxhash.methods._s2d import metric, pairs
from jaxhash.methods.define import define_method
from jaxhash.methods.descent import BATCH, floats_drawn
from jaxhash.methods.memory import Memory, for_labels, for_layer, for_rows
from jaxhash.methods.method import Trained
from jaxhash.methods.options import Settings
from jaxhash.methods.training_set import TrainingSet
from jaxhash.retrieval.precision import query_scores

_SAMPLE = 30_000  # labelled rows for all but the scatter, which is of every row
_SHRINKAGES = (0.02, 0.1, 0.4, 1.6, 8.0)
_USUAL_SHRINKAGE = 0.4
# A few left-out classes are a noisy guide, so they must show a clear gain, as a share of the score.
_SHRINKAGE_PENALTY = 0.003  # times the squared log of the ratio to the usual shrinkage
_DESCENT_MARGIN = 0.03  # for leaving out the descent
_FEWEST_TO_REFUSE = 5  # left-out classes. With fewer, their verdict on the descent is chance.
_LEFT_OUT = 4  # one class in this many is left out
_FEWEST_ROWS = 50
_JUDGED_ROWS, _QUERIES = 4096, 2048
_PLANES = 256  # random hyperplanes, whose bits approximate the cosine


class _Choice(NamedTuple):
    shrinkage: float
    of_all: int = 0  # whether unlabelled rows count towards the directions of most variance
    descend: bool = False


def _memory(data: TrainingSet, bits: int, settings: Settings) -> Memory:
    copied = 4 * min(len(data), _SAMPLE) + 2 * data.labels.classes  # the sample, and class means
    fixed = copied * data.features.shape[1] + 2 * floats_drawn(settings["steps"])
    return for_rows(data, 0) + for_layer(data) + for_labels(data) + Memory(fixed=fixed)


@define_method(
    "S2D-open",
    name="s2d-open",
    version="2",
    linear=True,
    mesh=True,
    streams=True,
    sparse_labels=True,
    memory=_memory,
    choose_rows=lambda key, data, settings: data,
    for_views=pairs.pairs,
)
def open_set(
    key: Array,
    data: TrainingSet,
    bits: int,
    *,
    shrinkage: pairs.Shrinkage = None,
    learning_rate: pairs.LearningRate = 3e-4,
    noise: pairs.Noise = 0.3,
    steps: pairs.Steps = 400,
) -> Trained:
    descent: dict[str, Any] = {"steps": steps, "learning_rate": learning_rate, "noise": noise}
    labelled = data.labelled()
    sample = labelled.subset(labelled.sample_by_class(_SAMPLE, ModelDraw.METRIC))
    choice = _choose(key, data, sample, bits, shrinkage, descent)
    found = _scatter(data, bits)
    basis = metric.whitening(found, choice.shrinkage, choice.of_all)
    projection = metric.quantised(key, found, basis, sample.device_features, bits)
    losses: Any = np.zeros(0)
    if choice.descend:
        projection, losses = _descend(key, sample, found, basis, projection, **descent)
    history = {"shrinkage": choice.shrinkage, "kept": choice.descend, "loss": losses}
    return Trained(metric.as_function(found, basis, projection), history=history)


def class_codewords(key: Array, data: TrainingSet, bits: int, runs: int) -> Array:
    """`(runs, classes, bits)`: the class means under the metric, with a rotation for each run."""
    found = _scatter(data, bits)
    basis = metric.whitening(found, _USUAL_SHRINKAGE, 0)
    sample = data.fetch(data.sample(_JUDGED_ROWS, ModelDraw.METRIC))
    keys = jax.random.split(key, runs)
    rotations = [metric.quantised(each, found, basis, sample, bits) for each in keys]
    return dot(dot(found.means, basis), jnp.stack(rotations))


def _scatter(data: TrainingSet, bits: int) -> metric.Scatter:
    with streaming(data.streamed):
        found = metric.scatter(*data.matrices(), data.normalize, bits, partly=data.unlabelled > 0)
    return found if data.mesh is None else jax.device_put(to_host(found))


def _choose(
    key: Array,
    data: TrainingSet,
    sample: TrainingSet,
    bits: int,
    shrinkage: float | None,
    descent: dict[str, Any],
) -> _Choice:
    """Choose the settings that retrieve best among classes left out of training."""
    present = data.generator(ModelDraw.METRIC).permutation(np.flatnonzero(sample.labels.sizes))
    unseen = sample.labels.only(present[: max(len(present) // _LEFT_OUT, 2)])
    shown, judged = np.flatnonzero(~unseen.labelled), np.flatnonzero(unseen.labelled)
    if len(present) < _LEFT_OUT or min(len(shown), len(judged)) < _FEWEST_ROWS:
        return _Choice(shrinkage or _USUAL_SHRINKAGE)
    left_out = data.like(sample.features[judged], unseen[judged])
    left_out = left_out.subset(left_out.sample_by_class(_JUDGED_ROWS, ModelDraw.METRIC))
    asking, inner = (left_out.device_features, left_out.device_labels), sample.subset(shown)
    found = _scatter(_with_unlabelled(inner, data), bits)

    shrinkages = _SHRINKAGES if shrinkage is None else (shrinkage,)
    choices = [
        _Choice(x, of_all) for of_all in range(1 + bool(data.unlabelled)) for x in shrinkages
    ]
    bases = [metric.whitening(found, choice.shrinkage, choice.of_all) for choice in choices]
    planes = jax.random.normal(key, (min(bits, bases[0].shape[1]), _PLANES))
    scores = data.broadcast(np.array([_score(found, x[:, :bits], planes, *asking) for x in bases]))
    best = np.argmax(
        scores * (1 - _SHRINKAGE_PENALTY * np.log([x[0] / _USUAL_SHRINKAGE for x in choices]) ** 2)
    )

    if len(present) // _LEFT_OUT < _FEWEST_TO_REFUSE:
        return choices[best]._replace(descend=True)
    start = metric.quantised(key, found, bases[best], inner.device_features, bits)
    moved, _ = _descend(key, inner, found, bases[best], start, **descent)
    before, after = data.broadcast([_score(found, bases[best], x, *asking) for x in (start, moved)])
    return choices[best]._replace(descend=bool(after > (1 - _DESCENT_MARGIN) * before))


def _with_unlabelled(inner: TrainingSet, data: TrainingSet) -> TrainingSet:
    if not data.unlabelled:
        return inner
    others = data.subset(data.sample(_SAMPLE, ModelDraw.METRIC))
    features = np.vstack([inner.features, others.features[~others.labels.labelled]])
    columns = inner.labels.columns()
    columns = np.pad(columns, ((0, len(features) - len(columns)), (0, 0)), constant_values=-1)
    return data.like(features, Labels.from_columns(columns, inner.labels.classes))


def _descend(
    key: Array,
    rows: TrainingSet,
    found: metric.Scatter,
    basis: Array,
    start: Array,
    steps: int,
    learning_rate: float,
    noise: float,
) -> tuple[Array, Array]:
    """Every class that has two rows is drawn equally often."""
    members, generator = rows.labels.matrix.tocsc(), rows.generator(ModelDraw.PAIRS)
    sizes = np.diff(members.indptr)
    if sizes.max() < 2:
        return start, jnp.zeros(0)
    classes = generator.choice(np.flatnonzero(sizes > 1), (steps, BATCH // 2))
    first = generator.integers(sizes[classes])
    second = (first + generator.integers(1, sizes[classes])) % sizes[classes]
    drawn = members.indices[members.indptr[classes][:, None] + np.stack([first, second], axis=1)]
    whitened = dot(metric.centred(found, rows.device_features), basis)
    drawn = drawn.astype(np.int32)
    return metric.adjusted(key, whitened, rows.device_labels, drawn, start, learning_rate, noise)


@jit
def _score(
    found: metric.Scatter, basis: Array, projection: Array, features: Array, labels: LabelMatrix
) -> Array:
    values = metric.as_function(found, basis, projection)(features)
    return query_scores(values, labels, queries=_QUERIES).mean()

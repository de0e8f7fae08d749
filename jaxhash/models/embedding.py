"""What a model's values say beyond their signs: soft codes, and vectors for any vector store.

A soft code is `t = tanh(3 v / s)`, where v is `project`'s values and s is their root mean square on
the training rows. A bit that the model is unsure of is then near zero, and counts for little.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from jaxhash.base.archive import fingerprint
from jaxhash.base.arrays import namespace, pack_signs
from jaxhash.base.checks import FeaturesLike, LabelsLike, check_same_rows
from jaxhash.base.draws import ModelDraw
from jaxhash.base.errors import InputError, warn
from jaxhash.base.memory import check_fits
from jaxhash.base.scaling import scale_rows, unit_rows
from jaxhash.base.text import some
from jaxhash.data import Dataset
from jaxhash.data.labels import Label, Labels, as_item_labels
from jaxhash.methods.training_set import TrainingSet
from jaxhash.models.compatible import class_codewords
from jaxhash.models.model import (
    Geometry,
    Model,
    ModelInput,
    TrainingSummary,
    once_for_each_model,
    project,
    project_chunk,
)
from jaxhash.solvers.kernel import KernelMap

AXES = 96  # principal axes that a model keeps, along which a collection draws its shortlist
_SHARPNESS = 3.0
_CODE_WEIGHT = 0.75  # of the soft codes in `embed`, relative to the spread of the rows
_SAMPLE = 2048, 8, 20_000  # rows: the fewest, how many for each class, and the most
_AXES_SAMPLE = 1 << 21  # values
_RADIUS = 2.0  # of the sphere that unscaled rows are wrapped onto, in deviations of the rows
_LEAST_SPREAD = 1e-4  # of rows at unit length. With less, float32 rounds all their cosines to 1.
_LARGE_BATCH = 100  # labelled items, among which a disagreement is no accident
_TOWARDS_CHANCE = 0.6  # of the way from the training rows' disagreement, at which we refuse


def embed(
    model: Model,
    features: FeaturesLike | Dataset,
    labels: LabelsLike | Iterable[Iterable[int | str]] | None = None,
) -> NDArray[np.float32]:
    """One vector for each row, whose inner products rank nearly as a `Collection` does.

    Put the items' vectors in any vector store, and search it by **inner product** with a query's.
    A store's cosine is not the same, and ranks worse. The vector is the row at unit length, and
    then its soft code. If the model does not scale rows to unit length, they are wrapped onto a
    sphere instead, which takes one more column.

    Args:
        model: from `fit` or `load`.
        features: `(items, model.dimensions)` real numbers, as for `encode`.
        labels: the stored items' labels, if you trust them, in any form that `Collection.add`
            takes. An item then gets the code of its classes in place of the predicted one. Labels
            that the model does not know are ignored. A `Dataset`'s own labels are not used.

    Returns:
        float32 `(items, model.dimensions + model.bits)`. Under `jit`, it is traced.

    Raises:
        InputError: the features or the labels cannot be used, or the result would not fit in
            memory.

    >>> import jaxhash
    >>> data = jaxhash.load_dataset("digits")
    >>> vectors = embed(jaxhash.fit(0, data, bits=12, anchors=50), data.features)
    >>> vectors.shape
    (1797, 76)
    >>> data.labels[np.argsort(vectors @ -vectors[7])[:3]].tolist()  # the nearest to a 7
    [7, 7, 7]
    """
    if any(isinstance(array, jax.core.Tracer) for array in jax.tree.leaves(model)):
        raise InputError("embed's model cannot be an argument of jit: close over it instead")
    given, geometry, trusted = ModelInput(model, features), Geometry.of(model), None
    if isinstance(features, jax.core.Tracer):
        if labels is not None:
            raise InputError("under jit, embed takes no labels")
        codes = soft_codes(model, project(model, given[:]))
        return joined(model, geometry, geometry.scaled(given[:]), codes)
    if labels is not None:
        parsed = as_item_labels(labels, 2 if len(check_knows_classes(model).classes) == 2 else 0)
        check_same_rows(len(given), "the features", len(parsed), "the labels")
        names = parsed.named(features.classes if isinstance(features, Dataset) else None)
        trusted = TrustedLabels(model, names.matrix, names.class_names())
    width = model.dimensions + (not unit_rows(geometry.normalize)) + model.bits
    check_fits(4 * len(given) * width, f"{len(given):,} vectors", "take fewer rows at a time")
    vectors = np.empty((len(given), width), np.float32)
    for place, rows in given.chunks():
        codes = soft_codes(model, project_chunk(model, rows, len(given)))
        codes = codes if trusted is None else trusted.applied(codes, place)
        vectors[place] = joined(model, geometry, geometry.scaled(rows), codes)
    if trusted is not None:
        trusted.check_agreement()
    return vectors


def joined(model: Model, geometry: Geometry, scaled: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """`embed`'s vectors, from scaled rows and their soft codes."""
    xp, spread = namespace(scaled), _spread(model, geometry)
    if not unit_rows(geometry.normalize) or spread < _LEAST_SPREAD:
        # Near the centre, the cosine on this sphere falls with the squared Euclidean distance.
        centred, height = scaled - geometry.centre[None], np.float32(_RADIUS * spread**0.5)
        if unit_rows(geometry.normalize):  # such rows hardly vary along their centre's direction
            lifted = centred + height * geometry.centre[None]
        else:
            lifted = xp.hstack([centred, xp.full_like(centred[:, :1], height)])
        scaled, spread = scale_rows(lifted, np.array(True)), 1 / (1 + _RADIUS**2)
    return xp.hstack([scaled, np.float32((_CODE_WEIGHT * spread / model.bits) ** 0.5) * codes])


def soft_codes(model: Model, values: np.ndarray) -> np.ndarray:
    """t, from −1 to 1. Where the model has no summary, s is that of each row's own values."""
    xp = namespace(values)
    if model.summary is None:
        scale = xp.sqrt(xp.mean(xp.square(values), axis=1, keepdims=True))
        return xp.tanh(_SHARPNESS * values / xp.maximum(scale, np.float32(1e-30)))
    return xp.tanh(values * np.float32(_SHARPNESS / _scales(model)[0]))


def principal_axes(model: Model) -> np.ndarray | None:
    """`(features, axes)`, of the training rows or else of the anchors, if the model has either."""
    if model.summary is not None:
        return np.asarray(model.summary.axes)
    kernel = kernel_of(model)
    return None if kernel is None else _axes(np.asarray(kernel.anchors))


def _spread(model: Model, geometry: Geometry) -> float:
    """The total variance of the scaled training rows, or the best estimate that the model holds."""
    if model.summary is not None:
        return _scales(model)[1]
    if unit_rows(geometry.normalize):
        return max(1 - float(geometry.centre @ geometry.centre), 1e-6)
    kernel = kernel_of(model)
    return float(model.dimensions if kernel is None else np.var(kernel.anchors, axis=0).sum())


@once_for_each_model
def _scales(model: Model) -> tuple[float, ...]:
    """The summary's two numbers, read from the device."""
    assert model.summary is not None
    return tuple(np.asarray(x).item() for x in (model.summary.value_scale, model.summary.spread))


def kernel_of(model: Model) -> KernelMap | None:
    parts = jax.tree.leaves(model.function, lambda part: isinstance(part, KernelMap))
    return next((part for part in parts if isinstance(part, KernelMap)), None)


class TrustedLabels:
    """Puts the codes of items' classes in place of their predicted ones, a chunk at a time."""

    def __init__(self, model: Model, matrix: sparse.csr_array, names: Sequence[Label]) -> None:
        """The `matrix` has a row for each item, and a column for each of the `names`."""
        self._summary = summary = check_knows_classes(model)
        self._codewords = Codewords(summary, names)
        if matrix.nnz and not self._codewords.known[matrix.indices].any():
            warn(
                f"the model knows none of the labels ({some(names)}), so they do not affect the "
                f"ranking: its classes are {some(summary.classes)}"
            )
        self._matrix, self._items, self._disagreement = matrix, 0, 0.0

    def applied(self, codes: np.ndarray, rows: slice) -> np.ndarray:
        sums = self._codewords.sums(self._matrix[rows])
        labelled: Any = sums.any(1)
        self._items += int(labelled.sum())
        self._disagreement += ((sums >= 0) != (codes >= 0))[labelled].mean(1).sum()
        return np.where(labelled[:, None], np.where(sums >= 0, 1, -1).astype(np.float32), codes)

    def check_agreement(self) -> None:
        """Refuse labels that fit the rows little better than shuffled ones would."""
        trained, chance = np.asarray(self._summary.disagreement).tolist()
        found = self._disagreement / max(self._items, 1)
        if self._items >= _LARGE_BATCH and found > trained + _TOWARDS_CHANCE * (chance - trained):
            raise InputError(
                f"the labels of these {self._items:,} items disagree with the model in {found:.0%} "
                f"of their bits, against {trained:.0%} in training and {chance:.0%} for shuffled "
                "labels: check that they are in the order of the rows, and numbered as in "
                "training, or do not trust them"
            )


class Codewords:
    """The codes that a model learned for some labels, which may be its classes' names or ids."""

    def __init__(self, summary: TrainingSummary, names: Sequence[Label]) -> None:
        words = np.pad(np.asarray(summary.codewords), ((0, 1), (0, 0)))  # the last is for no class

        def matched(classes: Sequence[str]) -> np.ndarray:
            places = {name: place for place, name in enumerate(classes)}
            return words[np.array([places.get(str(name), -1) for name in names], int)]

        self._by_name, self._by_id = matched(summary.classes), matched(summary.class_ids)
        self.known: Any = self._by_name.any(1) | self._by_id.any(1)

    def sums(self, matrix: sparse.csr_array) -> np.ndarray:
        """Over each row's labels. Beside a class's name, a number is only a tag."""
        named = matrix @ self._by_name
        return np.where(named.any(1, keepdims=True), named, matrix @ self._by_id)


def check_knows_classes(model: Model) -> TrainingSummary:
    if model.summary is None or not model.summary.classes:
        raise InputError(
            "this model has no record of its classes, so labels cannot set the items' codes: it "
            "was fitted without labels or by an earlier release, so fit it again with labels"
        )
    return model.summary


def summarise(
    model: Model,
    data: TrainingSet,
    codes: np.ndarray | None,
    names: Sequence[Label],
    ids: Sequence[Label],
) -> TrainingSummary:
    """From a sample of the training rows, their learned `codes` if any, and the classes' names."""
    fewest, each, most = _SAMPLE
    rows = data.sample(int(np.clip(each * data.labels.classes, fewest, most)), ModelDraw.SUMMARY)
    sample, geometry = data.subset(rows), Geometry.of(model)
    values = project(model, sample.features)

    def spread_and_axes() -> tuple[float, np.ndarray]:
        scaled = geometry.scaled(sample.features[: max(_AXES_SAMPLE // model.dimensions, 256)])
        return max(scaled.var(0, dtype=np.float64).sum(), 1e-30), _axes(scaled)

    shape = data.once(("axes", fingerprint(*jax.tree.leaves(geometry.normalize))), spread_and_axes)
    present = np.flatnonzero(data.class_counts[1])
    rare = _rows_of_classes(data.all_labels, present[sample.labels.sizes[present] == 0])
    rows = np.concatenate([rows, rare])
    if codes is None:
        packed = pack_signs(
            np.vstack([values, project(model, data.fetch(rare))]) if len(rare) else values
        )
    labels = data.all_labels.matrix[rows][:, present]
    codewords = class_codewords(packed if codes is None else codes[rows], model.bits, labels)
    sums = labels[: len(values)] @ codewords
    wanted, predicted = (x[sample.labels.labelled] >= 0 for x in (sums, values))
    # The sample is in random order, so each row's neighbour in it has labels by chance.
    disagreement = [
        np.sum(np.roll(wanted, x, 0) != predicted) / max(wanted.size, 1) for x in (0, 1)
    ]
    scale = max(np.sqrt(np.mean(np.square(values, dtype=np.float64))), 1e-30)
    arrays: Any = [np.asarray(x, np.float32) for x in (scale, *shape, codewords, disagreement)]
    classes = (tuple(str(each[place]) for place in present.tolist()) for each in (names, ids))
    fields: list[Any] = [*jax.device_put(data.broadcast(arrays)), *classes]
    return TrainingSummary(*fields)


def _rows_of_classes(labels: Labels, classes: np.ndarray) -> np.ndarray:
    """A few rows of each of these classes, which a sample has missed."""
    if not len(classes):
        return classes
    members = labels.matrix[:, classes].tocsc()
    each = np.clip(_SAMPLE[2] // len(classes), 1, _SAMPLE[1])
    places = np.arange(members.nnz) - np.repeat(members.indptr[:-1], np.diff(members.indptr))
    return np.unique(members.indices[places < each])


def _axes(rows: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the strongest directions, by subspace iteration."""
    centred = rows - rows.mean(0)
    centred /= max(np.abs(centred).max(), 1e-30)
    shape = rows.shape[1], min(AXES, *rows.shape)
    basis = np.random.default_rng(0).standard_normal(shape, np.float32)
    for _ in range(3):
        basis = np.linalg.qr(centred.T @ (centred @ basis))[0]
    return basis

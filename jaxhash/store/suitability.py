"""Whether a model, codes or queries suit the stored items, tested on a sample of them.

A fingerprint says only that two models descend from the same codes. They may still give a class
different codes, if each added it on its own or if the classes were renumbered.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxhash.base.arrays import unpack_signs
from jaxhash.base.errors import InputError, message, warn
from jaxhash.base.scaling import Scaling
from jaxhash.base.text import some
from jaxhash.data import Dataset
from jaxhash.models.compatible import own_fingerprint
from jaxhash.models.embedding import Codewords, kernel_of
from jaxhash.models.model import Geometry, Model, ModelInput, encode, project
from jaxhash.store.records import Records
from jaxhash.store.state import State
from jaxhash.store.two_stage import TwoStage

_SAMPLE, _SAMPLE_VALUES = 8192, 1 << 22  # the most items, and the most of their features
_FEWEST = 20  # items on each side, by which a class is judged. Smaller ones are judged together.
_LEAST_AGREEMENT = 0.35  # of two codes of one class, where 1 is the same code and 0 is chance
_SAME_PLACE = 0.75  # the same, from which on a code counts as a stored one
_LEAST_SHARE = 0.02  # of the items, in classes that disagree
_USUAL_SAMPLE, _FEWEST_USUAL = 1024, 100  # items, of which half set the axes and half the limit
_AXES = 24
_MARGINS, _SMALL_BATCH = (3.0, 1.25), 10  # on that limit, for fewer queries than this and for more
_ADVICE = "check that both number their classes alike, and that the model is the latest one"
_OTHER_VIEW = message("if they are of another view, pass that view's model as {model}")


class Inspector:
    """A collection's checks. Each look at the items is repeated when their number has doubled."""

    def __init__(self, model: Model, search: TwoStage) -> None:
        self._model, self._search, self._looks = model, search, dict[tuple[str, int], Any]()

    def check_model(self, state: State, model: Model, same_features: bool | None) -> None:
        """Refuse a `model` that would give the stored items other codes than they have."""
        places = _sample(state, min(_SAMPLE, _SAMPLE_VALUES // self._model.dimensions))
        stored = unpack_signs(state.codes_at(places), state.header.bits)
        records = state.records(places)
        has_rows = bool(self._search.detail and same_features and len(places))
        has_rows &= _can_feed(self._search.geometry, model)
        if has_rows:
            values = project(model, self._search.geometry.unscaled(self._rows(state, places)))
        else:
            values = self._codes_of_classes(model, records)
        judged = values.any(1)
        theirs = np.sign(values[judged]), records._replace(numbers=records.numbers[judged])
        if moved := _moved_classes(stored, records, *theirs):
            raise InputError(
                f"this model gives other codes to the stored classes {some(moved)}: {_ADVICE}"
            )
        if has_rows:  # they may have no labels
            _check_rows(stored, values)
        elif same_features is not False and len(places):
            self._check_on_anchors(model, stored)

    def check_queries(self, state: State, model: Model | None, features: Any) -> None:
        """Refuse another `model` that does not suit the items. Odd queries only get a warning."""
        if model is not None:
            self._once(state, own_fingerprint(model), lambda: self.check_model(state, model, False))
        elif not (state.rows.count and len(given := ModelInput(self._model, features))):
            return
        elif self._are_unusual(state, given):
            warn("these queries are unlike the stored items: " + _OTHER_VIEW)
        elif isinstance(features, Dataset) and features.labels is not None:
            part = features.select(slice(None, None, -(-len(given) // _SAMPLE)))
            records = Records.of(len(part.features), None, part.labels, part.classes)
            if moved := _moved_codes(state, encode(self._model, part), records):
                fault = f"the queries do not suit the stored codes of the classes {some(moved)}: "
                warn(fault + _OTHER_VIEW)

    def _once(self, state: State, name: str, look: Callable[[], Any]) -> Any:
        if (key := (name, state.rows.count.bit_length())) not in self._looks:
            self._looks[key] = look()
        return self._looks[key]

    def _rows(self, state: State, places: np.ndarray) -> np.ndarray:
        return np.vstack([rows for rows, _ in self._search.restored(state.rows, places)])

    def _are_unusual(self, state: State, given: ModelInput) -> bool:
        size = min(_USUAL_SAMPLE, _SAMPLE_VALUES // self._model.dimensions)
        if not self._search.detail or min(size, state.rows.count) < _FEWEST_USUAL:
            return False
        usual = self._once(
            state, "", lambda: _UsualRows.of(self._rows(state, _sample(state, size)))
        )
        return usual.exclude(self._search.geometry.scaled(next(given.chunks(size))[1]))

    def _codes_of_classes(self, model: Model, records: Records) -> np.ndarray:
        """The values that `model` learned for these items' classes, or zeros if it knows none."""
        matrix, names = records.label_matrix()
        if not (model.summary and model.summary.classes):
            return np.zeros((len(records.numbers), model.bits))
        if self._model.summary:
            before, now = (Codewords(x, names).known for x in (self._model.summary, model.summary))
            is_lost = before & ~now
            if matrix[:, is_lost].nnz > _LEAST_SHARE * matrix.nnz:
                lost = some([names[column] for column in np.flatnonzero(is_lost)])
                raise InputError(
                    f"this model was not trained on the stored classes {lost}: train on them too, "
                    f"or remove their items, and {_ADVICE}"
                )
        return Codewords(model.summary, names).sums(matrix)

    def _check_on_anchors(self, model: Model, stored: np.ndarray) -> None:
        """If no features are stored, our own model's anchors can stand in for the items."""
        own, kernel, geometry = self._model, kernel_of(self._model), Geometry.of(self._model)
        if kernel is not None and own.dimensions == model.dimensions and _can_feed(geometry, model):
            rows = geometry.unscaled(np.asarray(kernel.anchors))
            signs = np.sign(project(own, rows))
            nearest = (signs @ stored.T).max(1)
            is_stored = nearest >= _SAME_PLACE * own.bits  # others are free to move
            advice = message(". If it takes other features, pass {same_features:False}")
            _check_rows(signs[is_stored], project(model, rows)[is_stored], advice)


def _can_feed(geometry: Geometry, model: Model) -> bool:
    """Whether rows that were kept in this geometry are enough for the model. Some lack a length."""

    def is_plain_unit(normalize: Any) -> bool:
        return not isinstance(normalize, Scaling) and bool(normalize)

    return not is_plain_unit(geometry.normalize) or is_plain_unit(Geometry.of(model).normalize)


def check_codes(state: State, codes: np.ndarray, records: Records, what: str) -> None:
    """Refuse packed codes of labelled items that are not where their classes' stored ones are."""
    if moved := _moved_codes(state, codes, records):
        fault = "{} do not suit the stored codes of the classes {}: {}, or pass {labels:none}"
        raise InputError(message(fault, what, some(moved), _ADVICE))


def _moved_codes(state: State, codes: np.ndarray, records: Records) -> list[str]:
    if len(codes) < _FEWEST:
        return []
    step, places = -(-len(codes) // _SAMPLE), _sample(state, _SAMPLE)
    stored = unpack_signs(state.codes_at(places), state.header.bits), state.records(places)
    theirs = (
        unpack_signs(codes[::step], state.header.bits),
        records._replace(numbers=records.numbers[::step]),
    )
    return _moved_classes(*stored, *theirs)


def _sample(state: State, most: int) -> np.ndarray:
    """The places of some items, in random order."""
    places = state.rows.rows_of(state.rows.mask())
    return np.random.default_rng(0).choice(places, min(most, len(places)), replace=False)


def _check_rows(signs: np.ndarray, values: np.ndarray, more: str = "") -> None:
    if len(signs) >= _FEWEST and (agreement := np.mean(signs * np.sign(values))) < _LEAST_AGREEMENT:
        share = f"{(1 - agreement) / 2:.0%}"
        raise InputError(
            f"this model changes {share} of the bits of the old model's codes: {_ADVICE}" + more
        )


def _moved_classes(
    stored: np.ndarray, stored_records: Records, signs: np.ndarray, records: Records
) -> list[str]:
    """The classes whose mean ±1 codes differ on the two sides, if they hold enough items."""
    (first, names), (second, others) = stored_records.label_matrix(), records.label_matrix()
    texts = np.array(names, str), np.array(others, str)
    shared, ours, theirs = np.intersect1d(*texts, return_indices=True)
    first, second = first[:, ours].T, second[:, theirs].T
    sizes, sums = np.minimum(first.sum(1), second.sum(1)), first @ stored
    groups = np.where(sizes >= _FEWEST, np.arange(len(sizes)), len(sizes))
    # A bit counts as much as the class's stored items agree on it.
    found = (sums * np.sign(second @ signs)).sum(1), np.abs(sums).sum(1)
    agreement, most = (np.bincount(groups, x * (sizes > 0))[groups] for x in found)
    is_judged = (np.bincount(groups, sizes)[groups] >= _FEWEST) & (sizes > 0)
    is_judged &= np.abs(sums).mean(1) > _LEAST_AGREEMENT * first.sum(1)  # it has a code of its own
    has_moved = is_judged & (agreement < _LEAST_AGREEMENT * most)
    return shared[has_moved].tolist() if sizes[has_moved].sum() > _LEAST_SHARE * sizes.sum() else []


class _UsualRows(NamedTuple):
    """Where the stored features lie: their mean, and their spread along and across a few axes."""

    mean: np.ndarray
    axes: np.ndarray  # (features, axes)
    variances: np.ndarray  # along them, and last the total across them
    limit: float = np.inf  # of `_scores`, which nine stored items in ten stay below

    @classmethod
    def of(cls, rows: np.ndarray) -> "_UsualRows":
        """From a sample of the stored rows, in random order."""
        first, second = np.array_split(rows, 2)
        directions = np.linalg.svd(first - first.mean(0), full_matrices=False)[2]
        usual = cls(first.mean(0), directions[: min(_AXES, rows.shape[1] // 2)].T, np.ones(1))
        usual = usual._replace(variances=usual._squares(second).mean(0) + 1e-12)
        return usual._replace(limit=np.quantile(usual._scores(second), 0.9))

    def exclude(self, rows: np.ndarray) -> bool:
        """Whether most of these scaled rows are far from where the stored items are."""
        return bool(
            np.median(self._scores(rows)) > _MARGINS[len(rows) >= _SMALL_BATCH] * self.limit
        )

    def _squares(self, rows: np.ndarray) -> np.ndarray:
        along = ((centred := rows - self.mean) @ self.axes) ** 2
        return np.column_stack([along, np.vecdot(centred, centred) - along.sum(1)])

    def _scores(self, rows: np.ndarray) -> np.ndarray:
        """The squared Mahalanobis distance from the mean, for each feature."""
        counts = np.append(np.ones(self.axes.shape[1]), len(self.axes) - self.axes.shape[1])
        return self._squares(rows) / self.variances @ counts / len(self.axes)

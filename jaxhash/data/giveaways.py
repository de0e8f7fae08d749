"""Columns that are no features, though they stand among them: the labels, and the rows' numbers.

A model can learn from such a column alone, and its scores then mean nothing.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxhash.base.errors import Caution, InputError, warn
from jaxhash.base.per_view import by_view, each_view
from jaxhash.base.text import some
from jaxhash.data.dataset import Dataset
from jaxhash.data.labels import Labels
from jaxhash.data.views import view_layouts

_SAMPLE = 512
_MOST_OF = 0.5  # the classes, from which on a model needs nothing else
_FEWEST = 5  # rows on each side of a column's commonest value, or chance could explain it


def without_giveaways(dataset: Dataset, labels: Labels) -> Dataset:
    """Leave such columns out, with a note. A model picks its columns by name, so they need one."""
    layouts = view_layouts(dataset, dataset.features)
    parts = each_view(by_view(dataset.features, [x.width for x in layouts.values()]))
    for (view, layout), features in zip(layouts.items(), parts, strict=True):
        if not (found := _giveaways(features, labels, layout.names)):
            continue
        said = "; ".join(f"{_titles(x, layout.names)} {what}" for what, x in found.items())
        if view is not None or layout.names is None:
            where = "" if view is None else f" of the view {view!r}"
            raise InputError(f"among the features{where}, {said}: leave that out")
        kept = np.setdiff1d(np.arange(layout.width), np.concatenate(list(found.values())))
        names = tuple(layout.names[x] for x in kept)
        note = Caution(f"note: {said}, and is left out")
        notes = (*dataset.notes, note)
        return replace(dataset, features=features[:, kept], feature_names=names, notes=notes)
    return dataset


def _giveaways(features: Any, labels: Labels, names: Sequence[str] | None) -> dict[str, list[int]]:
    """The columns of each kind. Data that has no others is made up, and is taken as it is."""
    if len(features) < 4 * _FEWEST:
        return {}
    sample = np.asarray(features[_spread(np.arange(len(features)))])
    found = {
        "is a copy of the labels": _label_copies(features, labels, names),
        "numbers the rows": _row_numbers(features, sample),
    }
    if not any(found.values()):
        return {}
    others = np.delete(sample, [x for columns in found.values() for x in columns], axis=1)
    return {what: x for what, x in found.items() if x} if (others != others[0]).any() else {}


def _row_numbers(features: Any, sample: np.ndarray) -> list[int]:
    """The columns that hold each of a run of whole numbers once, in any order."""
    whole = np.flatnonzero((sample[:_FEWEST] % 1 == 0).all(0))
    suspects = whole[_distinct(sample[:, whole]) == len(sample)].tolist()
    columns = {x: np.sort(np.asarray(features[:, x])) for x in suspects}
    return [x for x, column in columns.items() if (np.diff(column) == 1).all()]


def _label_copies(features: Any, labels: Labels, names: Sequence[str] | None) -> list[int]:
    """The columns that renumber the classes, or that mark most of them, one each."""
    if labels.labelled.sum() < 4 * _FEWEST:
        return []
    rows = _spread(np.flatnonzero(labels.labelled))
    sample, labels = np.asarray(features[rows]), labels[rows]
    kinds, present = _distinct(sample), np.count_nonzero(labels.sizes)
    suspects = (kinds == 2) | ((kinds == present) & (2 * kinds <= len(rows)))
    given = {x: _given_away(sample[:, x], labels) for x in np.flatnonzero(suspects).tolist()}
    copies = [column for column, classes in given.items() if classes]
    count = len(set().union(*given.values()))
    if 0 < count < _MOST_OF * present:  # a true feature may do that: all birds have feathers
        warn(
            f"{count:,} of the {labels.classes:,} classes can be read off the features, from "
            f"{_titles(copies, names)}. If that is a copy of the labels, the scores of those "
            "classes are too high: leave it out of the features"
        )
        return []
    return copies


def _given_away(column: np.ndarray, labels: Labels) -> list[int]:
    """The classes whose rows this column tells exactly."""
    _, places, counts = np.unique(column, return_inverse=True, return_counts=True)
    if len(column) - counts.max() < _FEWEST:
        return []
    if len(counts) == 2:
        within = np.array([labels.matrix[places == side].sum(0) for side in (0, 1)])
        is_marked = (within == counts[:, None]) & (labels.sizes == counts[:, None])
        return np.flatnonzero(is_marked.any(0)).tolist()
    pairs = np.unique(np.column_stack([places, labels.first]), axis=0)
    return pairs[:, 1].tolist() if labels.most == 1 and len(pairs) == len(counts) else []


def _spread(rows: np.ndarray) -> np.ndarray:
    return rows[np.unique(np.linspace(0, len(rows) - 1, _SAMPLE).astype(int))]


def _distinct(sample: np.ndarray) -> np.ndarray:
    """How many values each column has."""
    ranked = np.sort(sample, axis=0)
    return 1 + (ranked[1:] != ranked[:-1]).sum(0)


def _titles(columns: list[int], names: Sequence[str] | None) -> str:
    which = some([names[x] for x in columns]) if names else f"{some(columns)} (counted from 0)"
    return f"each of the columns {which}" if len(columns) > 1 else f"column {which}"

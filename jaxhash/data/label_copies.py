"""Finding a feature column that gives the label away, as `label_encoded` beside `label` does."""

from collections.abc import Sequence

import numpy as np

from jaxhash.base.text import some
from jaxhash.data.labels import Labels

_SAMPLE = 512
_MOST_OF = 0.5  # the classes, from which on a model needs nothing else
_FEWEST = 5  # rows on each side of a column's commonest value, or chance could explain it


def describe_label_copies(
    features: np.ndarray, labels: Labels, names: Sequence[str] | None
) -> str | None:
    """A warning, if some column is a renumbering of the classes or marks exactly one of them."""
    rows = np.flatnonzero(labels.labelled)
    if len(rows) < 4 * _FEWEST or features.dtype.kind not in "biuf":
        return None
    rows = rows[np.unique(np.linspace(0, len(rows) - 1, _SAMPLE).astype(int))]
    sample, labels = np.asarray(features[rows]), labels[rows]
    ranked = np.sort(sample, axis=0)
    kinds = 1 + (ranked[1:] != ranked[:-1]).sum(0)
    present = np.flatnonzero(labels.sizes)
    suspects = (kinds == 2) | ((kinds == len(present)) & (2 * kinds <= len(rows)))
    given = {x: _given_away(sample[:, x], labels) for x in np.flatnonzero(suspects).tolist()}
    if not (copies := [column for column, classes in given.items() if classes]):
        return None
    which = some([names[x] for x in copies]) if names else f"{some(copies)} (counted from 0)"
    count = len(set().union(*given.values()))
    if count < _MOST_OF * len(present):
        return (
            f"{count:,} of the {labels.classes:,} classes can be read off the features, from "
            f"column{'s' * (len(copies) > 1)} {which}. If that is a copy of the labels, the scores "
            "of those classes are too high: leave it out of the features"
        )
    return (
        f"a copy of the labels is among the features, in column{'s' * (len(copies) > 1)} {which}. "
        "A model can learn from that alone, and its scores then mean nothing: leave it out of the "
        "features"
    )


def _given_away(column: np.ndarray, labels: Labels) -> list[int]:
    """The classes whose rows this column tells exactly."""
    _, places, counts = np.unique(column, return_inverse=True, return_counts=True)
    if len(column) - counts.max() < _FEWEST:
        return []
    if len(counts) == 2:
        within = np.array([labels.matrix[places == side].sum(0) for side in (0, 1)])
        is_marked = (within == counts[:, None]) & (labels.sizes == counts[:, None])
        return np.flatnonzero(is_marked.any(0)).tolist()
    pairs = np.unique(np.column_stack([places, labels.columns()[:, 0]]), axis=0)
    return pairs[:, 1].tolist() if labels.most == 1 and len(pairs) == len(counts) else []

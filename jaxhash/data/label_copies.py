"""Finding a feature column that gives the label away, as `label_encoded` beside `label` does."""

from collections.abc import Sequence

import numpy as np

from jaxhash.base.text import some
from jaxhash.data.labels import Labels

_SAMPLE = 512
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
    copies = [x for x in np.flatnonzero(suspects).tolist() if _is_copy(sample[:, x], labels)]
    if not copies:
        return None
    which = some([names[x] for x in copies]) if names else f"{some(copies)} (counted from 0)"
    return (
        f"a copy of the labels is among the features, in column{'s' * (len(copies) > 1)} {which}. "
        "A model can learn from that alone, and its scores then mean nothing: leave it out of the "
        "features"
    )


def _is_copy(column: np.ndarray, labels: Labels) -> bool:
    _, places, counts = np.unique(column, return_inverse=True, return_counts=True)
    if len(column) - counts.max() < _FEWEST:
        return False
    if len(counts) == 2:
        for side in (0, 1):
            within = labels.matrix[places == side].sum(0)
            if ((within == counts[side]) & (labels.sizes == counts[side])).any():
                return True
        return False
    pairs = np.unique(np.column_stack([places, labels.columns()[:, 0]]), axis=0)
    return labels.most == 1 and len(pairs) == len(counts)

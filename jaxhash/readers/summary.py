"""The lines that tell the user what was loaded."""

import numpy as np
from scipy import sparse

from jaxhash.base.errors import (
    message,
)
from jaxhash.data.dataset import Dataset
from jaxhash.readers.messages import OfFeatures, Unread


def summarise(dataset: Dataset) -> list[str]:
    """Describe the features, the labels and the split."""
    count, width = dataset.features.shape
    mapped = ", memory-mapped" if isinstance(dataset.features, np.memmap) else ""
    kind = "text" if dataset.features.dtype.kind in "SU" else dataset.features.dtype.name
    lines: list[str] = [OfFeatures(f"{count:,} items with {width:,} features ({kind}{mapped})")]
    lines += _label_lines(dataset.labels, dataset.classes)
    if (split := dataset.split) is not None:
        lines.append(
            f"stored split: {len(split.train):,} training rows, {len(split.query):,} queries, "
            f"{len(split.database):,} in the database"
        )
    return lines


def _label_lines(
    labels: np.ndarray | sparse.csr_array | None, names: tuple[str, ...] | None
) -> list[str]:
    if labels is None:
        return [
            Unread(
                message(
                    "no labels: if there are some, name their key, columns or file with {labels}"
                )
            )
        ]
    if labels.ndim == 1:
        classes = np.unique(labels)
        if len(classes) == 1:
            return [f"1 class: {classes[0]}"]
        return [f"{len(classes):,} classes, from {classes[0]} to {classes[-1]}"]
    counts = labels.sum(axis=1)
    found = "1 class" if names and names[1:] == ("",) else f"{labels.shape[1]:,} classes"
    lines = [f"{found}, {counts.mean():.1f} labels an item"]
    if unlabelled := int((counts == 0).sum()):
        lines.append(f"{unlabelled:,} {'row has' if unlabelled == 1 else 'rows have'} no label")
    return lines
